"""Overrides are honoured, names mean nothing, and wrappers hide no property."""

import functools
import inspect
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special

import jaxcov as jc
from jaxcov import kernels as K
from jaxcov import properties as P
from jaxcov.kernels import parameter
from jaxcov.kernels.structure import scaling

LAGS = np.array([0.0, 0.5, 2.0])
TIMES = np.linspace(0, 20, 40)


class Forwarding(K.Kernel):
    """The wrapper of the manual: public names alone."""

    inner: K.Kernel

    stationary = property(lambda self: self.inner.stationary)
    intrinsic = property(lambda self: self.inner.intrinsic)
    isotropic = property(lambda self: self.inner.isotropic)
    complex_valued = property(lambda self: self.inner.complex_valued)
    outputs = property(lambda self: self.inner.outputs)

    def check_points(self, points):
        self.inner.check_points(points)

    def pairwise(self, size, dtype):
        return self.inner.pairwise(size, dtype)

    def spectral_density(self, omega, dim=None):
        return self.inner.spectral_density(omega, dim)


def cauchy(self, r):
    return 1 / (1 + r**2)


RADIAL = {
    K.Exponential: {},
    K.Spherical: {},
    K.Matern: {},
    K.Shkarofsky: {},
    K.GeneralizedWhittleMatern: {"dim": 1},
    K.Spartan: {"dim": 1, "cutoff": 1.0},
    K.SubdiffusiveMatern: {},
}


@pytest.mark.parametrize("family", RADIAL, ids=lambda family: family.__name__)
def test_a_redefined_correlation_replaces_all_that_the_parent_derived(family):
    kernel = type("Cauchy", (family,), {"correlation": cauchy})(**RADIAL[family])
    np.testing.assert_allclose(kernel.covariance(LAGS), 1 / (1 + LAGS**2), 1e-14)
    np.testing.assert_allclose(kernel.variogram(LAGS), LAGS**2 / (1 + LAGS**2), 1e-14)
    np.testing.assert_allclose(kernel.spectral_density(LAGS), np.pi * np.exp(-LAGS), 1e-8)
    assert kernel.support_radius is None
    assert kernel.max_wavenumber is None
    if family is K.Exponential:
        assert (P.smoothness_index(kernel), P.memory(kernel).exponent) == (np.inf, 2)
        assert jax.hessian(kernel.covariance)(0.0) == pytest.approx(-2, rel=1e-3)


def test_an_override_may_call_its_parent():
    class Damped(K.Matern):
        def correlation(self, r):
            return super().correlation(r) * jnp.exp(-r)

    class Doubled(K.Exponential):
        def evaluate(self, x1, x2):
            return 2 * super().evaluate(x1, x2)

    class Tripled(K.Periodic):
        def pairwise(self, size, dtype):
            parent = super().pairwise(size, dtype)
            return lambda x1, x2: 3 * parent(x1, x2)

    class Half(K.Matern):
        def evaluate(self, x1, x2):
            return super().evaluate(x1, x2) / 2

    class Both(Half, Damped):
        pass

    class Faster(Half):
        def correlation(self, r):
            return super().correlation(2 * r)

    for cls in (Both, Faster):
        np.testing.assert_allclose(cls(nu=0.5).covariance(LAGS), np.exp(-2 * LAGS) / 2, 1e-12)
    np.testing.assert_allclose(Damped(nu=0.5).covariance(LAGS), np.exp(-2 * LAGS), 1e-12)
    np.testing.assert_allclose((1.0 * Doubled()).variogram(LAGS), 2 - 2 * np.exp(-LAGS), 1e-12)
    assert P.integral_range(Doubled()) == pytest.approx(2)
    with pytest.raises(ValueError, match="Doubled has no spectral density"):
        Doubled().spectral_density(1.0)
    assert Tripled().evaluate(jnp.ones(1), jnp.zeros(1)) == pytest.approx(3)
    assert (Tripled() + K.White()).covariance(1.0) == pytest.approx(3)


