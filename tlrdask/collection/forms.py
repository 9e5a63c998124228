"""What a few entries tell when a matrix is made: whether it is complex, and then whether Hermitian or symmetric."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np

from tlrdask.backends import Array, Backend, Device, backend_of, get_backend, to_host
from tlrdask.compress.general import Entries
from tlrdask.tiles.form import Form

_FORM_SAMPLE = 32


def looks_complex(function: Callable[[Array, Array], Array], x: Array, y: Array) -> bool:
    """A function may work only on the workers, or only when its matrix is computed. It is then taken to be real."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return bool(np.iscomplexobj(function(x, y)))
    except Exception:
        return False


def is_complex(entries: Entries, device: Device, n: int, row: int = 0) -> bool:
    """By the type of one entry, in that row and the last column."""

    def look() -> bool:
        return bool(entries(get_backend(device), np.array([row]), np.array([n - 1])).dtype.kind == "c")

    # There may be no GPU where the graph is built.
    return look() if device == "cpu" else dask.delayed(look)().compute()


def symmetric_form(entries: Entries, backend: Backend, n: int, points: np.ndarray | None) -> Form:
    """Hermitian or flipped, whichever a sample of a complex matrix is closer to. Construction checks the rest."""
    distances = np.arange(n) if points is None else np.linalg.norm(points - points[0], axis=1)
    near, spread = np.argsort(distances)[:_FORM_SAMPLE], np.linspace(0, n - 1, _FORM_SAMPLE).astype(np.int64)
    indices = np.union1d(near, spread)
    imaginary = backend.to_host(entries(backend, indices, indices)).imag
    return _closer_form(imaginary, imaginary.T)


def symmetric_form_of(array: Any) -> Form:
    """Of a complex array, by all of its imaginary parts, or by those of a Dask array's first chunk."""
    if isinstance(array, da.Array):
        size = min(array.chunks[0][0], array.chunks[1][0])
        array = array[:size, :size].compute()
    # A real part that is not symmetric fails either way.
    x = backend_of(array).asarray(np.random.default_rng(0).standard_normal(len(array)))
    return _closer_form(to_host(array @ x).imag, to_host(x @ array).imag)


def _closer_form(imaginary: np.ndarray, mirrored: np.ndarray) -> Form:
    """Mirrored imaginary parts are equal in a symmetric matrix, and opposite in a Hermitian one."""
    is_flipped = np.abs(imaginary - mirrored).max() < np.abs(imaginary + mirrored).max()
    return Form(is_complex=True, is_flipped=bool(is_flipped))
