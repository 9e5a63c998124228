"""What every task of a factorization is told. It is fixed when the graph is built."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Literal

from tlrdask.backends import Backend, Device, get_backend
from tlrdask.linalg.accuracy import Accuracy, automatic_shift, tile_share
from tlrdask.tiles.form import PLAIN, Form
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import MatrixPanel

# The tasks of a column share its tables of thresholds.
_accuracy = functools.lru_cache(maxsize=8)(Accuracy)


@dataclass(frozen=True)
class FactorSpec:
    layout: Layout
    device: Device
    method: Literal["cholesky", "ldl", "lu", "inverse", "border", "sum"]
    tol: float | None
    pivot: Literal["frobenius", "spectral"] | None
    shift: float | Literal["auto"]
    compensate: bool
    seed: int
    mixed: bool
    workspace: int
    block_size: int
    rebatch: bool
    form: Form = PLAIN

    @property
    def backend(self) -> Backend:
        return get_backend(self.device)

    def tol_for(self, panel: MatrixPanel) -> float:
        return panel.tol if self.tol is None else self.tol

    def accuracy(self, panel: MatrixPanel) -> Accuracy:
        tol, layout = self.tol_for(panel) / panel.unit, self.layout
        return _accuracy(tol, panel.norm, layout.tile_size, self.mixed, tile_share(layout.tiles))

    def compression_error(self, panel: MatrixPanel) -> float:
        """How far compressing and factoring may move an eigenvalue, in the user's units."""
        tol = max(self.tol_for(panel), panel.tol, self.accuracy(panel).rounding * panel.unit)
        return automatic_shift(tol, self.layout.tiles)

    def shift_for(self, panel: MatrixPanel) -> float:
        if self.shift == "auto":
            return self.compression_error(panel)
        return self.shift
