"""Random compositions give the textbook answer, however the same problem is written down.

Each seed draws families, a wrapper, a sum or product, sites, a trend, noise, gaps and replicates.
Its answer is checked against NumPy, and under changes that must not matter. For a long run:

    JAXCOV_SEEDS=100:300 pytest tests/test_invariances.py
"""

import dataclasses
import functools
import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov import kernels as K
from jaxcov.core.parameters import named_parameters, with_parameters

SEEDS = range(*map(int, os.environ.get("JAXCOV_SEEDS", "0:4").split(":")))
SITES, NEW = 12, 3

MARKOV = [K.Exponential, K.Matern32, K.Matern52]
OSCILLATING = [K.Cosine, K.DampedOscillator, functools.partial(K.DampedOscillator, quality=0.5)]
ANY_DIMENSION = [
    *MARKOV,
    functools.partial(K.Matern, nu=0.8),
    K.SquaredExponential,
    K.RationalQuadratic,
    K.GeneralizedCauchy,
    functools.partial(K.PoweredExponential, power=1.4),
    K.Spherical,
    K.Wendland,
    functools.partial(K.MittagLeffler, alpha=0.6, beta=1.4),
    K.Shkarofsky,
    functools.partial(K.GeneralizedWhittleMatern, alpha=0.7, dim=2),
    functools.partial(K.Spartan, rigidity=-1.0, dim=2),
    functools.partial(K.BesselLommel, dim=2),
]
OF_TIME = [
    *OSCILLATING,
    K.Periodic,
    K.SubdiffusiveMatern,
    K.SuperdiffusiveMatern,
    K.OscillatoryMatern,
]
ON_SPHERE = [K.Exponential, K.RationalQuadratic, K.Spherical]
LAYOUTS = ["line", "markov", "series", "plane", "image", "sphere", "network"]


def doubled(x):
    return 2 * x


def same(x):
    return x


class Wave(eqx.Module):
    height: float
    rate: float
    start: float

    def __call__(self, x):
        return self.height * jnp.cos(self.rate * (x[-1] - self.start))


