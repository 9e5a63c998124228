"""The part of a kernel that ``k(x)`` has and ``k(x, y)`` leaves out, such as scikit-learn's ``WhiteKernel``."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from tlrdask.backends import Device

_RUN = 128


def white_variance(kernel: Callable[..., Any], points: np.ndarray, device: Device) -> float | np.ndarray:
    """What ``kernel(points)`` has more on its diagonal than ``kernel(points, points)``."""
    # Such kernels compute on the host, and one that is written for a GPU may find none where the graph is built.
    if device != "cpu" or not _takes_one_argument(kernel):
        return 0.0
    if not _difference(kernel, points[:: -(-len(points) // _RUN)]).any():
        return 0.0
    return np.concatenate([_difference(kernel, run) for run in np.split(points, range(_RUN, len(points), _RUN))])


def _takes_one_argument(kernel: Callable[..., Any]) -> bool:
    try:
        parameters = list(inspect.signature(kernel).parameters.values())
    except (TypeError, ValueError):
        return False
    return len(parameters) > 1 and parameters[1].default is None


def _difference(kernel: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    # Copies, since the kernel may write to its arguments.
    same = points.copy()
    alone, paired = np.asarray(kernel(points.copy())), np.asarray(kernel(same, same))
    if not alone.shape == paired.shape == (len(points),) * 2 or paired.dtype.kind != "f":
        return np.zeros(len(points))  # What is wrong with the pair is reported when it is compressed.
    extra = alone.diagonal().astype(np.float64) - paired.diagonal()
    return np.where(extra > 8 * np.finfo(paired.dtype).eps * np.abs(paired.diagonal()), extra, 0.0)
