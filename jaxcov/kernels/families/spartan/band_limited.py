"""The fast path of band-limited correlations, which oscillate at all lags.

In `z = cutoff * r`, a table holds the correlation itself over its first few periods. Beyond them
the correlation is a cosine and a sine with slowly varying amplitudes, and tables hold those.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxcov.numerics.elementary import cos_sin, fast_log
from jaxcov.numerics.table import evaluator
from jaxcov.special.radial_wave import half_integer_power

# Below zero the tables' variable is -span (z / start)^2, whose panels each cover less than a
# period. A table ends at the logarithm of the largest float, so the span depends on the precision.
_NEAR_SPAN = {32: 88.0, 64: 250.0}
# Above zero it is log (z / start)^2, and by here the amplitudes have long reached their limits.
_FAR_LIMIT = 60.0


def band_limited_profile(
    near: Callable[[PyTree, Array], tuple[Array, Array]],
    envelope: Callable[[PyTree, Array], Array],
    parameters: PyTree,
    dim: int,
    start: float,
    size: int,
    dtype: jnp.dtype,
) -> Callable[[Array], tuple[Array, Array]]:
    """Map `z^2` to the correlation and to one minus it, set up for about `size` evaluations.

    Args:
        near: Gives the correlation and `(1 - correlation) / z^2` for `0 < z < start`.
        envelope: Gives, for `z >= start`, the complex `A(z)` for which the correlation is
            `Re[exp(i z) A(z)] (start / z)^((dim + 1) / 2)`.
        parameters: The first argument of both, which must not close over traced values.
    """

    span = _NEAR_SPAN[jnp.finfo(dtype).bits]
    limits = (-span, _FAR_LIMIT)

    def both(parameters: PyTree, u: Array) -> tuple[Array, Array]:
        inside = u < 0
        value, drop = near(parameters, start * jnp.sqrt(jnp.where(inside, -u, 1) / span))
        amplitude = envelope(parameters, start * jnp.exp(jnp.where(inside, 0, u) / 2))
        return jnp.where(inside, value, amplitude.real), jnp.where(inside, drop, amplitude.imag)

    first = evaluator(lambda p, u: both(p, u)[0], parameters, size, dtype, limits)
    second = evaluator(lambda p, u: both(p, u)[1], parameters, size, dtype, limits)

    def profile(square: Array) -> tuple[Array, Array]:
        ratio = square * (1 / start**2)
        inside = ratio < 1
        outer = jnp.where(inside, 1, ratio)
        # The offset keeps u negative where the square underflows.
        u = jnp.where(inside, -span * ratio - jnp.finfo(dtype).eps ** 2, fast_log(outer))
        root = jnp.sqrt(outer)
        cos, sin = cos_sin(start * root)
        a, b = first(u), second(u)
        far = (a * cos - b * sin) * half_integer_power(1 / root, dim + 1)
        return jnp.where(inside, a, far), jnp.where(inside, b * square, 1 - far)

    return profile
