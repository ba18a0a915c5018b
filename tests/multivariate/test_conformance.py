"""Every exported vector kernel against every check that the scalar ones pass."""

import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

from jaxcov import kernels as K
from jaxcov.kernels import multivariate as mv
from tests.kernels.conformance import CHECKS, Case

BETA, THETA = [[1.6, 2.9], [2.9, 3.4]], [[0.05, 0.9], [0.9, 0.7]]
OUTPUTS = {"scales": [1.3, -0.7], "correlation": [[1.0, 0.6], [0.6, 1.0]]}
NORM = {"beta": BETA, "theta": THETA, "power": 0.8, "lengthscale": 1.3}
POWER = mv.PowerVariogram(1.4, lengthscale=1.3)
BOUNDED = K.SquaredExponential(variance=2.0, lengthscale=1.3)
WARPED = K.Warped(K.Linear(), jnp.sin)


class Waves(eqx.Module):
    rates: jax.Array

    def __call__(self, x):
        return jnp.sin(self.rates * x[0])


def on(cls, structure, arguments, **options):
    return Case(cls, {"structure": structure} | arguments, spectrum=structure is POWER, **options)


CASES = [
    Case(mv.Coregionalized, {"kernel": BOUNDED, "matrix": [[2, -1], [-1, 0.5]]}, smooth=True),
    Case(mv.ParsimoniousMatern, {"nu": [2.6, 4.0], "dim": 2} | OUTPUTS, smooth=True),
    Case(mv.EuclideanMittagLeffler, NORM, dim=1),
    Case(mv.ManhattanMittagLeffler, NORM | {"dim": 2}, spectrum=False),
    on(mv.MatrixBetaMittagLeffler, BOUNDED, {"beta": BETA}, smooth=True),
    on(mv.AdditiveBetaMittagLeffler, WARPED, {"alpha": 0.6, "beta": [0.4, 1.7]}, smooth=True),
    on(mv.ShiftedMittagLeffler, BOUNDED, {"theta": THETA, "alpha": 0.6, "beta": 1.4}, smooth=True),
    on(mv.CoshRatio, POWER, {"theta": THETA, "fraction": 0.4} | OUTPUTS),
    on(mv.SinhRatio, WARPED, {"theta": THETA, "fraction": 0.4}, smooth=True),
    on(mv.ReciprocalSinhc, K.FractionalBrownian(hurst=0.3), {"theta": THETA}, dim=3),
    on(mv.ReciprocalCosh, BOUNDED, {"theta": THETA}, smooth=True),
    Case(
        mv.CoshOfSum,
        {"function": Waves(jnp.array([0.5, -1.0])), "outputs": 2} | OUTPUTS,
        smooth=True,
        spectrum=False,
    ),
    Case(mv.PowerVariogram, {"power": 1.4, "lengthscale": [1.3, 0.8]}),
]


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__.removeprefix("check_"))
@pytest.mark.parametrize("case", CASES, ids=str)
def test_kernel_conforms(case, check):
    check(case)


def test_every_exported_kernel_has_a_case():
    exported = {getattr(mv, name) for name in mv.__all__}
    assert set(filter(inspect.isclass, exported)) == {case.cls for case in CASES}
