"""Sites that occur more than once."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcov.core.inputs import AnyArray, is_traced


class Repeats(NamedTuple):
    """The distinct sites among some points, in the order in which they first occur."""

    first: Int[AnyArray, " distinct"]
    """The row of the points where each first occurs."""
    index: Int[AnyArray, " n"]  # type: ignore[assignment]
    """The distinct site of each row."""

    def rows(self, outputs: int) -> Any:
        """`index` for values with a row for each site and output."""
        return (self.index[:, None] * outputs + np.arange(outputs, dtype=np.int32)[None]).ravel()


def repeats_of(points: Float[AnyArray, "n d"]) -> Repeats | None:
    """None if no site is repeated, or if the points are traced, so that nothing is known."""
    if is_traced(points):
        return None
    points = np.asarray(points)
    order = np.lexsort(points.T)  # It is stable, so each run starts with its first occurrence.
    starts = np.append(True, (points[order[1:]] != points[order[:-1]]).any(axis=1))
    if starts.all():
        return None
    leaders = np.empty_like(order)
    leaders[order] = order[starts][np.cumsum(starts) - 1]
    return Repeats(*(x.astype(np.int32) for x in np.unique(leaders, return_inverse=True)))