@dataclasses.dataclass(frozen=True)
class Case:
    """A random problem, which every field after `seed` writes down in another way."""

    seed: int
    origin: float = 0.0
    x_unit: float = 1.0
    y_unit: float = 1.0
    level: float = 0.0
    respelt: bool = False
    shuffled: bool = False
    reversed_terms: bool = False
    wrapper: object = same
    padded: bool = False
    solver: object = None

    def choose(self, name, options):
        """One of `options`, which depends on the seed and the name alone."""
        return options[self.random(name).integers(len(options))]

    def random(self, name):
        return np.random.default_rng([self.seed, *name.encode()])

    @property
    def layout(self):
        return LAYOUTS[self.seed % len(LAYOUTS)]

    @property
    def dim(self):
        return 1 if self.layout in ("line", "markov", "series") else 2

    @property
    def is_intrinsic(self):
        return self.layout in ("line", "series", "plane") and self.choose("brownian", [0, 0, 1])

    @property
    def trend(self):
        kinds = ["constant", "linear", "matrix"]
        return self.choose("trend", kinds if self.is_intrinsic else [None, *kinds])

    def family(self, name, variance):
        options = {"markov": MARKOV + OSCILLATING, "sphere": ON_SPHERE}.get(self.layout)
        options = options or ANY_DIMENSION + OF_TIME * (self.dim == 1)
        kernel = self.choose(name, options)(variance=variance)
        length = self.x_unit * self.random(name).uniform(0.5, 3)
        length *= 1000 if self.layout == "sphere" else 1
        powers = {"length": 1, "frequency": -1}
        scaled = {
            name: value * length ** powers[declaration.unit]
            for name, (value, declaration) in named_parameters(kernel).items()
            if declaration.unit in powers
        }
        return with_parameters(kernel, scaled)

    def kernel(self):
        variance, operator = self.y_unit**2, self.choose("operator", ["", "+", "*"])
        parts = [self.family("first", variance)]
        parts += [self.family("second", variance if operator == "+" else 1.0)] if operator else []
        parts = parts[::-1] if self.reversed_terms else parts
        kernel = parts[0] * parts[1] if operator == "*" else sum(parts)
        if self.layout == "network":
            factors = [K.OnAxes(kernel, 0), K.OnAxes(self.family("time", 1.0), 1)]
            kernel = K.Product(factors[::-1] if self.reversed_terms else factors)
        elif self.layout == "plane" and (moving := self.choose("space-time", [0, 0, 1, 2])):
            space = K.Matern(variance=variance, lengthscale=self.x_unit, nu=0.8)
            gneiting = K.Gneiting(space, duration=2 * self.x_unit, dim=1)
            kernel = gneiting if moving == 1 else K.Advected(kernel, [0.6])
        if self.is_intrinsic:
            kernel += K.FractionalBrownian(variance / self.x_unit**1.4, 0.7)
        wrappers = [same, lambda k: 0.7 * k]
        if self.layout == "sphere":
            kernel = K.OnSphere(kernel)
        elif self.layout in ("plane", "image"):
            wrappers += [lambda k: K.Rotated(k, 0.4), lambda k: K.OnAxes(k, (1, 0))]
        elif self.dim == 1 and not self.is_intrinsic:
            wrappers += [lambda k: K.FrequencyShifted(k, 0.9 / self.x_unit)]
        if self.layout != "markov" and not (kernel.complex_valued or self.is_intrinsic):
            wrappers += [lambda k: K.multivariate.Coregionalized(k, [[2.0, -1.0], [-1.0, 1.0]])]
            wrappers += [lambda k: K.Warped(k, doubled)] * (self.layout in ("line", "plane"))
        return self.wrapper(self.choose("wrapper", wrappers)(kernel))

    def place(self, points):
        if self.layout != "sphere":
            return (points + self.origin) * self.x_unit
        degrees = points * [8, 10] + [165, 0]  # The sites straddle the date line.
        return degrees - [360, 0] * (self.respelt & (degrees[:, :1] > 180))

    def sites(self):
        """The sites as they are given to the process, and as points."""
        if self.layout in ("series", "image"):
            shape, start = [(SITES,), (3, 4)][self.dim - 1], self.origin * self.x_unit
            grid = jc.Grid(shape, 0.5 * self.x_unit, start)
            return grid, grid.points
        if self.layout == "network":
            axes = (self.place(self.random(str(n)).uniform(0, 4, n)) for n in (3, 4))
            product = jc.ProductGrid(*axes)
            return product, product.points
        points = self.random("sites").uniform(0, 4, (SITES, self.dim))
        points[-1] = points[self.choose("tie", [-1, 0])]
        return (self.place(points),) * 2

    def problem(self):
        """The process, its data, and the arguments of a prediction."""
        kernel, (X, points) = self.kernel(), self.sites()
        each, random = kernel.output_shape, self.random("data")
        y = random.normal(size=(self.choose("replicates", [1, 2]), SITES, *each))
        y = y + 1j * random.normal(size=y.shape) if kernel.complex_valued else y
        y = self.y_unit * (y + self.level)
        gaps = random.random(y.shape) < 0.15
        y[self.choose("gaps", [gaps & False, gaps[[0] * len(y)], gaps])] = np.nan
        covariates = np.c_[np.ones(SITES + NEW), random.normal(size=SITES + NEW)]
        errors = self.y_unit**2 * random.uniform(0.05, 0.5, (SITES, *each))
        per_site = self.choose("noise", [{}, {"noise": errors}, {"known_noise": errors}])
        per_site |= {"trend": covariates[:SITES]} if self.trend == "matrix" else {}

        rows = self.random("order").permutation(SITES) if self.shuffled else np.arange(SITES)
        y = y[::-1] if self.shuffled else y
        if self.shuffled or self.padded:
            X, y, per_site = points[rows], y[:, rows], {n: x[rows] for n, x in per_site.items()}
        if self.padded:
            X, y = np.insert(X, [0, 5], np.nan, 0), np.insert(y, [0, 5], np.nan, 1)
            per_site = {name: np.insert(x, [0, 5], np.nan, 0) for name, x in per_site.items()}
        shape = getattr(X, "shape", ()) if not isinstance(X, np.ndarray) else (len(X),)
        per_site = {name: x.reshape(shape + x.shape[1:]) for name, x in per_site.items()}

        wave = Wave(self.y_unit, 0.3 / self.x_unit, self.origin * self.x_unit)
        mean = self.choose("mean", [0.0, 2 * self.y_unit, wave])
        options = {"noise": 0.2 * self.y_unit**2, "trend": self.trend, "mean": mean} | per_site
        gp = jc.GaussianProcess(kernel, X, solver=self.solver and self.solver(X), **options)
        new = {"X_new": self.place(self.random("new").uniform(0, 4, (NEW, self.dim)))}
        new |= {"trend": covariates[SITES:]} if self.trend == "matrix" else {}
        return gp, y.reshape(len(y), *shape, *each), new

    def answer(self, transform=same):
        """The log-densities, means and variances, in the units and the order of the plain case."""
        gp, y, new = self.problem()
        log_prob, mean, variance = map(np.asarray, transform(functools.partial(ask, new))(gp, y))
        outputs, parts = gp.kernel.outputs or 1, 1 + gp.complex_valued
        columns = {None: 0, "constant": 1, "matrix": 2, "linear": 1 + self.dim}[self.trend]
        count = np.sum(~np.isnan(y).reshape(len(y), -1), axis=1) - columns * outputs
        log_prob = log_prob + parts * count * np.log(self.y_unit)
        log_prob += parts * outputs * self.dim * np.log(self.x_unit) * (self.trend == "linear")
        found = log_prob, mean / self.y_unit - self.level, variance / self.y_unit**2
        return [x[::-1] if self.shuffled else x for x in found]


