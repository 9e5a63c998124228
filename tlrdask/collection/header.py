"""What a matrix or a factor is made of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tlrdask.backends import Device
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import Panel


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
class LocalPanels:
    """Panels in this process's memory, on the host."""

    panels: tuple[Panel, ...]
    summary: Summary
