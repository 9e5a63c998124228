"""A mode in which every primitive checks its operands first: their shapes, their bounds, and that none overlap.

A table is plain addresses, so a slip would otherwise write past a block, or race with another thread. The tests run
in this mode. It about doubles the time in Python, and `TLRDASK_CHECK_BLOCKS=1` turns it on.
"""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from tlrdask.backends import get_backend

IS_ON = os.environ.get("TLRDASK_CHECK_BLOCKS") == "1"

_FAULTS = (
    "the shapes do not fit",
    "an operand leaves the memory that it owns",
    "an output overlaps another or an input",
)


def check(name: str, out: Any, shape: tuple[Any, Any], inputs: list[Any], depths: tuple[Any, Any] = (1, 1)) -> None:
    """``shape`` is that of the result, which ``out`` must have room for. A product sums over ``depths``."""
    fields = np.empty((2 + len(inputs), 4, *(getattr(out.address, "shape", ()) or (1,))), np.int64)
    sizes = fields[-1]
    sizes[0], sizes[1], sizes[2], sizes[3] = *shape, *depths
    owned: list[int] = []
    forms: list[int] = []
    for own, blocks in zip(fields, (out, *inputs), strict=False):
        own[0], own[1], own[2], own[3] = blocks.address, blocks.rows, blocks.columns, blocks.step
        _add_extents(blocks.owner, blocks.backend, owned)
        forms += blocks.itemsize, blocks.transposed, len(owned)
    host: Any = get_backend("cpu")
    fault = host.find_fault(fields.reshape(len(fields), 4, -1), np.array(forms), np.array(owned, np.int64))
    if fault >= 0:
        raise AssertionError(f"{name}: {_FAULTS[fault]}")


def _add_extents(owner: Any, backend: Any, owned: list[int]) -> None:
    """Where each of an owner's arrays starts and ends."""
    if type(owner) is np.ndarray and owner.dtype.hasobject:
        owner = owner.ravel().tolist()
    if isinstance(owner, list | tuple | dict):
        items = owner.values() if isinstance(owner, dict) else owner
        for item in {id(item): item for item in items}.values():
            _add_extents(item, backend, owned)
    elif hasattr(owner, "owner"):
        _add_extents(owner.owner, backend, owned)
    elif hasattr(owner, "arrays"):
        _add_extents(list(owner.arrays()), backend, owned)
    elif owner is not None and (type(owner) is np.ndarray) == (backend.device == "cpu"):
        start = backend.address(owner)
        owned += start, start + owner.nbytes