def ask(new, gp, y):
    return gp.log_prob(y), *gp.condition(y).predict(**new)


def textbook(case):
    """The restricted likelihood and universal kriging, from Gram matrices and NumPy alone."""
    (gp, ys, new), points = case.problem(), case.sites()[1]
    outputs, parts = gp.kernel.outputs or 1, 1 + gp.complex_valued
    both, n = np.vstack([points, new["X_new"]]), SITES * outputs
    matrix = np.array(gp.kernel(both))
    noise = gp.noise + (0 if gp.known_noise is None else gp.known_noise)
    matrix[range(n), range(n)] += np.broadcast_to(noise, gp.event_shape).ravel()
    covariates = np.ones((len(both), 0))
    if case.trend == "matrix":
        spec = gp._spec
        covariates = np.vstack([spec.trend.basis @ spec.trend.mixing, new["trend"]])
    elif case.trend:
        covariates = np.c_[np.ones(len(both)), both][:, : None if case.trend == "linear" else 1]
    design = np.kron(covariates, np.eye(outputs))
    level = [gp.mean_function(x) if gp.mean_function else gp.mean.ravel()[0] for x in both]
    level, answers = np.repeat(level, outputs), []
    for y in ys.reshape(len(ys), -1):
        seen = np.flatnonzero(~np.isnan(y))
        F, residual, p = design[seen], y[seen] - level[seen], design.shape[1]
        system = np.block([[matrix[np.ix_(seen, seen)], F], [F.T, np.zeros((p, p))]])
        right = np.vstack([matrix[seen, n:], design[n:].T])
        weights = np.linalg.solve(system, np.r_[residual, np.zeros(p)])
        quadratic = np.vdot(residual, weights[: len(seen)]).real
        constant = (len(seen) - p) * np.log(2 * np.pi / parts) + np.linalg.slogdet(system)[1]
        variance = np.diag(matrix[n:, n:] - right.conj().T @ np.linalg.solve(system, right)).real
        mean = level[n:] + right.conj().T @ weights
        answers.append((-parts * (constant + quadratic) / 2, mean, variance))
    return list(map(np.array, zip(*answers, strict=True)))


def in_a_pytree(function):
    def call(gp, y):
        model = {"other": np.ones(2), "parts": [gp]}
        return function(jc.constrain(model, jc.unconstrain(model))["parts"][0], y)

    return call


def under_vmap(function):
    def call(gp, y):
        raw = jax.tree.map(lambda x: jnp.stack([x + 0.1, x]), jc.unconstrain(gp))
        results = jax.vmap(lambda raw: function(jc.constrain(gp, raw), y))(raw)
        return [each[1] for each in results]

    return call


# The exact solvers that always apply, each as a function of the sites.
SOLVERS = [lambda X: jc.solvers.Dense(), lambda X: jc.solvers.Vecchia(X, SITES + NEW)]


def variations(case):
    """Changes that share the plain case's compilation, and two at random of those that do not."""
    change = functools.partial(dataclasses.replace, case)
    cheap = {"units of y": change(y_unit=3e-4), "order": change(shuffled=True)}
    if case.layout == "sphere":
        cheap["longitude"] = change(respelt=True)
    else:
        cheap |= {"origin": change(origin=7.4e4), "units of X": change(x_unit=86400.0)}
    if case.trend:
        cheap["origin of y"] = change(level=1e3)
    identity = functools.partial(K.OnAxes, axes=tuple(range(case.dim)))
    costly = {
        "order of terms": change(reversed_terms=True).answer,
        "1.0 * k": change(wrapper=lambda kernel: 1.0 * kernel).answer,
        "identity wrapper": change(wrapper=identity).answer,
        "padding": change(padded=True).answer,
        "jit": lambda: case.answer(jax.jit),
        "vmap": lambda: case.answer(under_vmap),
        "pytree": lambda: case.answer(in_a_pytree),
        "solver": change(solver=case.choose("solver", SOLVERS)).answer,
    }
    # Consecutive seeds take turns, so that four of them cover all eight.
    chosen = [list(costly)[(case.seed + half) % len(costly)] for half in (0, len(costly) // 2)]
    return {name: each.answer for name, each in cheap.items()} | {n: costly[n] for n in chosen}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_answer_does_not_depend_on_how_the_problem_is_written(seed):
    case = Case(seed)
    if case.layout == "markov":  # So short a series would not get this solver by default.
        case = dataclasses.replace(case, solver=lambda X: jc.solvers.StateSpace())
    expected = textbook(case)
    for name, answer in ({"plain": case.answer} | variations(case)).items():
        for found, wanted in zip(answer(), expected, strict=True):
            message = f"{name}: {case.problem()[0]}"
            assert_allclose(found.reshape(wanted.shape), wanted, 1e-7, 1e-7, err_msg=message)
