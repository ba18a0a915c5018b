"""The programs for accelerators take few sequential steps, and give a CPU's results on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov.kernels import Exponential, Matern
from jaxcov.numerics import table
from jaxcov.numerics.xla import platform
from jaxcov.numerics.xla.platform import on_cpu, targeting
from jaxcov.solvers import Covariance, Data, Dense, Toeplitz, Vecchia
from jaxcov.solvers.vecchia import likelihood, substitution
from jaxcov.solvers.vecchia.layout import Blocks, Layout

MOST_STEPS = 200


def shaped(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def exported(function, *arguments, target="cuda"):
    """The StableHLO of `function` for a platform."""
    with targeting(target):
        return jax.export.export(jax.jit(function), platforms=[target])(*arguments).mlir_module()


def steps(module):
    """The iterations of all counted loops in a module, through nested loops and calls."""
    functions = module.split("func.func")[1:]
    bodies = {re.search(r"@([^(]+)", text)[1]: text.splitlines() for text in functions}

    def of_function(name):
        total, loops, lines = 0, [], bodies[name]
        constants = dict(re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)>", "".join(lines)))
        for number, line in enumerate(lines):
            depth = len(line) - len(line.lstrip())
            if loops and depth == loops[-1][0] and re.match(r"\s*} loc", line):
                loops.pop()
            repeats = int(np.prod([count for _, count in loops]))
            if "stablehlo.while" in line:
                condition = "".join(lines[number:]).partition("} do {")[0]
                bound = re.search(r"compare\s+LT, %iterArg\w*, (%c\w*)", condition)
                loops.append((depth, int(constants[bound[1]]) if bound else 0))
                total += repeats * loops[-1][1]
            elif call := re.search(r"(?<!custom_)call @([^(]+)", line):
                total += repeats * of_function(call[1])
        return total

    return of_function("main")


def test_steps_are_counted_through_nested_loops():
    inner = jax.jit(lambda x: jax.lax.map(jnp.sin, x))
    assert steps(exported(lambda x: jax.lax.map(inner, x), shaped(7, 5))) == 7 + 7 * 5


def a_million_sites():
    """The shapes that a search gives for a million sites in the plane and 30 neighbours."""
    blocks = Blocks(
        shaped(7813, 480, dtype=np.int32),
        shaped(7813, 128, 32, dtype=np.uint16),
        shaped(7813, 2, 18432, dtype=np.uint16),
        shaped(7813, dtype=bool),
    )
    return Layout(shaped(10**6, dtype=np.int32), blocks), shaped(10**6, 2)


def covariance_at(lengthscale, X):
    kernel = Exponential(lengthscale=lengthscale)
    return Covariance(kernel, X, jnp.full((1, 1), 0.1, X.dtype), None, False)


@pytest.mark.parametrize("target", ["cpu", "cuda", "tpu"])
def test_vecchia_s_gradient_at_a_million_sites(target, float32):
    def terms(lengthscale, layout, X):
        data = Data(X[:, :0], X[:, :1], None)
        found = likelihood.terms(layout.blocks, None, covariance_at(lengthscale, X), data)
        return found.log_determinant + found.quadratic[0]

    module = exported(jax.grad(terms), shaped(), *a_million_sites(), target=target)
    if target == "cpu":
        assert steps(module) > 15_000
    else:
        assert 0 < steps(module) <= MOST_STEPS
        assert "stablehlo.case" not in module


def test_vecchia_s_draws_and_leave_one_out_at_a_million_sites(float32):
    def both(layout, X):
        covariance, data = covariance_at(0.1, X), Data(X[:, :0], X[:, :1], None)
        draws = likelihood.sample(jax.random.key(0), layout, None, covariance, 1)
        return draws, likelihood.precision(layout.blocks, None, covariance, data)

    assert steps(exported(both, *a_million_sites())) <= MOST_STEPS


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (jc.special.kv, [shaped(), shaped(10**8)]),
        (lambda X: Matern(nu=1.3)(X), [shaped(20_000, 2)]),
        (
            lambda X, y, new: jc.GaussianProcess(Matern(), X, 0.1).condition(y).predict(new),
            [shaped(10_000, 2), shaped(10_000), shaped(10**6, 2)],
        ),
    ],
    ids=["kv", "gram", "dense prediction"],
)
def test_long_arrays_take_few_steps(function, arguments, float32):
    assert 0 < steps(exported(function, *arguments)) <= MOST_STEPS


def test_only_a_cpu_gets_bit_casts():
    gram = jax.jit(jax.grad(lambda kernel, X: kernel(X).sum()))
    arguments = Matern(nu=1.3), shaped(50, 2, dtype=np.float64)
    for target in ("cpu", "cuda", "tpu"):
        module = jax.export.export(gram, platforms=[target])(*arguments).mlir_module()
        assert ("bitcast_convert" in module) == (target == "cpu")


@given(st.floats(4, 767.9), st.sampled_from([np.float32, np.float64]))
def test_rounding_finds_the_panel_that_bits_do(v, dtype):
    v = jnp.array([v, np.round(v), np.nextafter(dtype(np.round(v) + 1), dtype(0))], dtype)
    np.testing.assert_array_equal(table._panel_by_rounding(v), table._panel_from_bits(v))


def test_the_target_follows_the_default_device(monkeypatch):
    assert on_cpu()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not on_cpu()
    with jax.default_device(jax.devices("cpu")[0]):
        assert on_cpu()


def test_the_environment_names_a_target(monkeypatch):
    monkeypatch.setenv("JAXCOV_PLATFORM", "tpu")
    assert not on_cpu()
    monkeypatch.setenv("JAXCOV_PLATFORM", "fast")
    with pytest.raises(ValueError, match=r"JAXCOV_PLATFORM must be one of.*got 'fast'"):
        on_cpu()


def test_short_series_are_dense_off_the_cpu():
    def default(size):
        return type(jc.GaussianProcess(Matern(), jc.Grid(size)).solver)

    assert default(1000) is Toeplitz
    with targeting("cuda"):
        assert (default(1000), default(10_000)) == (Dense, Toeplitz)


def test_both_kinds_of_program_give_the_same_results(monkeypatch):
    # With smaller blocks, these few sites take several steps and several windows.
    monkeypatch.setattr(platform, "_LEAST_GROWTH", 2)
    monkeypatch.setattr(substitution, "_WINDOW_ENTRIES", 200)
    rng = np.random.default_rng(0)
    X, new, y = rng.uniform(size=(600, 2)), rng.uniform(size=(150, 2)), rng.normal(size=600)
    y[::7], solver, x = np.nan, Vecchia(X, 5), rng.uniform(0.1, 9, 300_000)

    def vecchia(lengthscale):
        gp = jc.GaussianProcess(Exponential(lengthscale=lengthscale), X, 0.1, solver=solver)
        draws, given = gp.sample(jax.random.key(0), 2), gp.condition(y)
        results = gp.log_prob(y), draws, given.predict(new), given.leave_one_out()
        return results[0] + jnp.sum(draws**2), results

    def everything(lengthscale):
        dense = jc.GaussianProcess(Exponential(lengthscale=lengthscale), X, 0.1).condition(y)
        slope = jax.grad(vecchia, has_aux=True)(lengthscale)
        return slope, dense.predict(new), jc.special.kv(lengthscale, x)

    expected = jax.jit(everything)(0.3)
    with targeting("cuda"):
        found = jax.jit(everything)(0.3)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


@pytest.mark.usefixtures("standard_promotion")
def test_substitution_takes_a_step_a_level(monkeypatch):
    count, loops = 3000, []
    solver = Vecchia(np.random.default_rng(0).uniform(size=(count, 2)), 7)
    position = np.append(np.argsort(solver._layout.order), -1)
    sets = position[np.asarray(likelihood.all_sets(solver._layout.blocks))]
    parents, levels = sets[np.argsort(sets[:, -1])[-count:], :-1], np.zeros(count + 1, int)
    for row, own in enumerate(parents):
        levels[row] = levels[own].max() + 1

    def while_loop(unfinished, step, state):
        step = jax.jit(step)
        while unfinished(state):
            state, _ = step(state), loops.append(1)
        return state

    monkeypatch.setattr(substitution.lax, "while_loop", while_loop)
    weights, sources = jnp.asarray(parents[:, None] >= 0) / 7, jnp.ones((count, 1, 1))
    with targeting("cuda"):
        substitution._by_levels(weights, jnp.maximum(parents, 0), sources, transposed=False)
    assert len(loops) == levels.max() < 100