@pytest.mark.parametrize("family", [K.Exponential, functools.partial(K.Matern, nu=0.5)])
def test_super_gives_the_parent_in_every_method(family):
    class Faster(type(family())):
        def correlation(self, r):
            return super().correlation(2 * r)

        def correlation_complement(self, r):
            return super().correlation_complement(2 * r)

        def radial_spectrum(self, w, dim):
            return super().radial_spectrum(w / 2, dim) / 2

    class Doubled(Faster):
        def evaluate(self, x1, x2):
            return 2 * super().evaluate(x1, x2)

        def spectral_density(self, omega, dim=None):
            return 2 * super().spectral_density(omega, dim)

    class Sixfold(Doubled):
        def evaluate(self, x1, x2):
            return 3 * super().evaluate(x1, x2)

        def pairwise(self, size, dtype):
            parent = super().pairwise(size, dtype)
            return lambda x1, x2: 3 * parent(x1, x2)

    class Slower(Doubled):
        def correlation(self, r):
            return super().correlation(r / 4)

    for cls, size, rate in [(Faster, 1, 2), (Doubled, 2, 2), (Sixfold, 6, 2), (Slower, 2, 0.5)]:
        kernel, expected = cls(**vars(family())), size * np.exp(-rate * LAGS)
        np.testing.assert_allclose(kernel.covariance(LAGS), expected, 1e-12)
        np.testing.assert_allclose(kernel.variogram(LAGS), size - expected, 1e-12)
        assert kernel.evaluate(LAGS[1:2], LAGS[:1]) == pytest.approx(expected[1])
        if cls in (Faster, Doubled):
            np.testing.assert_allclose(kernel.spectral_density(LAGS), 4 * size / (4 + LAGS**2))


def test_an_override_from_a_mixin_or_of_a_wrapper_is_honoured():
    class Mixin:
        correlation = cauchy

    class Mixed(Mixin, K.SquaredExponential):
        pass

    class Unturned(K.Rotated):
        def evaluate(self, x1, x2):
            return self.kernel.evaluate(x1, x2)

    assert Mixed().variogram(2.0) == pytest.approx(0.8)
    plain, X = K.Exponential(lengthscale=[1.0, 5.0]), np.random.default_rng(0).random((5, 2))
    gps = [
        jc.GaussianProcess(Unturned(plain, 1.0), X, solver=jc.solvers.Vecchia(X, 4)),
        jc.GaussianProcess(plain, X),
    ]
    assert gps[0].log_prob(X[:, 0]) == pytest.approx(gps[1].log_prob(X[:, 0]))


def test_a_false_inherited_claim_to_be_stationary_is_refused():
    class Growing(K.Exponential):
        def evaluate(self, x1, x2):
            return x1[0] * x2[0] * super().evaluate(x1, x2)

    with pytest.raises(ValueError, match="set stationary = False"):
        Growing()
    declared = type("Declared", (Growing,), {"stationary": False})()
    np.testing.assert_allclose(declared.diag(LAGS), LAGS**2)


@pytest.mark.parametrize(
    "name",
    [
        "Exponential",
        "SquaredExponential",
        "PoweredExponential",
        "RationalQuadratic",
        "GeneralizedCauchy",
        "Spherical",
        "Linear",
    ],
)
def test_a_simple_family_can_be_copied_with_public_names_alone(name):
    public = {n: getattr(module, n) for module in (K, jc.special) for n in module.__all__}
    scope = public | {"jnp": jnp, "math": math, "Array": jax.Array, "__name__": __name__}
    exec("from jaxtyping import Float\n" + inspect.getsource(getattr(K, name)), scope)
    assert {"correlation", "evaluate"} & set(vars(scope[name]))
    np.testing.assert_array_equal(scope[name]()(LAGS), getattr(K, name)()(LAGS))


def test_a_copy_whose_complement_was_not_changed_with_it_is_refused():
    members = {
        "correlation": cauchy,
        "correlation_complement": K.Exponential.correlation_complement,
    }
    with pytest.raises(ValueError, match="must be 1 - correlation"):
        type("Copy", (K.Radial,), members)()


