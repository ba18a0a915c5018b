"""The largest errors in float64 of the Matérn families and the special functions.

It prints the tables of docs/numerics-matern.md and docs/numerics-special.md. The reference values
are those in tests/reference and the tests' mpmath formulas, so it needs the extra `test-core`.

python -m benchmarks.accuracy [--boost PATH]
"""

import argparse
import csv
import itertools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import scipy.special

from jaxcov import kernels, special
from tests.kernels import test_matern, test_whittle_matern

REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
# An argument with this many entries goes through a table, in every function that has one.
TABULATED = 4096
BOOST_HELP = """a CSV file with the columns nu, x and value, holding the test values of J from
Boost.Math, which are not shipped"""


def largest(errors):
    """The largest magnitude, rounded up to one digit so that it is a bound."""
    error = np.max(np.abs(errors))
    unit = 10.0 ** math.floor(math.log10(error))
    return f"{math.ceil(error / unit) * unit:.0e}".replace("e-0", "e-")


def reference(name):
    return np.loadtxt(REFERENCE / name, delimiter=",", skiprows=1).T


@jax.jit
def tabulated(kernel, lags):
    many = jnp.resize(lags, TABULATED)
    return jnp.stack([kernel.covariance(many), kernel.variogram(many)])[:, : len(lags)]


def kernel_errors(cases):
    """Each case is a kernel, its lags, and the true correlation and its complement there."""
    found = np.hstack([tabulated(kernel, lags) for kernel, lags, _ in cases])
    exact = np.hstack([values for *_, values in cases])
    # Smaller correlations are close to underflow, where a relative error means nothing.
    held = exact[0] > 1e-280
    error = found - exact
    return largest(error[0]), largest(error[0, held] / exact[0, held]), largest(error[1] / exact[1])


def matern_case(nu):
    lags, values = np.r_[np.geomspace(1e-13, 1e-2, 6), np.geomspace(0.05, 1e3, 18)], []
    for lag in lags:
        with test_matern.digits(lag):
            correlation = test_matern.exact(nu, lag)
            values.append((float(correlation), float(1 - correlation)))
    return kernels.Matern(nu=nu), lags, np.transpose(values)


def tail(nu, alpha, dim, lag):
    """The correlation by its series at large lags (Lim & Teo 2009, eq. 17); NaN short of those."""
    with mp.workdps(40):
        nu, alpha, half = mp.mpf(nu), mp.mpf(alpha), mp.mpf(dim) / 2
        q = (2 * nu) ** (1 / alpha) * mp.mpf(lag) ** 2 / 4
        # A term vanishes if alpha j is whole. It is not at j = 29, so that one bounds the error.
        terms = [
            (-1) ** j
            * mp.gammaprod([half + alpha * j, (nu + half) / alpha + j], [j + 1, -alpha * j])
            / q ** (half + alpha * j)
            for j in range(1, 30)
        ]
        scale = alpha * mp.gammaprod([half], [half / alpha, nu / alpha])
        return float(scale * sum(terms)) if abs(terms[-1] / sum(terms)) < 1e-18 else math.nan


def whittle_matern_case(nu, alpha, dim):
    # The correlation's own scale shrinks with the dimension.
    lags = np.geomspace(1e-3, 1e4, 29) * dim ** (-0.5 / alpha)
    values = test_whittle_matern.exact(nu, alpha, dim, lags)
    # That integral has an absolute error of 1e-26, so the series takes over far down the tail.
    far = values[0] < 1e-14
    values[0, far] = [tail(nu, alpha, dim, lag) for lag in lags[far]]
    known = np.isfinite(values[0])
    kernel = kernels.GeneralizedWhittleMatern(nu=nu, alpha=alpha, dim=dim)
    # Repeating the known lags keeps the shape, and so the compiled program.
    kept = np.resize(np.flatnonzero(known), len(lags))
    return kernel, lags[kept], values[:, kept]


def kernel_rows():
    yield "Kernel", "`ρ`, absolute", "`ρ`, relative", "`1 - ρ`, relative"  # noqa: RUF001
    orders = (0.05, 0.2, 0.4999, 0.5, 1 + 1e-9, 1.5, 2.3, 4.7, 13.6, 50.2, 200.5, 999.9)
    yield "`Matern`", *kernel_errors([matern_case(nu) for nu in orders])
    for dim in (1, 2, 5, 8, 12):
        shapes = itertools.product((0.05, 1.3, 1000.0), (0.1, 0.6, 0.99))
        cases = [whittle_matern_case(nu, alpha, dim) for nu, alpha in shapes]
        yield f"`GeneralizedWhittleMatern`, `dim={dim}`", *kernel_errors(cases)


