"""Values and gradients of every family against the 60-digit table, on both evaluation paths."""

import json
from collections import defaultdict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov import kernels

TABLE = Path(__file__).parents[1] / "reference" / "kernels.jsonl"


def rows_by_program():
    """Rows that share a family, a dimension and parameter names share a compilation."""
    groups = defaultdict(list)
    for row in map(json.loads, TABLE.read_text().splitlines()):
        dim = row["params"].pop("dim", None)
        groups[row["kernel"], dim, "+".join(row["params"])].append(row)
    return groups


GROUPS = rows_by_program()


def value_tolerance(family, params, expected):
    if family in ("Matern", "FractionalGaussianNoise"):
        return 1e-10 * abs(expected)
    tolerance = 1e-12 + 1e-10 * abs(expected)
    if family == "GeneralizedWhittleMatern" and params["alpha"] <= 0.99:
        return np.minimum(tolerance, 1e-7 * abs(expected))  # The tail is the model's point.
    return tolerance


def assert_within(found, expected, tolerance, where):
    assert np.all(np.abs(found - expected) <= tolerance), (where, found, expected)


@pytest.mark.parametrize("copies", [1, 1000], ids=["few lags", "many lags"])
@pytest.mark.parametrize("group", GROUPS, ids=lambda group: "-".join(map(str, group)))
def test_values_and_gradients(group, copies):
    family, dim, _ = group
    static = {} if dim is None else {"dim": dim}

    def covariance(params, lag):
        kernel = getattr(kernels, family)(**params, **static)
        value = kernel.covariance(jnp.tile(lag, copies))[: len(lag)]
        return value, value

    program = jax.jit(jax.jacrev(covariance, (0, 1), has_aux=True))
    for row in GROUPS[group]:
        params, lag, expected = row["params"], np.array(row["lag"]), np.array(row["value"])
        (slopes, by_lag), value = jax.tree.map(np.asarray, program(params, lag))
        assert_within(value, expected, value_tolerance(family, params, expected), params)
        slopes["lag"] = np.diag(by_lag)
        sizes = {name: max(abs(value), 1) for name, value in params.items()} | {"lag": lag}
        for name, slope in row["grad"].items():
            tolerance = 1e-9 / sizes[name] + 1e-8 * np.abs(slope)
            assert_within(slopes[name], np.array(slope), tolerance, (name, params))
