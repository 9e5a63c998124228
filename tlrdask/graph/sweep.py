"""The loop over columns, for every factorization and the inverse.

Tile rows are dealt out to *shards* in turn. A *party* is a set of rows that takes a column's stages as one batch. Here
for column 2 of a factorization, on two shards:

    row 2       D       the current row, with its diagonal tile
    row 3       x       the lead, which has left shard 1 to go ahead
    row 4       x       far rows of shard 0
    row 5       x       far rows of shard 1
    row 6       x       far rows of shard 0

A factorization deals single rows. The inverse deals *blocks* of a few, and so changes worker only once for each.

Only the lead is on the critical path, and nobody waits for far rows to end a column. Without lookahead all rows are
far rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from dask.task_spec import TaskRef
from dask.typing import Key

from tlrdask.graph.plan import Plan
from tlrdask.graph.shape import GraphSpec
from tlrdask.graph.stages import Stages


@dataclass
class Party:
    """Rows that take the columns of a block together."""

    owner: int
    turn: int
    """How many blocks pass before they are on the critical path; 0 if they are on it."""
    state: TaskRef
    team: Key | None
    half: int = 0
    """1 for rows of Uᵀ in LU, which has each party twice."""


class Tiles(NamedTuple):
    """A party's tiles in one column."""

    rows: int
    inputs: Sequence[Any]
    """Of the method's `tlrdask.graph.stages.ColumnTiles`."""
    diagonal: TaskRef | None
    """What they are solved with, unless that is among the inputs."""


class Method(Protocol):
    """What the factorizations and the inverse differ in. Columns are counted in the order in which they are taken."""

    stages: Stages

    def begin_block(self, block: range) -> None:
        """Let rows leave or join their shards."""

    def begin_column(self, k: int) -> list[Party]:
        """Add what all tiles of the column are made with. Returns the parties that have tiles in it."""

    def tiles(self, k: int, party: Party) -> Tiles: ...

    def end_column(self, k: int) -> None: ...


def sweep(plan: Plan, shape: GraphSpec, method: Method, blocks: Iterable[range]) -> None:
    """The paper's Algorithm 6. For a Cholesky factorization, and each column k:

    begin_column                         L_kk L_kkᵀ = A_kk − Σⱼ L_kj L_kjᵀ        updateDense, chol
    sample, reduce, … project            uᵀ v ≈ A_ik − Σⱼ L_ij L_kjᵀ              cholARAUpdate
    trsm                                 L_ik = uᵀ (v L_kk⁻ᵀ)                     batchTrsm, updateTiles
    """
    for block in blocks:
        method.begin_block(block)
        for k in block:
            for party in method.begin_column(k):
                rows, inputs, diagonal = method.tiles(k, party)
                where = (k, party.owner, party.turn, party.half) if party.half else (k, party.owner, party.turn)
                seconds = shape.pace.chain_seconds(k, rows)
                with plan.team(party.team):
                    party.state = plan.chain(where, method.stages, inputs, diagonal, seconds)
            method.end_column(k)


def columns_to_wait(turn: int, stride: int) -> int:
    """How many more columns a shard takes in the same task. Its strides shorten as its turn comes nearer."""
    return (turn - (1 << turn.bit_length() - 1)) % stride


@dataclass(frozen=True)
class Deal:
    """Rows up to ``stop``, in blocks that go to the shards in turn. Those before ``first`` are done already."""

    first: int
    stop: int
    length: int
    shards: int

    @property
    def blocks(self) -> list[range]:
        return list(dict.fromkeys(map(self.block_of, range(self.first, self.stop))))

    def block_of(self, i: int) -> range:
        start = i - i % self.length
        return range(max(start, self.first), min(start + self.length, self.stop))

    def owner(self, i: Any) -> Any:
        """Of a row, or of each in an array."""
        return i // self.length % self.shards
