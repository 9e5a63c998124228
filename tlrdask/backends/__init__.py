"""The primitives on NumPy and on CuPy, and the choice between them."""

from __future__ import annotations

from typing import Any

import numpy as np

from tlrdask.backends.interface import Array, Backend, Device, on_device

__all__ = ["Array", "Backend", "Device", "backend_of", "get_backend", "on_device", "refuse_masked", "to_host"]


def refuse_masked(name: str, values: Any) -> None:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values; remove or fill them first")


def get_backend(device: Device) -> Backend:
    # Imported late: a client needs neither a GPU nor compiled kernels to build a graph.
    if device == "cuda":
        from tlrdask.backends.cuda import backend as cuda

        return cuda()
    from tlrdask.backends.cpu import BACKEND

    return BACKEND


def backend_of(array: Array) -> Backend:
    return get_backend("cuda" if on_device(array) else "cpu")


def to_host(array: Array) -> np.ndarray:
    return backend_of(array).to_host(array) if on_device(array) else array
