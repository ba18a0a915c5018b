"""What every kernel must satisfy, scalar or vector, real or complex. See `CHECKS`."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcov.core.parameters import is_valid, named_parameters, with_parameters

# Enough pairs to reach the tables; the few lags below take the direct path.
POINTS, LAGS = 28, 6


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A kernel `cls(**arguments)` to check on points of dimension `dim`.

    `smooth` says that it is twice differentiable at zero distance, and `spectrum` that it has one.
    `lag_breaks` and `frequency_breaks` are where the covariance and the spectrum bend sharply.
    `place` maps points of the unit cube into the kernel's domain. `representable` says whether
    float64 can hold the true covariance at given parameters. `accepts` holds any ranges that are
    wider for the constructor than for the kernel that it builds.
    """

    cls: type
    arguments: dict
    dim: int = 2
    smooth: bool = False
    spectrum: bool = True
    lag_breaks: tuple = ()
    frequency_breaks: tuple = ()
    place: Callable = lambda unit: 4 * unit - 1
    label: str = ""
    representable: Callable = lambda values: True
    accepts: dict = dataclasses.field(default_factory=dict)

    def __str__(self):
        return self.cls.__name__ + (f"-{self.label}" if self.label else "")

    @functools.cached_property
    def kernel(self):
        return self.cls(**self.arguments)

    @functools.cached_property
    def points(self):
        """Random sites, of which the second repeats the first and the third is very near."""
        unit = np.random.default_rng(0).uniform(size=(POINTS, self.dim))
        unit[1], unit[2] = unit[0], unit[0] + 1e-3
        return self.place(unit)

    @functools.cached_property
    def values(self):
        return {name: np.asarray(p.value) for name, p in named_parameters(self.kernel).items()}

    @functools.cached_property
    def matrices(self):
        """Results for a batch: the kernel, then a copy with each parameter out of range."""

        def evaluate(values):
            k, X = with_parameters(self.kernel, values), self.points
            results = {"gram": k(X), "diag": k.diag(X)}
            if k.intrinsic:
                results["variogram"] = k.variogram(X[:LAGS] - X[0])
            if k.stationary:
                results["covariance"] = k.covariance(X[:LAGS] - X[0])
            return results

        rows = [self.values] + [
            self.values | {name: np.full_like(p.value, _outside(p.declaration.range)[0])}
            for name, p in named_parameters(self.kernel).items()
        ]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        return jax.tree.map(np.asarray, jax.jit(jax.vmap(evaluate))(batch))

    @functools.cached_property
    def derivatives(self):
        """A compiled Hessian, with the value, gradient and matrix, and the point to start from."""
        objective, start = _objective(self)

        def gradient(theta):
            value, pull_back, matrix = jax.vjp(objective, theta, has_aux=True)
            (slope,) = pull_back(1.0)
            # An eager `grad` hands these residuals to `jax_debug_nans` too.
            return slope, (value, slope, matrix, jax.tree.leaves(pull_back))

        return jax.jit(jax.jacfwd(gradient, has_aux=True)), start

    @property
    def gram(self):
        return self.matrices["gram"][0]

    @property
    def scale(self):
        return np.abs(self.gram).max()


def check_positive_definite(case):
    assert np.iscomplexobj(case.gram) == case.kernel.complex_valued
    assert_allclose(case.gram, case.gram.conj().T, rtol=0, atol=1e-14 * case.scale)
    assert np.linalg.eigvalsh(case.gram).min() > -1e-11 * case.scale


def check_views_agree(case):
    """`diag`, `covariance` and `variogram` against the Gram matrix, zero distance included."""
    close = functools.partial(assert_allclose, rtol=0, atol=1e-10 * case.scale)
    results = {name: batch[0] for name, batch in case.matrices.items()}
    close(results["diag"], np.diag(case.gram).real)
    m = case.kernel.outputs or 1
    blocks = case.gram.reshape(POINTS, m, POINTS, m).transpose(0, 2, 1, 3)[:LAGS, :LAGS]
    close(blocks[1, 0], blocks[0, 0])
    if case.kernel.stationary:
        close(results["covariance"].reshape(LAGS, m, m), blocks[:, 0])
    if case.kernel.intrinsic:
        own = blocks[np.arange(LAGS), np.arange(LAGS)]
        expected = (own + own[0] - blocks[:, 0] - blocks[0, :]).real / 2
        close(results["variogram"].reshape(LAGS, m, m), expected)
        assert not results["variogram"][0].any()


