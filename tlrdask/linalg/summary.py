"""The small facts about a whole matrix or factor, gathered without moving its tiles."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tlrdask.errors import AccuracyWarning, CompressionWarning
from tlrdask.linalg.accuracy import Accuracy
from tlrdask.linalg.diagonal import LARGE_GROWTH
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import Halves, MatrixPanel, Panel
from tlrdask.tiles.work import Work

_NEARLY_FULL = 0.75
_NOTICEABLE_FLOPS = 5e10


@dataclass(frozen=True, eq=False)
class Digest:
    """A panel without its tiles."""

    position: int
    index: int
    ranks: np.ndarray
    nbytes: int
    unit: float
    tol: float
    work: Work
    notes: dict[str, float]
    log_determinant: float = 0.0
    signs: np.ndarray | None = None
    lineage: tuple[int, int] | None = None
    """None for a panel of a matrix."""
    upper_ranks: np.ndarray | None = None
    """Of a panel that has halves."""


def digests(panels: Iterable[Panel]) -> list[Digest]:
    return [_digest(panel) for panel in panels]


def _digest(panel: Panel) -> Digest:
    if isinstance(panel, Halves):
        lower, upper = _digest(panel.lower), _digest(panel.upper)
        return replace(
            lower,
            nbytes=lower.nbytes + upper.nbytes,
            work=lower.work + upper.work,
            notes=lower.notes | {name: max(value, lower.notes[name]) for name, value in upper.notes.items()},
            log_determinant=lower.log_determinant + upper.log_determinant,
            upper_ranks=upper.ranks,
        )
    common = (panel.index, panel.low_rank.ranks, panel.nbytes, panel.unit, panel.tol)
    if isinstance(panel, MatrixPanel):
        rounding = Accuracy(panel.tol, panel.norm, 0, False).rounding * panel.unit
        return Digest(panel.index, *common, panel.work, {"rounding": rounding})
    tile = panel.diagonal
    work = panel.work + tile.work
    return Digest(len(panel.tiles), *common, work, tile.notes, tile.log_determinant, tile.signs, panel.lineage)


@dataclass(frozen=True, eq=False)
class Summary:
    layout: Layout
    order: np.ndarray
    """The tile in each position: the order of elimination."""
    ranks: np.ndarray
    nbytes: int
    unit: float
    tol: float
    work: Work
    log_determinant: float
    inertia: tuple[int, int, int]
    signs: np.ndarray | None
    """Σ as (tiles, 1, tile size), by tile index; None for the identity."""
    notes: dict[str, dict[int, float]] = field(default_factory=dict)
    """Each kind of note, by tile index."""
    recomputed_rows: int = 0
    halves: int = 1
    """2 for a general matrix and an LU factor."""

    def largest(self, note: str) -> float:
        return max(self.notes.get(note, {}).values(), default=0.0)

    @property
    def mean_rank(self) -> float:
        tiles = len(self.ranks)
        return _stored_terms(self.ranks, self.halves) / max(1, self.halves * tiles * (tiles - 1) // 2)

    @property
    def growth(self) -> float:
        """The largest update in LDLᵀ or LU, over the largest column of the matrix. Each note is over its own column."""
        sizes, largest = self.notes.get("rounding", {}), self.largest("rounding") or 1.0
        return max(
            (growth * sizes.get(k, 0.0) / largest for k, growth in self.notes.get("growth", {}).items()), default=0.0
        )

    def _compresses(self) -> bool:
        """Whether ranks are well below full, and the tiles smaller than dense ones. A very short tile has no say."""
        sizes, m = self.ranks.diagonal(), self.layout.tile_size
        large = np.flatnonzero(2 * sizes >= m)
        full = _stored_terms(np.minimum.outer(sizes[large], sizes[large]), self.halves)
        if not full:
            return True
        dense_bytes = self.halves * 4 * m * len(sizes) * (m * len(sizes) + 1)
        terms = _stored_terms(self.ranks[np.ix_(large, large)], self.halves)
        return terms < _NEARLY_FULL * full and self.nbytes <= dense_bytes

    def _times_dense(self) -> float:
        """A factorization's flops over those of a dense one; 0 for a matrix, and for a job too short to notice."""
        flops = sum(self.work.flops.values())
        is_factor = "shift" in self.notes or "phase" in self.notes
        return 3 * flops / self.halves / self.layout.n**3 if flops > _NOTICEABLE_FLOPS and is_factor else 0.0

    def concerns(self, *, lacks_points: bool = False) -> list[Warning]:
        """What the user must hear of."""
        found: list[Warning] = []
        if not self._compresses() or self._times_dense() > 1:
            cost = f", so factoring took {self._times_dense():.1f} times the flops" if self._times_dense() > 1 else ""
            remedy = "Pass points, so that close rows share a tile, or raise" if lacks_points else "Try a larger"
            found.append(
                CompressionWarning(
                    f"the matrix does not compress enough to beat a dense solver: its tiles of {self.layout.tile_size} "
                    f"rows have a mean rank of {self.mean_rank:.0f}{cost}. The result is right. {remedy} tol or "
                    "tile_size."
                )
            )
        return found + [AccuracyWarning(message) for message in self._inaccuracies()]

    def _inaccuracies(self) -> Iterable[str]:
        rounding, growth = self.largest("rounding"), self.growth
        if rounding > self.tol:
            yield f"tol={self.tol:.3g} is below the rounding error of float64 on this matrix; {rounding:.3g} is used"
        if repairs := self.notes.get("repair"):
            yield (
                f"{len(repairs)} diagonal tiles were not positive definite and were repaired, which changes the matrix "
                f"by up to {self.largest('repair'):.3g} (see report). Add a nugget or pass shift='auto' to avoid it."
            )
        if growth > LARGE_GROWTH and growth * rounding > 4 * self.tol:
            name = "LU" if self.halves == 2 else "LDLᵀ"
            yield (
                f"{name} met a growth of {growth:.3g}, so its error may exceed tol: check backward_error, "
                "or try another tile_size"
            )
        smallest = min(self.notes.get("smallest_pivot", {}).values(), default=math.inf)
        if smallest <= self.tol:
            yield (
                f"a diagonal tile is singular to within tol (a pivot of {smallest:.3g}), so the inertia, the "
                "determinant and solves are unreliable. Lower tol, or add a nugget."
            )
        if self.recomputed_rows:
            yield (
                f"{self.recomputed_rows} tile rows rest on rows that were recomputed with other rounding after a "
                "worker was lost. That adds about tol to the error, and more if the matrix is nearly singular: check "
                "backward_error."
            )


