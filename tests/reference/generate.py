"""Write the high-precision tables in this folder, and `gstools.json`. See README.md.

Each value is computed at 60 digits from the function's definition, without jaxcov, and each
derivative by a central difference at that precision. The arguments come from one stream of random
numbers, so any change to a draw changes every later row.
"""

import argparse
import itertools
import json
import random
from functools import partial
from pathlib import Path

import flint
import gstools
import mpmath as mp
import numpy as np
from flint import acb, arb

FOLDER = Path(__file__).parent
SEED = 1
mp.mp.dps = 60
# A central difference with this step errs by about 1e-30, and leaves 30 digits in a second one.
STEP = mp.mpf(10) ** -15


def derivative(function, arguments, name):
    """The partial derivative of `function(**arguments)` in one of them."""
    x = arguments[name]
    step = STEP * abs(x or 1)
    above, below = (function(**arguments | {name: x + sign * step}) for sign in (1, -1))
    return (above - below) / (2 * step)


def to_ball(x):
    """An mpmath number as an Arb ball of radius zero."""
    mantissa, exponent = abs(mp.mpf(x)).man_exp
    return arb(int(mp.sign(x)) * int(mantissa)) * arb(2) ** int(exponent)


def midpoint(ball):
    return mp.mpf(ball.mid().str(70, radius=False))


def bessel(kind, nu, x):
    """A Bessel function by Arb, at a precision at which its error bound certifies 57 digits."""
    for bits in (400, 1600, 6400, 25600):
        with flint.ctx.workprec(bits):
            ball = kind(to_ball(x), to_ball(nu))
            if ball.is_finite() and ball.rel_accuracy_bits() > 190:
                return midpoint(ball)
    raise ArithmeticError(f"No certified value at nu={nu}, x={x}.")


kv, jv = partial(bessel, arb.bessel_k), partial(bessel, arb.bessel_j)


def mittag_leffler(alpha, beta, x):
    """`E(x)` for `x < 0`, by Talbot's inversion of its Laplace transform."""
    return mp.invertlaplace(
        lambda s: s ** (alpha - beta) / (s**alpha - x), 1, method="talbot", degree=90
    )


def matern(lag, nu):
    x = mp.sqrt(2 * nu) * lag
    return 2 ** (1 - nu) / mp.gamma(nu) * x**nu * kv(nu, x)


def whittle_matern(lag, nu, alpha, dim):
    """The Mellin-Barnes integral for the spectrum `(1 + w^(2 alpha) / (2 nu))^-power`.

    It is the trapezoid rule on the line `Re s = -1/4`. The poles are 1/4 away, so a step of 1/32
    errs by about `exp(-16 pi)`, or 1e-22. The sum ends when the terms have fallen by `exp(-125)`.
    """
    with flint.ctx.workprec(260):
        lag, nu, alpha, half = to_ball(lag), to_ball(nu), to_ball(alpha), arb(dim) / 2
        power, x = (nu + half) / alpha, lag * (2 * nu) ** (1 / (2 * alpha))
        step, total, largest = arb(1) / 32, arb(0), -np.inf
        for node in itertools.count():
            s = acb(-0.25, step * node)
            gammas = s.lgamma() + (power - s).lgamma() + (half - alpha * s).lgamma()
            log_term = gammas - (alpha * s).lgamma() + 2 * alpha * s * (x / 2).log()
            total += log_term.exp().real / (1 if node else 2)
            largest = max(largest, float(log_term.real))
            if float(log_term.real) < largest - 125:
                break
        at_zero = (nu / alpha).gamma() * (half / alpha).gamma() / (2**dim * alpha * half.gamma())
        return midpoint(total * step / arb.pi() / x**dim / at_zero)


def spartan(lag, rigidity, dim):
    """The closed forms, from the partial fractions of `1 / (1 + rigidity w^2 + w^4)`."""
    # The two roots meet at rigidity 2. A tiny offset parts them, and extra digits pay for it.
    with mp.workdps(110):
        root = mp.sqrt(mp.mpc((rigidity + mp.mpf(10) ** -70) ** 2 - 4))
        a, b = mp.sqrt((rigidity - root) / 2), mp.sqrt((rigidity + root) / 2)
        if dim == 1:
            return mp.re((mp.exp(-a * lag) / a - mp.exp(-b * lag) / b) / (1 / a - 1 / b))
        if dim == 2:
            difference = mp.besselk(0, a * lag) - mp.besselk(0, b * lag)
            return mp.re(difference / (mp.log(b) - mp.log(a)))
        return mp.re((mp.exp(-a * lag) - mp.exp(-b * lag)) / (lag * (b - a)))


