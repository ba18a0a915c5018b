"""Whether a search converged, and what to tell the user about it.

A maximum may lie at an open end of a range: a term's variance runs to zero, an irrelevant input's
lengthscale to infinity, a shape parameter to the kernel's smooth limit. The likelihood is flat
there, but the covariance that it describes is determined, so these count as converged.
"""

import math
import re
from typing import NamedTuple

import jax
import numpy as np

from jaxcov.inference.mle.problem import Problem
from jaxcov.inference.optimise.minimise import Minima

FLAT_LIKELIHOOD = (
    "the likelihood is flat along {}, so there is no single maximum: these run to a limit or trade "
    "off against each other; fix or bound one"
)
# A variance below this fraction of the data's has vanished.
_VANISHED = 1e-5
# A flat shape parameter beyond this value is on its way to infinity.
_LARGE_SHAPE = 100.0


class Verdict(NamedTuple):
    """What to tell the user of a search. The lists index the flat parameters."""

    converged: bool
    message: str
    at_limit: list[int]
    undetermined: list[int]


def judge(problem: Problem, found: Minima, flat_advice: str) -> Verdict:
    """The verdict on the best optimum. `flat_advice` has a place for undetermined parameters."""
    optimum, flat, labels = found.optima[0], found.values[0], found.coordinates.labels
    limits = {i: f"ran to its limit, {flat[i]:.6g}" for i in optimum.at_limit}
    limits |= _open_limits(problem, found)
    idle = _idle(problem, found, limits)
    undetermined = [i for i in optimum.flat if i not in limits and i not in idle]
    notes = [optimum.failure] if optimum.failure else []
    if optimum.failure and jax.dtypes.canonicalize_dtype(float).itemsize < 8:
        notes[0] = notes[0].replace("; add noise", "; enable float64, add noise")
    if optimum.failure and not problem.spec.observes_field:  # Such a model has no noise to add.
        notes[0] = re.sub(r"add noise, (or )?", "", notes[0]).replace(
            "the covariance matrix is",
            "the field's mode is not found (the likelihood must be log-concave in eta), or the "
            "covariance matrix is",
        )
    if undetermined:
        listed = ", ".join(f"{labels[i]} ({flat[i]:.3g})" for i in undetermined)
        notes.append(flat_advice.format(listed))
    converged = not notes
    notes += [f"{labels[i]} {reason}" for i, reason in limits.items()]
    if idle:
        notes.append(
            f"at that limit the data do not determine {', '.join(labels[i] for i in idle)}"
        )
    message = ("Converged" if converged else "Not converged") + (": " if notes else "")
    return Verdict(converged, f"{message}{'; '.join(notes)}.", list(limits), undetermined + idle)


def _names(found: Minima) -> list[str]:
    """The name of the parameter that each coordinate belongs to."""
    return [name for name, shape in found.coordinates.shapes.items() for _ in np.ndindex(shape)]


def _open_limits(problem: Problem, found: Minima) -> dict[int, str]:
    """The flat coordinates that run to an open end of their range, each with its description."""
    optimum, flat, names, reasons = found.optima[0], found.values[0], _names(found), {}
    for i in optimum.flat:
        axis, unit = found.coordinates.axes[i], problem.parameters[names[i]].declaration.unit
        if unit == "variance" and flat[i] < _VANISHED * axis.unit:
            reasons[i] = "ran to its limit, 0"
    vanished = {problem.starts.term_of(names[i]) for i in reasons if names[i] != "noise"} - {None}
    for i in optimum.flat:
        axis, name = found.coordinates.axes[i], names[i]
        declaration = problem.parameters[name].declaration
        if math.isfinite(axis.upper) or problem.starts.term_of(name) in vanished:
            continue
        if name in problem.starts.lengths and i in optimum.inert:
            extent = problem.starts.lengths[name][1].flat[i - names.index(name)]
            if declaration.unit != "frequency" and flat[i] > extent:
                reasons[i] = "grows without limit, so the input that it scales is irrelevant"
        elif declaration.unit is None and declaration.ndim and flat[i] > _LARGE_SHAPE:
            reasons[i] = "grows without limit, so the model has reached its limiting form"
    return reasons


def _idle(problem: Problem, found: Minima, limits: dict[int, str]) -> list[int]:
    """The flat coordinates whose flatness follows from another's limit.

    They are those of a vanished term, and the lengths that grow along with a shape parameter.
    """
    starts, names = problem.starts, _names(found)
    gone = [names[i] for i in limits if names[i] in starts.scales and names[i] != "noise"]
    # An entry of a vector of variances leaves its term alive in the other outputs.
    vanished = {starts.term_of(name) for name in gone if starts.given[name].size == 1} - {None}
    parts = {names[i].rpartition(".")[0] for i in limits if names[i] in starts.shapes}
    return [
        i
        for i in found.optima[0].flat
        if i not in limits
        and names[i] not in starts.scales
        and (starts.term_of(names[i]) in vanished or names[i].rpartition(".")[0] in parts)
    ]