def test_fast_powers_and_logarithms():
    x = np.append(0, np.geomspace(1e-30, 1e30, 50))
    np.testing.assert_allclose(jc.special.fast_power(x, 0.7), x**0.7, 1e-13)
    np.testing.assert_allclose(jc.special.fast_log1p(x), np.log1p(x), 1e-15)
    assert np.isnan([jc.special.fast_power(-1.0, 0.5), jc.special.fast_log1p(-2.0)]).all()


def test_a_wrapper_forwards_the_fast_path_and_the_spectrum():
    matern, X = K.Matern(nu=1.3), jax.ShapeDtypeStruct((60, 1), float)
    wrapped = 2.0 * Forwarding(matern) + K.Exponential()
    expected = 2 * matern.spectral_density(LAGS) + 2 / (1 + LAGS**2)
    np.testing.assert_allclose(wrapped.spectral_density(LAGS), expected)
    np.testing.assert_allclose(wrapped.log_spectral_density(LAGS), np.log(expected))
    assert P.integral_range(Forwarding(matern)) == pytest.approx(P.integral_range(matern))
    programs = [str(jax.make_jaxpr(k)(X)) for k in (matern, Forwarding(matern))]
    assert programs[0].count("gather") == programs[1].count("gather") > 0


def wrapper(field, function):
    """A user's kernel `variance * function(k)`, which holds `k` in a field of the given name."""

    def evaluate(self, x1, x2):
        return self.variance * function(getattr(self, field).evaluate(x1, x2))

    members = {
        "__annotations__": {field: K.Kernel, "variance": float},
        "variance": parameter(default=1.0, unit="variance"),
        "evaluate": evaluate,
    }
    return type("Wrapper", (K.Kernel,), members)(K.Exponential())


@pytest.mark.parametrize(
    "field", ["kernel", "factors", "children", "support_radius", "spin", "axes", "other"]
)
def test_what_a_wrapper_does_decides_what_is_fitted_and_not_its_field_name(field):
    free = ["kernel.variance", f"kernel.{field}.variance"]
    assert scaling(wrapper(field, jnp.exp), free, TIMES[:, None]).redundant == []
    assert scaling(wrapper(field, jnp.positive), free, TIMES[:, None]).redundant == free[1:]


def test_the_variance_inside_a_nonlinear_wrapper_is_fitted():
    y = np.sin(TIMES) + 0.3 * np.random.default_rng(0).normal(size=40)
    fit = jc.fit(jc.GaussianProcess(wrapper("kernel", jnp.exp), TIMES, noise=0.1), y)
    assert "kernel.kernel.variance" in fit.stderr.keys()  # noqa: SIM118
    assert fit.params["kernel.kernel.variance"] != 1


def test_fields_named_like_those_of_built_in_kernels_change_no_spectrum():
    class Named(K.Radial):
        spin: float = parameter(default=50.0)
        step: float = parameter(default=1e-9)
        support_radius: float = parameter(default=1.0)
        axes: tuple = eqx.field(static=True, default=(0,))

        def correlation(self, r):
            return jnp.exp(-r)

        def radial_spectrum(self, w, dim):
            return 2 / (1 + w**2)

    sampled = math.sinh(1) / (math.cosh(1) - np.cos(LAGS))
    np.testing.assert_allclose(jc.empirical.aliased_spectrum(Named(), LAGS), sampled, 1e-6)
    np.testing.assert_allclose((Named() * Named()).spectral_density(LAGS), 4 / (4 + LAGS**2), 1e-8)


def test_a_kernel_tells_its_structure():
    short, long, X = K.Spherical(lengthscale=2.0), K.Matern(nu=2.5), np.eye(2)
    kernel = 2.0 * (short + 3.0 * K.Rotated(short + K.White(), 1.0)) * long
    assert len(kernel.children) == 2
    assert kernel.children[1] is long
    assert [float(weight) for weight, _ in kernel.additive_terms()] == [2, 6, 6]
    np.testing.assert_allclose(sum(w * k(X) for w, k in kernel.additive_terms()), kernel(X))
    assert (kernel.support_radius, kernel.smoothness_index, kernel.tail_exponent) == (2, 0, np.inf)
    for outer in (2.0 * K.OnSphere(short, 1.0), K.Periodic(lengthscale=3.0), short):
        inner, points = outer.unwrap(X)
        np.testing.assert_allclose(inner(points), outer(X))


