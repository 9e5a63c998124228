"""What runs for a chain of the sweep: stages of ARA and the TRSM, joined to the plugin and the dashboard."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from tlrdask.cluster import link
from tlrdask.graph.layer import meter
from tlrdask.graph.plan import STAGES
from tlrdask.linalg.ara import Ara, AraState
from tlrdask.linalg.batching import Chooser, Policy
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.shard import Shard
from tlrdask.tiles.work import Work


@dataclass(frozen=True)
class Reporter:
    """Tells the plugin, or the progress bars, how one job is going."""

    job: str
    spec: FactorSpec

    def start(self, label: str, *after: Any) -> None:
        link.register_plugin()
        spec, layout = self.spec, self.spec.layout
        facts = {"n": layout.n, "tile_size": layout.tile_size, "tiles": layout.tiles, "device": spec.device}
        link.announce(self.job, "started", label=label, method=spec.method, pivot=spec.pivot, **facts)

    @contextlib.contextmanager
    def announcing_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            link.announce(self.job, "failed", error=f"{type(error).__name__}: {error}")
            raise

    def announce(self, kind: str, column: int, index: int, work: Work, **facts: Any) -> None:
        link.announce(self.job, kind, column=column, index=index, seconds=work.seconds, flops=work.flops, **facts)


class ColumnTiles(Protocol):
    """The tiles of one column in some rows, as a task sees them."""

    shard: Shard
    """The rows, before the column."""
    column: int
    index: int
    """The column's tile index, which differs after pivoting."""
    version: int
    """Of what the column's tiles share."""
    half: int
    """1 for tiles of Uᵀ in LU."""

    def ara(self, chooser: Chooser) -> Ara: ...

    def solved(self, ara: Ara, state: AraState, diagonal: Any) -> tuple[Any, Shard]:
        """The chain's result, and the rows in it."""

    def skipped(self, diagonal: Any) -> Any:
        """The result where there are no rows."""


@dataclass(frozen=True)
class Stages:
    """Runs some consecutive `STAGES`. Its result is ARA's state, or after the TRSM the rows."""

    reporter: Reporter
    describe: Callable[..., ColumnTiles]

    def __call__(self, stages: tuple[str, ...], state: AraState | None, diagonal: Any, *inputs: Any) -> Any:
        spec, is_last = self.reporter.spec, stages[-1] == STAGES[-1]
        tiles = self.describe(spec, *inputs)
        if not len(tiles.shard.rows):
            return tiles.skipped(diagonal) if is_last else None
        batch = self.reporter.job, tiles.column, int(tiles.shard.rows[0])
        chooser = link.Batches(*batch, Policy(spec.workspace, spec.rebatch), spec.backend.free_bytes, len(stages) > 1)
        with self.reporter.announcing_failure():
            ara = tiles.ara(chooser)
            # Couplings do not fit a row that was lost and recomputed.
            if state is None or state.origin != (tiles.version, tiles.shard.version):
                state = ara.start((tiles.version, tiles.shard.version))
            # A projection runs whichever earlier stages are left, and so does a TRSM if the state started again.
            state = ara.project(state) if stages[-1] in STAGES[-2:] else getattr(ara, stages[-1])(state)
            result, grown = tiles.solved(ara, state, diagonal) if is_last else (None, None)
        meter(ara.work)
        if grown is None:
            return state.changed(work=state.work + ara.work)
        facts = {"rows": grown.rows.tolist(), "ranks": grown.tiles.last_ranks.tolist(), "rounds": state.rounds}
        nbytes = grown.tiles.nbytes - tiles.shard.tiles.nbytes
        # Progress is counted in the tiles of one triangle.
        kind = "upper tiles" if tiles.half else "tiles"
        self.reporter.announce(kind, tiles.column, tiles.index, state.work + ara.work, nbytes=nbytes, **facts)
        return result
