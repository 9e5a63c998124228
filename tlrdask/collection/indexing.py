"""What ``A[key]`` selects, as NumPy would read the key."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

_ALLOWED = "index a matrix with integers, slices, a list or a mask, or with np.ix_(rows, columns) for a block"


@dataclass(frozen=True, eq=False)
class Selection:
    rows: np.ndarray
    columns: np.ndarray
    squeeze: tuple[int | slice, ...]
    """The index into that block which drops the axes that were given as integers."""


def select(key: Any, shape: tuple[int, int]) -> Selection:
    first, second = _pair(key)
    if np.ndim(first) == np.ndim(second) == 2 and np.shape(first)[1] == np.shape(second)[0] == 1:
        first, second = np.ravel(first), np.ravel(second)
    elif np.ndim(first) and np.ndim(second):
        raise IndexError("NumPy would pair the two lists, entry by entry; for a block, use A[np.ix_(rows, columns)]")
    rows = _positions(first, shape[0])
    columns = _positions(second, shape[1])
    squeeze = tuple(slice(None) if positions.ndim else 0 for positions in (rows, columns))
    return Selection(np.atleast_1d(rows), np.atleast_1d(columns), squeeze)


def _pair(key: Any) -> tuple[Any, Any]:
    parts = list(key) if isinstance(key, tuple) else [key]
    gap = next((at for at, part in enumerate(parts) if part is Ellipsis), len(parts))
    del parts[gap : gap + 1]
    if len(parts) > 2:
        raise IndexError(f"a matrix has 2 axes, not {len(parts)}; {_ALLOWED}")
    parts[gap:gap] = [slice(None)] * (2 - len(parts))
    return parts[0], parts[1]


def _positions(part: Any, length: int) -> np.ndarray:
    if isinstance(part, slice):
        return np.arange(*part.indices(length))
    index = np.asarray(part)
    if index.ndim == 1 and not index.size:
        return np.arange(0)
    if index.ndim > 1 or index.dtype.kind not in ("iub" if index.ndim else "iu"):
        raise IndexError(f"{_ALLOWED}, not with {part!r}")
    return np.asarray(np.arange(length)[index])