def check_bad_parameters(case):
    """Concrete ones are refused by name. Traced ones give NaN."""
    for field in dataclasses.fields(case.cls):
        value = case.arguments.get(field.name)
        if "parameter" in field.metadata and value is not None and not callable(value):
            for bad in _outside(case.accepts.get(field.name, field.metadata["parameter"].range)):
                with pytest.raises(ValueError, match=field.name):
                    case.cls(**case.arguments | {field.name: np.full(np.shape(value), bad)})
    for name, batch in case.matrices.items():
        assert np.isfinite(batch[0]).all(), name
        assert np.isnan(batch[1:]).all(), name


def check_derivatives(case):
    """Gradient and Hessian in parameters and points against differences, with no NaN on the way."""
    program, start = case.derivatives
    with jax.debug_nans(True):
        hessian, (_, slope, matrix, _) = program(start)
    assert_allclose(matrix, case.gram, rtol=0, atol=1e-12 * case.scale)
    assert np.isfinite(slope).all()
    assert np.isfinite(hessian).all()

    step = 1e-5
    moved = [
        [program(start + sign * step * direction)[1][:2] for sign in (1, -1)]
        for direction in np.eye(len(start))
    ]
    slopes, curvatures = (
        np.array([(up[order] - down[order]) / (2 * step) for up, down in moved]) for order in (0, 1)
    )
    # The last coordinate pulls coincident points apart, which only a smooth kernel can bear.
    size = case.scale * POINTS
    assert_allclose(slope[:-1], slopes[:-1], rtol=1e-6, atol=1e-7 * size)
    assert_allclose(hessian[:-1, :-1], curvatures[:-1, :-1], rtol=1e-5, atol=1e-6 * size)
    if case.smooth:
        assert_allclose(slope[-1], slopes[-1], rtol=1e-6, atol=1e-7 * size)
        # A difference across zero distance is only of first order in the step.
        assert_allclose(hessian[-1], curvatures[-1], rtol=0, atol=10 * step * size)


def check_whole_range(case):
    """Finite values and gradients, and correlations within 1, over each range and at its edges."""
    program, start = case.derivatives
    rng, parameters, checked = np.random.default_rng(2), named_parameters(case.kernel), 0
    for _ in range(24):
        values = {name: _anywhere(rng, p) for name, p in parameters.items()}
        if not (is_valid(with_parameters(case.kernel, values)) and case.representable(values)):
            continue
        theta = np.concatenate([*map(np.ravel, values.values()), start[-2:]])
        _, slope, matrix, _ = program(theta)[1]
        deviations = np.sqrt(np.diag(matrix).real)
        assert np.isfinite(slope).all(), values
        assert np.all(np.abs(matrix) <= (1 + 1e-9) * np.outer(deviations, deviations)), values
        checked += 1
    assert checked >= 4


def check_float32_and_export(case):
    """Single precision is kept and accurate, and the gradient lowers for GPUs and TPUs."""
    expected, single = case.gram, case.points.astype(np.float32)
    assert jnp.finfo(jax.eval_shape(case.kernel.__call__, single).dtype).bits == 32
    objective, start = _objective(case)
    start = start.astype(np.float32)
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(objective, has_aux=True))
        exported = jax.export.export(gradient, platforms=("cuda", "tpu"))(start)
        with jax.debug_nans(True):
            slope, matrix = gradient(start)
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
    assert np.isfinite(slope).all()
    assert_allclose(matrix, expected, rtol=0, atol=1e-4 * case.scale)