def _stored_terms(ranks: np.ndarray, halves: int) -> int:
    """In the tiles beside the diagonal."""
    return int(sum(np.tril(half, -1).sum() for half in (ranks, ranks.T)[:halves]))


def summarize(layout: Layout, groups: Sequence[Sequence[Digest]]) -> Summary:
    found = sorted((digest for group in groups for digest in group), key=lambda digest: digest.position)
    order = np.array([digest.index for digest in found], np.int64)
    if not np.array_equal(np.sort(order), np.arange(layout.tiles)):
        raise RuntimeError("tile rows from two different pivot orders met in one factor; compute it again")
    ranks = np.diag(np.array([layout.size(index) for index in order], np.int64))
    signs = np.ones((layout.tiles, 1, layout.tile_size), np.int8)
    notes: dict[str, dict[int, float]] = {}
    lineage = recomputed = 0
    for k, digest in enumerate(found):
        if digest.lineage is None:
            ranks[k + 1 :, k] = digest.ranks
            ranks[k, k + 1 :] = digest.ranks if digest.upper_ranks is None else digest.upper_ranks
        else:
            ranks[k, :k] = digest.ranks
            ranks[:k, k] = 0 if digest.upper_ranks is None else digest.upper_ranks
            # Each row rests on all before it, so every row counts from the first place where two runs meet.
            recomputed += recomputed > 0 or digest.lineage[0] != lineage
            lineage = digest.lineage[1]
        if digest.signs is not None:
            signs[digest.index, 0, : len(digest.signs)] = digest.signs
        for name, value in digest.notes.items():
            notes.setdefault(name, {})[digest.index] = value
    negative, zero = int((signs < 0).sum()), int((signs == 0).sum())
    unit = found[0].unit
    return Summary(
        layout=layout,
        order=order,
        ranks=ranks,
        nbytes=sum(digest.nbytes for digest in found),
        unit=unit,
        tol=found[0].tol,
        work=sum((digest.work for digest in found), Work()),
        log_determinant=math.fsum(digest.log_determinant for digest in found) + layout.n * math.log(unit),
        inertia=(layout.n - negative - zero, negative, zero),
        signs=signs if negative or zero else None,
        notes=notes,
        recomputed_rows=recomputed,
        halves=1 if found[0].upper_ranks is None else 2,
    )
