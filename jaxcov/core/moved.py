"""The names by which the files and pickles of earlier releases refer to classes and fields."""

import dataclasses
import functools
import importlib
import sys
import types
from collections.abc import Callable
from typing import Any

MOVED = {
    "inference.bayes": "inference.bayes.sample",
    "inference.comparison": "inference.mle.comparison",
    "inference.default_priors": "inference.bayes.default_priors",
    "inference.latent": "inference.latent.field",
    "inference.least_squares": "inference.mle.variogram",
    "inference.many": "inference.mle.fit",
    "inference.mle": "inference.mle.fit",
    "inference.names": "core.names",
    "inference.posterior": "inference.bayes.posterior",
    "inference.priors": "inference.bayes.priors",
    "inference.problem": "inference.mle.problem",
    "inference.restricted": "inference.bayes.priors",
    "inference.result": "inference.mle.result",
    "inference.uncertainty": "inference.mle.result",
    "kernels.algebra": "kernels.base",
    "kernels.bessel_lommel": "kernels.families.spartan.bessel_lommel",
    "kernels.classical": "kernels.families.classical",
    "kernels.compact": "kernels.families.compact",
    "kernels.diffusive": "kernels.families.diffusive",
    "kernels.elementary": "kernels.families.elementary",
    "kernels.fractional": "kernels.families.fractional",
    "kernels.matern": "kernels.families.matern",
    "kernels.mittag_leffler": "kernels.families.mittag_leffler",
    "kernels.multivariate.conditionally_negative": "kernels.multivariate.matrices",
    "kernels.multivariate.variograms": "kernels.multivariate.base",
    "kernels.nonstationary": "kernels.families.nonstationary",
    "kernels.oscillatory": "kernels.families.oscillatory",
    "kernels.parameters": "core.parameters",
    "kernels.response": "kernels.families.response",
    "kernels.shkarofsky": "kernels.families.shkarofsky",
    "kernels.spartan": "kernels.families.spartan.spartan",
    "kernels.whittle_matern": "kernels.families.whittle_matern",
    "numerics.grid": "core.grid",
    "numerics.interval": "core.parameters",
    "numerics.sites": "core.sites",
    "plot.paths": "plot.maps",
    "processes.elliptical": "processes.elliptical.process",
    "processes.kriging": "processes.conditioned",
    "processes.mittag_leffler": "processes.elliptical.mittag_leffler",
    "processes.model": "processes.specification",
    "properties.derivatives": "kernels.derivatives",
    "properties.roughness": "properties.exponents",
    "properties.scale_spectrum": "properties.scales",
    "properties.tails": "properties.exponents",
    "solvers.exact": "solvers.factorised",
    "solvers.vecchia": "solvers.vecchia.solver",
    "solvers.whittle": "solvers.whittle.solver",
}
RENAMED = {
    "MittagLefflerModel": "MittagLefflerSpecification",
    "Model": "Specification",
    "StudentTModel": "StudentTSpecification",
}


def keep_old_names() -> None:
    """Make each old module's name resolve to the contents of its successor."""
    for old, new in MOVED.items():
        # An old module's name may now belong to a package, which then forwards what it lacks.
        module = sys.modules.setdefault(f"jaxcov.{old}", types.ModuleType(f"jaxcov.{old}"))
        vars(module)["__getattr__"] = functools.partial(_forwarded, f"jaxcov.{new}")


def current_name(stored: str) -> str:
    """The full name of a class, from the one under which some release stored it."""
    module, _, name = stored.rpartition(".")
    successor = MOVED.get(module.removeprefix("jaxcov."))
    return f"{f'jaxcov.{successor}' if successor else module}.{RENAMED.get(name, name)}"


def _forwarded(successor: str, name: str) -> Any:
    if name.startswith("__"):  # Tools probe modules for these, and must not get another's.
        raise AttributeError(name)
    return getattr(importlib.import_module(successor), RENAMED.get(name, name))


def renaming(**new_names: str) -> Callable[[Any, dict[str, Any]], None]:
    """A `__setstate__` that accepts the old names of renamed fields, and the lack of new ones."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        vars(self).update({new_names.get(name, name): value for name, value in state.items()})
        fill_defaults(self)

    return set_state


def fill_defaults(instance: Any) -> None:
    """Give their defaults to the fields that a dataclass has gained since it was stored."""
    for field in dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ():
        if field.default is not dataclasses.MISSING:
            vars(instance).setdefault(field.name, field.default)