def bessel_k_row():
    nu, x, value, *_ = reference("bessel_k.csv")
    error = largest((special.log_kv(nu, x) - value) / np.maximum(abs(value), 1))
    source = f"The {len(x)} values in `tests/reference/bessel_k.csv`"
    return "`log_kv`", source, f"{error}, relative where the value exceeds 1"


def bessel_j_rows(boost):
    # J has zeros, beside which only an error relative to its envelope can be small.
    measure = "of `abs(J) + min(x, 1) abs(J')`"

    def error(nu, x, value, slope):
        return largest((special.jv(nu, x) - value) / (abs(value) + np.minimum(x, 1) * abs(slope)))

    table = reference("bessel_j.csv")
    source = f"The {table.shape[1]} values in `tests/reference/bessel_j.csv`"
    yield "`jv`", source, f"{error(*table)} {measure}"

    rng = np.random.default_rng(0)
    nu = np.geomspace(7, 1000, 100)
    x = nu * rng.uniform(0.8, 1.2, len(nu))
    exact = [[float(mp.besselj(v, z, k)) for v, z in zip(nu, x, strict=True)] for k in (0, 1)]
    source = f"mpmath at {len(nu)} orders from 7 to 1000, with `x` within 20% of the order"
    yield "`jv`", source, f"{error(nu, x, *np.array(exact))} of the same"

    if boost:
        rows = csv.DictReader(boost.read_text().splitlines())
        table = np.transpose([[float(row[k]) for k in ("nu", "x", "value")] for row in rows])
        nu, x, value = table[:, abs(table[2]) >= np.finfo(float).tiny]
        source = f"The {len(x)} of Boost.Math's {table.shape[1]} test values that do not underflow,"
        source += f" with orders up to {nu.max():.0f} and `x` up to {x.max():,.0f}"
        yield "`jv`", source, f"{largest(special.jv(nu, x) / value - 1)}, relative"


def mittag_leffler_row():
    table = reference("mittag_leffler.csv")
    # The rest are far down an exponential tail.
    alpha, beta, x, value, *_ = table[:, table[3] > 1e-30]
    direct = special.mittag_leffler(alpha, beta, x)
    many = jax.jit(special.mittag_leffler)
    looked_up = [
        many(a, b, np.full(TABULATED, z))[0] for a, b, z in zip(alpha, beta, x, strict=True)
    ]
    errors = [largest(np.array(found) / value - 1) for found in (direct, looked_up)]
    source = f"The {len(x)} values above 1e-30 in `tests/reference/mittag_leffler.csv`"
    return (
        "`mittag_leffler`",
        source,
        "{} directly and {} through the table, relative".format(*errors),
    )


def hankel_row():
    k, errors = np.r_[0, np.geomspace(1e-15, 1e8, 120)], []
    for dim in (1, 2, 3, 10):
        half = (dim + 1) / 2
        rational = 2**dim * np.pi ** (half - 1) * scipy.special.gamma(half)
        for function, exact in (
            (lambda r: jnp.exp(-r), rational / (1 + k**2) ** half),
            (lambda r: jnp.exp(-r * r / 2), (2 * np.pi) ** (dim / 2) * np.exp(-(k**2) / 2)),
            (lambda r, half=half: (1 + r * r) ** -half, (2 * np.pi) ** dim / rational * np.exp(-k)),
        ):
            transform = jax.jit(special.radial_fourier_transform, static_argnums=(0, 2))
            errors.append((transform(function, k, dim) - exact) / exact[0])
    source = "Closed forms for exponential, Gaussian and power-law functions"
    source += " in 1, 2, 3 and 10 dimensions, at wavenumbers from 0 to 1e8"
    return "`radial_fourier_transform`", source, f"{largest(np.array(errors))} of the peak"


def function_rows(boost):
    yield "Function", "Compared with", "Error"
    yield bessel_k_row()
    yield from bessel_j_rows(boost)
    yield mittag_leffler_row()
    yield hankel_row()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boost", type=Path, metavar="PATH", help=BOOST_HELP)
    boost = parser.parse_args().boost
    jax.config.update("jax_enable_x64", True)
    for rows in (kernel_rows(), function_rows(boost)):
        for number, row in enumerate(rows):
            print("|", " | ".join(row), "|", flush=True)
            if number == 0:
                print("|---" * len(row) + "|")
        print()


if __name__ == "__main__":
    main()
