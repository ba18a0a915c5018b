"""Every exported scalar kernel against every check in `conformance`."""

import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov import kernels as K
from jaxcov.kernels.families.shkarofsky import SignedShkarofsky
from tests.kernels.conformance import CHECKS, Case

SCALES = {"variance": 1.7, "lengthscale": 1.3}
GAUSSIAN = K.SquaredExponential(**SCALES)
ELLIPTICAL = K.SquaredExponential(variance=0.6, lengthscale=[1.4, 0.9])

# Users subclass these; they have no covariance of their own.
BASE_CLASSES = {"Kernel", "Radial", "Spectral", "Stationary"}


class Swell(eqx.Module):
    level: jax.Array
    slope: jax.Array

    def __call__(self, x):
        return self.level + jnp.tanh(self.slope @ x)


class Lorentzian(K.Spectral):
    slope: float = K.parameter(K.Interval(0.5), default=1.0)  # Integrable on a line.

    def spectrum(self, w):
        return (1 + w**2) ** -self.slope


class Cauchy(K.Radial):
    decay: float = K.parameter(default=1.0)
    tabulated = True

    def correlation(self, r):
        return (1 + r**2) ** -self.decay


def scaled(cls, own=None, **options):
    return Case(cls, SCALES | (own or {}), **options)


def swell(level, *slope):
    return Swell(np.array(level), np.array(slope))


