"""Gram matrices of 2000 scattered points in the plane."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Row, check_agreement, compile_jax, in_turns
from jaxcov import kernels

SIZE = 2000
POINTS = np.random.default_rng(0).uniform(0, 10, (SIZE, 2))


def gram(kernel, points):
    return kernel(points)


def closed_form(lengthscale, points):
    square = sum((points[:, None, i] - points[None, :, i]) ** 2 for i in range(2))
    x = jnp.sqrt(3 * square) / lengthscale
    return (1 + x) * jnp.exp(-x)


def matern():
    from sklearn.gaussian_process.kernels import Matern

    ours, theirs = in_turns(
        compile_jax(gram, kernels.Matern(nu=1.3), POINTS), lambda: Matern(nu=1.3)(POINTS)
    )
    check_agreement(ours.result, theirs.result, 1e-10)
    yield Row("Matérn Gram, N = 2000", ours, "scikit-learn", theirs)

    ours, theirs = in_turns(
        compile_jax(gram, kernels.Matern(nu=1.5), POINTS),
        compile_jax(closed_form, 1.0, POINTS),
    )
    check_agreement(ours.result, theirs.result, 1e-10)
    yield Row("Matérn Gram, N = 2000", ours, "closed-form Matérn-3/2 in JAX", theirs)


def gradients():
    from sklearn.gaussian_process.kernels import Matern

    def gram_and_gradients(kernel, points, weights):
        matrix, pull_back = jax.vjp(lambda kernel: kernel(points), kernel)
        return matrix, pull_back(weights)[0]

    weights = np.random.default_rng(1).uniform(size=(SIZE, SIZE))
    ours, theirs = in_turns(
        compile_jax(gram_and_gradients, kernels.Matern(nu=1.3), POINTS, weights),
        lambda: Matern(nu=1.3)(POINTS, eval_gradient=True),
        turns=4,
    )
    # scikit-learn takes forward differences with a step of 1e-10, which leave about five digits.
    check_agreement(ours.result[1].lengthscale, np.sum(weights * theirs.result[1][..., 0]), 1e-4)
    yield Row("Matérn Gram and all gradients, N = 2000", ours, "scikit-learn, without `nu`", theirs)


def families():
    in_the_plane = [
        kernels.Exponential(),
        kernels.SquaredExponential(),
        kernels.PoweredExponential(power=1.5),
        kernels.RationalQuadratic(),
        kernels.GeneralizedCauchy(),
        kernels.Spherical(),
        kernels.Wendland(),
        kernels.Periodic(),
        kernels.GeneralizedWhittleMatern(nu=1.3, alpha=0.7, dim=2),
        kernels.Shkarofsky(nu=1.3, core=0.5),
        kernels.MittagLeffler(alpha=0.6, beta=1.4, power=1.5),
        kernels.Spartan(rigidity=5.0, dim=2),
        kernels.Spartan(rigidity=5.0, dim=3),
        kernels.Spartan(rigidity=-1.0, dim=2),
        kernels.Spartan(rigidity=-1.0, dim=3),
        kernels.Spartan(rigidity=1.0, dim=2, cutoff=3.0),
        kernels.BesselLommel(rigidity=1.0, cutoff=3.0, dim=2),
    ]
    on_a_line = [
        kernels.Spartan(rigidity=5.0, dim=1),
        kernels.FractionalGaussianNoise(hurst=0.75),
        kernels.SuperdiffusiveMatern(nu=1.3, beta=0.2),
        kernels.SubdiffusiveMatern(nu=1.3),
        kernels.OscillatoryMatern(nu=1.3, spin=2.0),
    ]
    for points, group in ((POINTS, in_the_plane), (POINTS[:, :1], on_a_line)):
        reference = compile_jax(gram, kernels.Matern(nu=1.3), points)
        for kernel in group:
            name = repr(kernel).replace("variance=1, ", "").replace("lengthscale=1, ", "")
            name = name.replace("lengthscale=1", "")
            ours, theirs = in_turns(compile_jax(gram, kernel, points), reference)
            yield Row(f"`{name}`", ours, "our `Matern`", theirs)


CASES = [matern, gradients, families]
