"""Ranges of real numbers."""

import dataclasses
import math
from typing import Any


@dataclasses.dataclass(frozen=True)
class Interval:
    """The range of a parameter. `ends` says which finite ends belong to it.

    >>> print(Interval(0, 2, "(]"))
    (0, 2]
    """

    lower: float = -math.inf
    upper: float = math.inf
    ends: str = "()"

    def __post_init__(self) -> None:
        if self.ends not in ("()", "(]", "[)", "[]"):
            raise ValueError(f"ends must be '()', '(]', '[)' or '[]', got {self.ends!r}.")
        if not self.lower < self.upper:
            raise ValueError(f"lower must be below upper, got {self.lower} and {self.upper}.")

    @property
    def includes_lower(self) -> bool:
        """Whether `lower` is a valid value."""
        return self.ends[0] == "[" and math.isfinite(self.lower)

    @property
    def includes_upper(self) -> bool:
        """Whether `upper` is a valid value."""
        return self.ends[1] == "]" and math.isfinite(self.upper)

    def contains(self, value: Any) -> Any:
        """Whether each entry of `value` is in the range. NaN and infinities never are."""
        above = value >= self.lower if self.includes_lower else value > self.lower
        below = value <= self.upper if self.includes_upper else value < self.upper
        return above & below

    def __str__(self) -> str:
        left, right = "[" if self.includes_lower else "(", "]" if self.includes_upper else ")"
        return f"{left}{self.lower:g}, {self.upper:g}{right}"


REAL = Interval()
POSITIVE = Interval(0.0)
NON_NEGATIVE = Interval(0.0, ends="[)")