CASES = [
    scaled(K.Exponential, dim=3),
    scaled(K.SquaredExponential, {"lengthscale": [1.4, 0.9]}, smooth=True),
    scaled(K.PoweredExponential, {"power": 1.4}),
    scaled(K.RationalQuadratic, {"alpha": 1.8}, smooth=True),
    scaled(K.GeneralizedCauchy, {"power": 1.2, "decay": 2.5}, dim=1),
    scaled(K.Spherical, dim=3, lag_breaks=(1.3,)),
    scaled(K.Wendland, {"order": 2, "dim": 2}, smooth=True, lag_breaks=(1.3,)),
    scaled(K.Periodic, {"width": 0.9}, smooth=True, spectrum=False),
    Case(K.Linear, {"variance": 1.7}, smooth=True, spectrum=False),
    Case(K.Constant, {"variance": 1.7}, smooth=True, spectrum=False),
    Case(K.White, {"variance": 1.7}, spectrum=False),
    scaled(K.Matern, {"nu": 3.0}, smooth=True),
    scaled(K.Matern32, smooth=True),
    scaled(K.Matern52, dim=3, smooth=True),
    Case(K.DampedOscillator, {"variance": 1.7, "period": 8.0, "quality": 0.5}, dim=1, smooth=True),
    Case(K.Cosine, {"variance": 1.7, "period": 5.0}, dim=1, smooth=True, spectrum=False),
    scaled(K.GeneralizedWhittleMatern, {"nu": 2.6, "alpha": 0.7, "dim": 2}, smooth=True),
    scaled(
        K.Shkarofsky,
        {"nu": 0.4, "core": 0.3},
        dim=3,
        smooth=True,
        accepts={"nu": K.Interval(-1e3, 1e3, "[]")},
    ),
    scaled(SignedShkarofsky, {"nu": -0.7, "core": 0.3}, smooth=True),
    scaled(K.Spartan, {"rigidity": 2.0, "dim": 1}, dim=1, smooth=True, label="1d"),
    scaled(K.Spartan, {"rigidity": -1.0, "dim": 2}, frequency_breaks=(1.0,), label="2d"),
    scaled(K.Spartan, {"rigidity": 5.0, "dim": 3}, dim=3, label="3d"),
    scaled(
        K.Spartan,
        {"rigidity": 0.5, "dim": 2, "cutoff": 2.6},
        smooth=True,
        frequency_breaks=(2.0,),
        label="cutoff",
    ),
    scaled(
        K.BesselLommel,
        {"rigidity": 1.0, "cutoff": 2.6, "dim": 2},
        smooth=True,
        frequency_breaks=(2.0,),
    ),
    scaled(K.MittagLeffler, {"alpha": 0.6, "beta": 1.4, "power": 1.5}, dim=1),
    Case(K.FractionalBrownian, {"variance": 1.7, "hurst": 0.35}),
    Case(
        K.FractionalGaussianNoise,
        {"variance": 1.7, "hurst": 0.7, "step": 0.8},
        dim=1,
        lag_breaks=(0.8,),
    ),
    Case(
        K.NonstationaryMatern,
        {"variance": 1.7, "lengthscale": swell(1.5, 0.4, -0.3), "nu": swell(3.5, -0.5, 0.6)},
        smooth=True,
        spectrum=False,
    ),
    Case(
        K.LimTeoNonstationary,
        {"variance": 1.7, "lam": 1.5, "nu": 0.8},
        dim=1,
        smooth=True,
        spectrum=False,
        place=lambda unit: 0.3 + 4 * unit,
        # The variance is about Gamma(nu) (lam t)^(-1.5 nu), and float64 ends near exp(700).
        representable=lambda v: (
            v["nu"] * (np.log1p(v["nu"]) + 1.5 * abs(np.log(v["lam"])) + 3) < 600
        ),
    ),
    scaled(K.OscillatoryMatern, {"nu": 0.8, "spin": 2.0}, dim=1),
    Case(K.FrequencyShifted, {"kernel": GAUSSIAN, "spin": -1.5}, dim=1, smooth=True),
    scaled(K.SubdiffusiveMatern, {"nu": 0.8}, dim=1),
    scaled(K.SuperdiffusiveMatern, {"nu": 1.3, "beta": 0.2}, dim=1),
    scaled(
        K.OscillatorySubdiffusiveMatern,
        {"nu": 1.3, "beta": 0.2, "spin": 2.0},
        dim=1,
        frequency_breaks=(2.0,),
    ),
    Case(K.Sum, {"terms": (GAUSSIAN, K.Exponential())}),
    Case(K.Product, {"factors": (GAUSSIAN, K.Exponential())}),
    Case(K.Scaled, {"kernel": GAUSSIAN, "factor": 2.0}, smooth=True),
    Case(K.Rotated, {"kernel": ELLIPTICAL, "angle": 0.5}, smooth=True),
    Case(K.OnAxes, {"kernel": ELLIPTICAL, "axes": (1, 0)}, smooth=True),
    Case(
        K.OnSphere,
        {"kernel": GAUSSIAN, "radius": 2.0},
        smooth=True,
        spectrum=False,
        place=lambda unit: (unit - 0.5) * [360, 170],
    ),
    Case(
        K.Warped,
        {"kernel": GAUSSIAN, "function": swell(0.0, 0.4, -0.7)},
        smooth=True,
        spectrum=False,
    ),
    Case(
        K.Gneiting,
        {
            "space": GAUSSIAN,
            "duration": 0.8,
            "power": 1.4,
            "interaction": 0.6,
            "decay": 0.3,
            "dim": 2,
        },
        dim=3,
        spectrum=False,
    ),
    Case(K.Advected, {"kernel": ELLIPTICAL, "velocity": [0.4]}, smooth=True),
    scaled(Cauchy, {"decay": 1.5}, dim=1, smooth=True),
    scaled(Lorentzian, {"slope": 1.6, "dim": 1}, dim=1),
]


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__.removeprefix("check_"))
@pytest.mark.parametrize("case", CASES, ids=str)
def test_kernel_conforms(case, check):
    check(case)


def test_every_exported_kernel_has_a_case():
    exported = {
        name
        for name in K.__all__
        if inspect.isclass(cls := getattr(K, name)) and issubclass(cls, K.Kernel)
    }
    covered = {case.cls.__name__ for case in CASES}
    assert exported - BASE_CLASSES - covered == set()