@pytest.mark.parametrize(
    "kernel",
    [
        2 * K.Spherical() * K.Exponential(),
        K.Exponential() * (K.Spherical() + K.Spherical()),
        K.Constant(variance=2.0) * K.Exponential() * K.Spherical(),
    ],
    ids=["multiple", "sum", "constant"],
)
def test_the_support_of_a_factor_reaches_the_spectrum_of_a_product(kernel):
    expected = scipy.integrate.quad(
        lambda r: 4 * (1 - 1.5 * r + r**3 / 2) * np.exp(-r) * np.cos(r), 0, 1
    )
    assert kernel.spectral_density(1.0) == pytest.approx(expected[0], rel=1e-11)


def test_a_log_spectrum_does_not_underflow_inside_a_wrapper():
    smooth, each = K.SquaredExponential(), (math.log(2 * math.pi) - 50**2) / 2
    assert K.OnAxes(smooth, 0).log_spectral_density(50.0) == pytest.approx(each)
    separable = (math.e * K.OnAxes(smooth, 0)) * K.OnAxes(smooth, 1)
    assert separable.log_spectral_density([[50.0, 50.0]]) == pytest.approx(1 + 2 * each)
    shifted = K.FrequencyShifted(K.Constant(), 10.0) * smooth
    assert shifted.log_spectral_density(60.0) == pytest.approx(each)


def test_the_practical_range_follows_the_turned_axes_through_wrappers():
    turned = K.Rotated(K.Exponential(lengthscale=[1.0, 10.0]), np.pi / 4)
    for kernel in (1.0 * turned, turned + K.White(variance=1e-9), turned + 2 * turned):
        np.testing.assert_allclose(P.practical_range(kernel), np.log(20) * np.array([1, 10]), 1e-8)


@pytest.mark.parametrize("lengths", [([1.0, 2.0], [3.0, 1.0]), ([1.0, 2.0, 9.0], [3.0, 1.0, 5.0])])
def test_the_integral_range_of_an_anisotropic_product(lengths):
    first, second = (K.SquaredExponential(lengthscale=x) for x in lengths)
    combined = np.sum(np.power(lengths, -2.0), axis=0) ** -0.5
    expected = math.sqrt(2 * math.pi) * np.prod(combined) ** (1 / len(combined))
    assert P.integral_range(first * second) == pytest.approx(expected, rel=1e-9)


def test_the_integral_range_of_a_product_that_no_stretch_makes_round():
    product = K.Exponential(lengthscale=[1.0, 10.0]) * K.Exponential(lengthscale=[10.0, 1.0])
    area = scipy.integrate.quad(
        lambda t: (np.hypot(np.cos(t), np.sin(t) / 10) + np.hypot(np.cos(t) / 10, np.sin(t))) ** -2,
        0,
        np.pi / 2,
    )
    assert P.integral_range(product) == pytest.approx((4 * area[0]) ** 0.5, rel=1e-9)


def test_derivatives_of_a_shkarofsky_field():
    kernel, lags = K.Shkarofsky(nu=0.8, core=0.5), np.array([0.0, 1e-6, 0.7])
    x, at_core = np.sqrt(1.6 * (lags**2 + 0.25)), math.sqrt(0.4)
    # Each derivative of x^nu K_nu(x) in x^2 lowers the order by one, with a factor -1/2.
    lowered = [x ** (0.8 - n) * scipy.special.kv(0.8 - n, x) for n in (1, 2)]
    expected = (1.6 * lowered[0] - (1.6 * lags) ** 2 * lowered[1]) / (
        at_core**0.8 * scipy.special.kv(0.8, at_core)
    )
    slopes = P.Derivatives(kernel, [1]).covariance(lags)[:, 0, 0]
    np.testing.assert_allclose(slopes, expected, 1e-7)