def spartan_with_cutoff(lag, rigidity, cutoff, dim):
    """Gauss-Legendre quadrature of the spectrum at 40 digits, in panels shorter than a period."""
    wave = {1: mp.cos, 2: mp.j0, 3: mp.sinc}[dim]

    def density(w):
        return w ** (dim - 1) / (1 + rigidity * w**2 + w**4)

    with mp.workdps(40):
        edges = mp.linspace(0, cutoff, 6 + int(cutoff * (lag + 3) / 2))
        integral = partial(mp.quad, method="gauss-legendre")
        return integral(lambda w: density(w) * wave(w * lag), edges) / integral(density, edges)


def bessel_lommel(lag, rigidity, cutoff, dim):
    """Each power in the spectrum `1 + rigidity w^2 + w^4` transforms to a 1F2 function."""
    half, argument = mp.mpf(dim) / 2, -((cutoff * lag) ** 2) / 4
    coefficients = (mp.mpf(1), rigidity * cutoff**2, cutoff**4)
    weights = [c / (dim + 2 * k) for k, c in enumerate(coefficients)]
    terms = (w * mp.hyp1f2(half + k, half, half + k + 1, argument) for k, w in enumerate(weights))
    return sum(terms) / sum(weights)


def shkarofsky(lag, nu, core):
    return matern(mp.hypot(lag, core), nu) / matern(core, nu)


def mittag_leffler_kernel(lag, alpha, beta, power):
    return mp.gamma(beta) * mittag_leffler(alpha, beta, -(lag**power))


def fractional_noise(lag, hurst):
    return (abs(lag + 1) ** (2 * hurst) + abs(lag - 1) ** (2 * hurst) - 2 * lag ** (2 * hurst)) / 2


def precise(arguments):
    return {name: x if name == "dim" else mp.mpf(x) for name, x in arguments.items()}


def csv_line(*values):
    return ",".join(repr(float(value)) for value in values)


def bessel_k_line(nu, x):
    nu, x = mp.mpf(nu), mp.mpf(x)
    below, value, above = (mp.log(kv(nu + shift, x)) for shift in (-STEP, 0, STEP))
    d_x = nu / x - kv(nu + 1, x) / kv(nu, x)  # DLMF 10.29.2
    d_nu, d2_nu = (above - below) / (2 * STEP), (above - 2 * value + below) / STEP**2
    return csv_line(nu, x, value, d_nu, d_x, d2_nu)


def line_with_derivatives(function, names, **arguments):
    at = precise(arguments)
    return csv_line(*at.values(), function(**at), *(derivative(function, at, n) for n in names))


def kernel_line(kernel, function, params, lags):
    points = [precise(params | {"lag": lag}) for lag in lags]
    names = [name for name in points[0] if name != "dim"]
    value = [float(function(**at)) for at in points]
    grad = {name: [float(derivative(function, at, name)) for at in points] for name in names}
    return json.dumps(
        {"kernel": kernel, "params": params, "lag": lags, "value": value, "grad": grad}
    )


def six_digits(x):
    return float(f"{x:.6g}")


class Draws(random.Random):
    """Arguments over their whole ranges, and often at or beside the values that are hardest."""

    def one_of(self, *options):
        return self.choice(options)

    def linear(self, low, high):
        return six_digits(self.uniform(low, high))

    def log(self, low, high):
        return six_digits(low * (high / low) ** self.random())

    def beside(self, centre, nearest, farthest):
        return centre + self.one_of(-1, 1) * self.log(nearest, farthest)

    def order(self, low, high):
        n = self.randint(1, 6)
        spread = self.log(low, high), self.log(0.2, 5), self.log(0.2, 5)
        return self.one_of(*spread, float(n), n - 0.5, self.beside(n, 1e-10, 1e-3))

    def rigidity(self):
        oscillating = [self.linear(-1.99, 2) for _ in range(2)]
        return self.one_of(*oscillating, 2.0, self.beside(2, 1e-9, 1e-2), self.log(2, 1e6))

    def alpha(self):
        spread = [self.linear(0.2, 1) for _ in range(3)]
        return self.one_of(*spread, 1 - self.log(1e-5, 1e-2), 1.0, 0.5)


def bessel_k_rows(draw):
    yield lambda: "nu,x,log_kv,d_nu,d_x,d2_nu"
    for _ in range(1500):
        nu = draw.choice([draw.order(1e-3, 1e3)] * 19 + [0.0])
        yield partial(bessel_k_line, nu, draw.one_of(draw.log(1e-12, 1e4), draw.log(0.01, 50)))


def bessel_j_rows(draw):
    yield lambda: "nu,x,jv,d_x"
    for _ in range(500):
        nu = draw.one_of(draw.randint(-1, 24) / 2, draw.linear(0, 12))
        x = draw.one_of(draw.log(1e-6, 1e4), draw.linear(0.1, 60))
        yield partial(line_with_derivatives, jv, ["x"], nu=nu, x=x)


