"""The adapters' entry points, which import no host until they are called."""

import importlib
from collections.abc import Iterable, Mapping
from typing import Any

from jaxcov.interop.pairs import check_real_scalar
from jaxcov.kernels.base import Kernel


def to_tinygp(kernel: Kernel) -> Any:
    """`kernel` as a `tinygp.kernels.Kernel`, a pytree that holds it as `.kernel`.

    As with tinygp's own kernels, build it inside the loss from the parameters being trained.

    >>> from jaxcov.kernels import Exponential
    >>> to_tinygp(Exponential(variance=2.0))([0.0, 1.0]).tolist()  # tinygp's k(X) is the diagonal.
    [2.0, 2.0]
    """
    return _adapter("tinygp", "tinygp").TinygpKernel(check_real_scalar(kernel, "tinygp"))


def to_gpjax(kernel: Kernel, fixed: Iterable[str] | str = (), active_dims: Any = None) -> Any:
    """`kernel` as a GPJax kernel, whose optimisers then keep every parameter in its range.

    After training, `.kernel` of the adapter is the jaxcov kernel at the estimates.

    Args:
        kernel: The kernel, with the values to start from. One that starts on a closed limit of
            its range, such as `alpha=1`, stays there, with a warning.
        fixed: The names of parameters that keep their values.
        active_dims: The columns of the inputs that it acts on, as in GPJax.
    """
    adapter = _adapter("gpjax", "gpjax")
    return adapter.GPJaxKernel(check_real_scalar(kernel, "GPJax"), fixed, active_dims)


def to_sklearn(
    kernel: Kernel,
    fixed: Iterable[str] | str = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
) -> Any:
    """`kernel` as a scikit-learn kernel with exact gradients, computed in float64.

    After fitting, `regressor.kernel_.kernel` is the jaxcov kernel at the estimates. `theta` holds
    the logarithm of each positive parameter, and the `arcsinh` of any that may be zero or negative.

    Args:
        kernel: The kernel, with the values to start from.
        fixed: The names of parameters that keep their values.
        bounds: `(lower, upper)` by name. Otherwise a parameter keeps to its range and to
            scikit-learn's usual 1e-5 to 1e5, widened to a thousandfold round its start.

    >>> from jaxcov.kernels import Matern
    >>> adapter = to_sklearn(Matern(nu=1.0), fixed="variance")
    >>> [h.name for h in adapter.hyperparameters if not h.fixed]
    ['lengthscale', 'nu']
    """
    adapter = _adapter("sklearn", "scikit-learn")
    return adapter.SklearnKernel.of(check_real_scalar(kernel, "scikit-learn"), fixed, bounds)


def _adapter(host: str, package: str) -> Any:
    try:
        importlib.import_module(host)
    except ImportError as error:
        raise ImportError(
            f"to_{host} needs {package}, which cannot be imported; install it with: "
            f"pip install {package}"
        ) from error
    return importlib.import_module(f"jaxcov.interop.{host}_kernel")
