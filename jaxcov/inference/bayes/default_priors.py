"""Weakly informative priors in the units of the data."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import AffineTransform, PowerTransform

from jaxcov.core.inputs import as_count
from jaxcov.core.messages import brief
from jaxcov.core.names import ByName, held_names
from jaxcov.core.parameters import Interval, Parameter, checked, named_parameters
from jaxcov.core.promotion import standard_promotion
from jaxcov.inference.mle.fit import check_concrete
from jaxcov.inference.mle.starts import Starts
from jaxcov.kernels.structure import matern_paths, scaling
from jaxcov.processes.inputs import observe
from jaxcov.processes.process import Process, spec_of

# The probability that each default penalised-complexity prior leaves in its tail.
_TAIL = 0.05
# A range no wider than this gets a uniform prior. That of a smoothness spans four decades.
_NARROW = 10.0
# The prior of a mean's parameter is this many times as wide as one observation's information.
_MEAN_WIDTH = 3.0
# The range of a Student-t process's degrees of freedom, within which its covariance exists.
_DEGREES_OF_FREEDOM = Interval(2.0)


@standard_promotion
def pc_prior(
    lengthscale: tuple[float, float], sigma: tuple[float, float], dim: int
) -> dict[str, Distribution]:
    """The penalised-complexity priors for the `lengthscale` and `variance` of a Matérn kernel.

    They shrink towards a constant field: `lengthscale^(-dim / 2)` and the standard deviation are
    independent and exponential. The range of Fuglstad, Simpson, Lindgren & Rue (2019), and of
    R-INLA, is twice `lengthscale` for every `nu`.

    Args:
        lengthscale: `(value, p)`, where the lengthscale is below `value` with probability `p`.
        sigma: `(value, p)`, where the standard deviation is above `value` with probability `p`.
        dim: The dimension of the sites, at most 3.

    >>> priors = pc_prior(lengthscale=(0.1, 0.05), sigma=(3.0, 0.01), dim=2)
    >>> print(f"{priors['lengthscale'].cdf(0.1):.2f} {priors['variance'].cdf(9.0):.2f}")
    0.05 0.99
    """
    if as_count("dim", dim) > 3:
        raise ValueError(f"dim must be 1, 2 or 3, where this prior exists; got {dim}.")
    return {
        "variance": _pc_variance(*_tail("sigma", sigma)),
        "lengthscale": _pc_lengthscale(*_tail("lengthscale", lengthscale), dim),
    }


@standard_promotion
def default_priors(gp: Process, y: Any, fixed: Iterable[str] | str = ()) -> ByName:
    """The priors of `priors="default"`, by full name. They follow the units of `X` and `y`.

    A variance or noise has the prior of `pc_prior`, with a 5% chance that the standard deviation
    exceeds three times the data's. So has a Matérn lengthscale, with a 5% chance of lying below
    half the spacing of the sites. Other lengths are log-normal between spacing and extent, shape
    parameters uniform on a narrow range and log-normal on a wide one. A parameter of the mean is
    normal round its least-squares value, and three times as wide as a unit-information prior.

    Args:
        gp: The process. Of the variances in a product of kernels only one gets a prior.
        y: The data, of which only the spread is used.
        fixed: The names of parameters to leave out.
    """
    check_concrete("default_priors", gp, y)
    spec, data = observe(spec_of(gp), y)
    parameters = named_parameters(spec)
    held = held_names(fixed, list(parameters))
    free = [name for name in parameters if name not in held]
    redundant = scaling(spec.kernel, free, spec.sites.points).redundant
    starts = Starts(spec, parameters, [name for name in free if name not in redundant])
    starts = starts.for_data(np.asarray(data.values))
    variances = starts.spread(np.asarray(data.values))[1]
    if starts.scales and not np.all(variances > 0):
        raise ValueError("y does not vary round the mean or trend, so it gives priors no scale.")
    units = starts.units(variances)
    for names, unit_variance in starts.terms:
        units |= {name: units[name] / unit_variance ** starts.power(name) for name in names}
    materns = {f"{path}.lengthscale" for path in matern_paths(spec.kernel)}
    priors = ByName()
    for name, value in starts.given.items():
        unit = parameters[name].declaration.unit
        if name in starts.mean.units:
            priors[name] = dist.Normal(value, _MEAN_WIDTH * units[name])
        elif name in starts.lengths:
            spacing, extent = starts.lengths[name]
            dim = starts.geometry[name].points.shape[1]
            if name in materns and value.ndim == 0 and dim <= 3:
                priors[name] = _pc_lengthscale(spacing / 2, _TAIL, dim)
            elif parameters[name].declaration.range.lower < 0:
                priors[name] = dist.Normal(0.0, extent if unit == "length" else 1 / spacing)
            else:
                # Spacing and extent lie a little less than two standard deviations from the centre.
                priors[name] = dist.LogNormal(
                    np.log(units[name]), np.log(extent / spacing) / 4 + 0.5
                )
        elif name in units and unit == "variance":
            priors[name] = _pc_variance(3 * np.sqrt(units[name]), _TAIL)
        elif name in units:
            # An amplitude exceeds three times the data's with a probability of about 5%.
            priors[name] = dist.Normal(0.0, 1.5 * units[name])
        else:
            priors[name] = _dimensionless(parameters[name], of_kernel=name.startswith("kernel."))
    return priors


def _dimensionless(parameter: Parameter, of_kernel: bool) -> Distribution:
    valid = parameter.declaration.range
    if parameter.declaration.unit == "angle":  # The direction of an axis has period pi.
        return dist.Uniform(parameter.value - math.pi / 2, parameter.value + math.pi / 2)
    if not of_kernel and valid == _DEGREES_OF_FREEDOM:
        # The prior of Juárez & Steel (2010): its mean is 20, and it leaves room for heavy tails.
        return dist.Gamma(2.0, 0.1)
    if valid.upper - valid.lower <= _NARROW:
        return dist.Uniform(valid.lower, valid.upper)
    if math.isinf(valid.lower):
        return dist.Normal(0.0, 1.0)
    if 0 <= valid.lower < 0.5:
        return dist.LogNormal(0.0, 1.0)
    excess = AffineTransform(valid.lower, abs(valid.lower), domain=dist.constraints.positive)
    return dist.TransformedDistribution(dist.LogNormal(0.0, 1.0), excess)


def _pc_variance(sigma: Any, probability: float) -> Distribution:
    return dist.Weibull((sigma / math.log(probability)) ** 2, 0.5)


def _pc_lengthscale(value: Any, probability: float, dim: int) -> Distribution:
    rate = -math.log(probability) * value ** (dim / 2)
    return dist.TransformedDistribution(dist.Exponential(rate), PowerTransform(-2 / dim))


def _tail(name: str, pair: Any) -> tuple[Any, float]:
    if np.shape(pair) != (2,):
        raise ValueError(f"{name} must be a pair (value, probability), got {brief(pair)}.")
    return checked(f"{name}[0]", pair[0]), float(checked(f"{name}[1]", pair[1], Interval(0.0, 1.0)))
