"""Warnings and errors that point at the user's code, and show their values briefly."""

import inspect
import os
import re
import warnings
from typing import Any

import jax
import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# More characters than this would bury the rest of a message.
_LONGEST = 200


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line outside jaxcov that led here, however many calls lie between."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def brief(value: Any) -> str:
    """The `repr` of a bad argument, without the middle of a long one or the inside of a tracer."""
    if isinstance(value, jax.core.Tracer):
        return f"a traced value of shape {value.shape}"
    with np.printoptions(threshold=16):
        text = re.sub(r"\n\s*", " ", repr(value))
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."