def check_spectrum(case):
    """Parseval's identity with Gaussian windows, which suits every tail and every singularity."""
    k, dim = case.kernel, case.dim
    if not case.spectrum:
        with pytest.raises(ValueError, match=r"spectr"):
            k.spectral_density(np.ones((1, dim)))
        return
    widths = np.array([0.6, 1.5])[:, None]
    carrier = np.full(dim, 0.7 if k.complex_valued and dim == 1 else 0.0)
    lags, lag_weights = _polar_rule(case, case.lag_breaks, 9 * widths.max())
    omega, omega_weights = _polar_rule(case, case.frequency_breaks, 9 / widths.min() + 1)

    @jax.jit
    def evaluate(k):
        in_space = k.covariance(lags) if k.stationary else -k.variogram(lags)
        logarithm = None if k.outputs else k.log_spectral_density(omega[::25])
        return in_space, k.spectral_density(omega), logarithm

    covariance, spectrum, logarithm = evaluate(k)
    window = np.exp(-(lags**2).sum(1) / (2 * widths**2)) / (math.sqrt(2 * np.pi) * widths) ** dim
    exponent = -((omega - carrier) ** 2).sum(1) * widths**2 / 2
    transform = np.exp(exponent)
    if not k.stationary:  # Only a window of zero mean ignores the missing variance.
        window, transform = np.diff(window, axis=0), np.diff(np.expm1(exponent), axis=0)
    assert_allclose(
        np.tensordot(transform * omega_weights, spectrum, 1) / (2 * np.pi) ** dim,
        np.tensordot(window * np.exp(-1j * lags @ carrier) * lag_weights, covariance, 1),
        rtol=0,
        atol=1e-7 * case.scale,
    )
    if logarithm is not None:
        visible = np.asarray(spectrum[::25]) > 1e-6 * case.scale
        assert_allclose(np.exp(logarithm)[visible], spectrum[::25][visible], rtol=1e-6)


CHECKS = (
    check_positive_definite,
    check_views_agree,
    check_bad_parameters,
    check_derivatives,
    check_whole_range,
    check_float32_and_export,
    check_spectrum,
)


def _outside(interval):
    """Values that a range must refuse."""
    ends = [
        (interval.lower, -1, interval.includes_lower),
        (interval.upper, 1, interval.includes_upper),
    ]
    return [end + 0.01 * side * closed for end, side, closed in ends] + [math.nan]


def _anywhere(rng, parameter):
    """An edge of the range, or a point inside it. Open edges stand 0.01 inside, or 100 away."""
    valid = parameter.declaration.range
    if math.isinf(valid.lower):
        return parameter.value * rng.uniform(0.8, 1.2)
    low = valid.lower + 0.01 * (not valid.includes_lower)
    high = valid.upper - 0.01 * (not valid.includes_upper)
    high = low + 100 if math.isinf(high) else high
    shape = np.shape(parameter.value)
    inside = low + (high - low) * 10 ** rng.uniform(-3 if high - low > 10 else -1, 0, shape)
    return np.choose(rng.choice(3, shape, p=[0.25, 0.25, 0.5]), [low, high, inside])


def _objective(case):
    """A random real functional of a covariance matrix, and the vector at which that is the Gram.

    The vector holds the parameters, then a deformation of the sites, then a shift of the rows'
    sites against the columns'.
    """
    ends = np.cumsum([value.size for value in case.values.values()])
    start = np.concatenate([*(value.ravel() for value in case.values.values()), [0.0, 0.0]])
    weights = np.random.default_rng(1).normal(size=(2, *case.gram.shape)) + np.eye(len(case.gram))
    # Copies, because JAX remembers the precision in which it first saw an array.
    kernel, points = jax.tree.map(np.array, (case.kernel, case.points))

    def objective(theta):
        pieces = zip(case.values.items(), jnp.split(theta, ends), strict=False)
        k = with_parameters(kernel, {name: p.reshape(v.shape) for (name, v), p in pieces})
        X = points + theta[-2] * np.sin(points)
        matrix = k(X + theta[-1], X)
        return jnp.sum(weights[0] * matrix.real + weights[1] * matrix.imag), matrix

    return objective, start


def _polar_rule(case, breaks, radius):
    """Nodes and weights for an integral over a ball: tanh-sinh between the radii in `breaks`."""
    step = 1 / 20
    t = step * np.arange(-64, 65)
    fraction = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    density = step * np.pi * np.cosh(t) * fraction * fraction[::-1]
    edges = np.array([0, *breaks, radius])
    lengths = np.diff(edges)[:, None]
    r, weights = (edges[:-1, None] + lengths * fraction).ravel(), (lengths * density).ravel()
    clear = np.all(np.abs(r[:, None] - edges[1:]) > 1e-15 * edges[1:], axis=1)
    r, weights = r[clear], weights[clear]

    dim = case.dim
    if case.kernel.isotropic and not case.kernel.complex_valued:
        directions = np.eye(1, dim)
    elif dim == 1:
        directions = np.array([[1.0], [-1.0]])
    else:
        assert dim == 2, "Check an anisotropic kernel in one or two dimensions."
        angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
        directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    area = 2 * np.pi ** (dim / 2) / math.gamma(dim / 2) / len(directions)
    nodes = (directions[:, None] * r[:, None]).reshape(-1, dim)
    return nodes, np.tile(area * weights * r ** (dim - 1), len(directions))
