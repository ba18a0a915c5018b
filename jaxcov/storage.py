"""Saving results in a file of arrays and JSON, which is safe to open."""

import contextlib
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from jaxcov.core.memory import require_bytes
from jaxcov.core.messages import warn
from jaxcov.core.state import Decoder, Encoder, Foreign, Stored, check_header, header
from jaxcov.inference.mle.comparison import Comparison
from jaxcov.inference.mle.fit import Fits
from jaxcov.kernels.base import Kernel
from jaxcov.processes.process import Process, spec_of, stack_shape

_MANIFEST = "manifest"
# Parsed JSON takes up to this many times the memory of its text, at four bytes a character.
_MANIFEST_GROWTH = 8
# The user's code is checked on this many models of a file, at this many sites of each.
_CHECKED_MODELS, _CHECKED_SITES = 4, 5
# The tolerance of that check allows for a file that is opened in float32.
_TOLERANCE = 1e-3
# All that the readers of zip, npy and JSON, and the constructors, raise for a damaged file.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ArithmeticError),
    *(LookupError, TypeError, AttributeError, AssertionError),
)


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Write a kernel, process, fit, batch of fits or posterior to one `.npz` file.

    A list, tuple or dict of them is saved too, with any numbers, arrays and text beside them. An
    interrupted save leaves an earlier file whole. A solver's mesh is dropped.

    Args:
        path: The file, whose name is used as it is.
        obj: What to save. Of your own classes and functions only the names and fields are saved.

    >>> import tempfile, jaxcov as jc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/kernel.npz", jc.kernels.Exponential(lengthscale=2.0))
    ...     load(f"{folder}/kernel.npz")
    Exponential(variance=1, lengthscale=2)
    """
    _check_path(path)
    _check_storable(obj)
    encoder = Encoder(opens_foreign=True)
    manifest = header() | {"object": encoder.encode(obj)}
    manifest["foreign"] = sorted({each.name for each in encoder.foreign})
    manifest["checks"] = encoder.encode(_checks(obj) if encoder.foreign else [])
    arrays: Any = {str(index): array for index, array in enumerate(encoder.arrays)}
    with _replacing(path) as file:
        np.savez(file, allow_pickle=False, **{_MANIFEST: np.array(json.dumps(manifest))}, **arrays)


def load(path: str | os.PathLike[str], like: Any = None) -> Any:
    """Read what `save` wrote. It runs no code from the file, and imports nothing that it names.

    Args:
        path: The file.
        like: Whatever holds the classes and functions of your own that the file needs: the kernel
            or process as you first built it, or a list of those classes and functions. They are
            matched by name. All parameters and data come from the file.
    """
    _check_path(path)
    supplied = Encoder(opens_foreign=True)
    supplied.encode(like)
    with open(path, "rb") as file:
        try:
            obj, checks = _read(file, os.fspath(path), supplied.foreign)
        except ValueError as error:
            raise ValueError(f"Cannot load {os.fspath(path)}: {str(error).rstrip('.')}.") from error
        except _DAMAGE as error:
            cause = f"it is cut short, damaged or not from jaxcov.save ({error!r:.100})"
            raise ValueError(f"Cannot load {os.fspath(path)}: {cause}.") from error
    if checks and not all(map(_agree, checks, _checks(obj))):
        warn(
            f"The classes or functions in like= give other values than those with which "
            f"{os.fspath(path)} was saved, so results will differ; pass the original ones.",
        )
    return obj


def _read(file: IO[bytes], path: str, foreign: list[Foreign]) -> tuple[Any, list[Any]]:
    with zipfile.ZipFile(file) as archive:
        sizes = {member.filename: _declared_bytes(archive, member) for member in archive.infolist()}
        needed = sum(sizes.values()) + _MANIFEST_GROWTH * sizes.get(f"{_MANIFEST}.npy", 0)
        require_bytes("it", needed, "open it on a larger machine")
        if f"{_MANIFEST}.npy" not in sizes:
            raise ValueError("it was not written by jaxcov.save, since it has no manifest")

        def array(name: Any) -> np.ndarray:
            with archive.open(f"{name}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        manifest = json.loads(array(_MANIFEST).item())
        check_header(manifest, path)
        if lacking := sorted(set(manifest["foreign"]) - {each.name for each in foreign}):
            raise ValueError(
                f"it needs your own {', '.join(map(repr, lacking)):.200}; pass like= the kernel or "
                "process that holds them, or a list of those classes and functions"
            )
        decoder = Decoder([array(index) for index in range(len(sizes) - 1)], foreign)
    return decoder.decode(manifest["object"]), decoder.decode(manifest["checks"])


def _declared_bytes(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """The size of an array according to its header, which is all that this reads."""
    if not member.filename.endswith(".npy"):
        raise ValueError(f"it was not written by jaxcov.save, since it holds {member.filename!r}")
    with archive.open(member) as stream:
        is_first_version = np.lib.format.read_magic(stream) == (1, 0)
        npy = np.lib.format
        reader = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = reader(stream)
    return abs(math.prod(shape)) * dtype.itemsize


@contextlib.contextmanager
def _replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of `path` only once it is whole and on the disk."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"path {os.fspath(path)} is in no existing folder; create that.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise ValueError(f"path {os.fspath(path)} is not a regular file; name one.")
    partial = os.path.join(folder, f".jaxcov-{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            if os.path.exists(target):
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(partial)


def _check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, and comes first; got {path!r:.80}.")


def _members(obj: Any) -> Iterator[Any]:
    """What some nested lists, tuples and dicts hold."""
    if isinstance(obj, list | tuple | Mapping):
        for member in obj.values() if isinstance(obj, Mapping) else obj:
            yield from _members(member)
    else:
        yield obj


def _check_storable(obj: Any) -> None:
    for member in _members(obj):
        is_plain = member is None or isinstance(member, str | int | float | complex)
        is_array = hasattr(member, "__array_namespace__") and member.dtype != object
        if not (is_plain or is_array or isinstance(member, Stored | Fits | Comparison)):
            raise TypeError(
                f"obj must be a kernel, process, fit, batch of fits or posterior, or a list or "
                f"dict of those and of arrays, got {type(member).__name__}; save what it was made "
                "from."
            )


def _checks(obj: Any) -> list[Any]:
    """Some values of the covariances and means in `obj`, which depend on the user's code."""
    models: list[Any] = []
    for member in _members(obj):
        results = member.fits.values() if isinstance(member, Comparison) else [member]
        models += [
            getattr(x, "model", x) for x in (member[:1] if isinstance(member, Fits) else results)
        ]
    models = [model for model in models if isinstance(model, Process | Kernel)]
    return [_values_of(model) for model in models[:_CHECKED_MODELS]]


def _values_of(model: Process | Kernel) -> list[np.ndarray]:
    if isinstance(model, Kernel):
        # Only a process knows its sites, so the first dimension that the kernel accepts is taken.
        for dim in (model.default_dim or 1, 2, 3):
            with contextlib.suppress(Exception):
                points = np.linspace(0.1, 0.9, _CHECKED_SITES * dim).reshape(-1, dim)
                return [np.asarray(model(points))]
        return []
    spec = spec_of(model)
    if stack_shape(spec):
        return []
    sites: Any = np.asarray(spec.sites.points)[:: len(spec.sites.points) // _CHECKED_SITES + 1]
    means = [spec.mean_function(sites + spec.sites.origin)] if spec.mean_function else []
    return [np.asarray(values) for values in (spec.kernel(sites), *means)]


def _agree(saved: list[np.ndarray], found: list[np.ndarray]) -> bool:
    return len(saved) == len(found) and all(
        one.shape == other.shape
        and np.allclose(
            one, other, 0, _TOLERANCE * np.nan_to_num(np.abs(one)).max(), equal_nan=True
        )
        for one, other in zip(saved, found, strict=True)
    )
