"""Drawing fields on grids by FFT."""

from jaxcov.simulate.convolution import greens_function, greens_function_error
from jaxcov.simulate.embedding import colour, embedding_shape
from jaxcov.simulate.exact import circulant
from jaxcov.simulate.periodic import spectral

__all__ = [
    "circulant",
    "colour",
    "embedding_shape",
    "greens_function",
    "greens_function_error",
    "spectral",
]