def mittag_leffler_rows(draw):
    yield lambda: "alpha,beta,x,value,d_alpha,d_beta,d_x"
    for _ in range(300):
        spread = [draw.linear(0.05, 1) for _ in range(2)]
        alpha = draw.one_of(*spread, 1.0, 0.5, 1 - draw.log(1e-6, 1e-2))
        beta = draw.one_of(1.0, alpha, six_digits(alpha + draw.log(0.01, 10)))
        arguments = {"alpha": alpha, "beta": beta, "x": -draw.log(1e-6, 1e5)}
        yield partial(line_with_derivatives, mittag_leffler, list(arguments), **arguments)


def kernel_rows(draw):
    def row(kernel, function, span, **params):
        """Three lags from the whole span, and three near the lengthscale."""
        lags = sorted(draw.log(*ends) for ends in [span] * 3 + [(0.05, 6)] * 3)
        return partial(kernel_line, kernel, function, params, lags)

    for _ in range(30):
        yield row("Matern", matern, (1e-8, 60), nu=draw.order(0.05, 300))
    for _ in range(36):
        params = {"nu": draw.order(0.1, 12), "alpha": draw.alpha(), "dim": draw.randint(1, 3)}
        yield row("GeneralizedWhittleMatern", whittle_matern, (1e-6, 1e4), **params)
    for _ in range(36):
        yield row("Spartan", spartan, (1e-7, 60), rigidity=draw.rigidity(), dim=draw.randint(1, 3))
    for _ in range(6):
        params = {"rigidity": draw.linear(-1.5, 6), "cutoff": draw.log(0.5, 8)}
        yield row("Spartan", spartan_with_cutoff, (1e-3, 12), **params, dim=draw.randint(1, 3))
    for _ in range(24):
        params = {"rigidity": draw.linear(-1.99, 20), "cutoff": draw.log(0.2, 10)}
        dim = draw.one_of(2, 2, 3, 3, 4, 5, 8)
        yield row("BesselLommel", bessel_lommel, (1e-7, 300), **params, dim=dim)
    for _ in range(10):
        params = {"nu": draw.order(0.1, 10), "core": draw.log(1e-3, 3)}
        yield row("Shkarofsky", shkarofsky, (1e-6, 30), **params)
    for _ in range(16):
        alpha = draw.alpha()
        beta = draw.one_of(1.0, six_digits(alpha + draw.log(0.01, 8)))
        params = {"alpha": alpha, "beta": beta, "power": draw.one_of(draw.linear(0.2, 2), 1.0, 2.0)}
        yield row("MittagLeffler", mittag_leffler_kernel, (1e-6, 1e3), **params)
    for _ in range(8):
        hurst = draw.linear(0.02, 0.98)
        yield row("FractionalGaussianNoise", fractional_noise, (1e-2, 1e8), hurst=hurst)


def gstools_rows():
    """The covariances of the models in the manual's table of conversions from GSTools."""
    parameters = {"var": 0.7, "len_scale": 1.9, "nu": 1.3, "alpha": 1.4, "anis": 0.4, "angles": 0.6}
    lags, covariance = [[0.3, 0.1], [-1.0, 0.8], [0.5, 2.5]], {}
    for model, *options in [
        ("Exponential",),
        ("Spherical",),
        ("Gaussian",),
        ("Matern", "nu"),
        ("Stable", "alpha"),
        ("Rational", "alpha"),
        ("Exponential", "anis", "angles"),
    ]:
        given = {name: parameters[name] for name in ("var", "len_scale", *options)}
        values = getattr(gstools, model)(dim=2, **given).cov_spatial(np.transpose(lags))
        covariance[f"{model}({', '.join(options)})"] = values.tolist()
    software = f"GSTools {gstools.__version__}, cov_spatial with dim=2"
    table = {"software": software, "parameters": parameters, "lags": lags, "covariance": covariance}
    return [partial(str, line) for line in json.dumps(table, indent=1).splitlines()]


def tables():
    """For each file, a function for each line. Drawing arguments is quick; calling one is slow."""
    draw = Draws(SEED)
    return {
        "bessel_k.csv": list(bessel_k_rows(draw)),
        "bessel_j.csv": list(bessel_j_rows(draw)),
        "mittag_leffler.csv": list(mittag_leffler_rows(draw)),
        "kernels.jsonl": list(kernel_rows(draw)),
        "gstools.json": gstools_rows(),
    }


def check(name, rows, stride):
    """Whether every `stride`-th line of a file is reproduced, character for character."""
    lines = list(enumerate(zip(rows, (FOLDER / name).read_text().splitlines(), strict=True), 1))
    different = [number for number, (row, line) in lines[::stride] if row() != line]
    print(f"{name}: {len(lines[::stride])} lines checked; those that differ: {different or 'none'}")
    return not different


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", type=int, metavar="N", help="only compare every N-th line")
    stride = parser.parse_args().check
    if stride is not None:
        results = [check(name, rows, stride) for name, rows in tables().items()]
        raise SystemExit(not all(results))
    for name, rows in tables().items():
        (FOLDER / name).write_text("".join(row() + "\n" for row in rows))
