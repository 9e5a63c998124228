"""What a matrix or a factor is made of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tlrdask.backends import Device
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import Band


@dataclass(frozen=True, eq=False)
class Header:
    """What is known without computing."""

    name: str
    layout: Layout
    permutation: np.ndarray
    """The KD-tree's, before any pivoting."""
    device: Device
    tol: float | None
    pivot: str | None = None


@dataclass(frozen=True, eq=False)
class Held:
    """Bands in this process's memory, on the host."""

    bands: tuple[Band, ...]
    summary: Summary
