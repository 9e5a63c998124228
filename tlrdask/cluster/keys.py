"""The keys of our tasks. They carry all that the plugin needs, since Dask's optimizers drop annotations.

A placed task has the key ``("tlr-<stage>-<job>", column, owner, *rest)``. Tasks of one job and owner share a worker.
"""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

from dask.typing import Key

# Within a column, stages run in this order.
STAGES = (
    "start",
    "shard",
    "share",
    "compress",
    "norms",
    "pick",
    "offer",
    "pivot",
    "update",
    "diagonal",
    "lead",
    "row",
    "checkpoint",
    "sample",
    "reduce",
    "orthogonalize",
    "rebatch",
    "project",
    "trsm",
    "step",
    "digest",
    "summary",
)
# Dask takes a word of eight letters that starts with a to f for a hash, and would show these tasks as plain "tlr".
_SPELLINGS = {"diagonal": "diagonals", "compress": "compression"}
PREFIXES = {stage: f"tlr-{_SPELLINGS.get(stage, stage)}" for stage in STAGES}
_RANKS = {prefix: rank for rank, prefix in enumerate(PREFIXES.values())}
# What every later column waits for runs before the far rows of any column.
_URGENT = frozenset({"norms", "pick", "offer", "pivot", "update", "diagonal", "lead"})
_CHAINED = frozenset({"sample", "reduce", "orthogonalize", "rebatch", "project", "trsm", "step"})
_BEFORE_ALL_COLUMNS = 2**13
_MOST_TURNS = 2**13
GROUPS = 16
"""Finished panels are kept in up to this many groups, or one for each worker, and solved with group by group."""


class Place(NamedTuple):
    job: str
    stage: str
    column: int
    owner: int
    urgency: float
    """Lower runs first."""


def make_key(stage: str, job: str, column: int, owner: int, *rest: int) -> Key:
    # Interned, the name is pickled once for all the steps of a task.
    return (sys.intern(f"{PREFIXES[stage]}-{job}"), column, owner, *rest)


def with_stage(key: Any, stage: str) -> Any:
    """The key of another stage, in the same place."""
    return make_key(stage, key[0].rpartition("-")[2], *key[1:])


def parse_key(key: Key) -> Place | None:
    if type(key) is not tuple or len(key) < 3 or type(key[0]) is not str:
        return None
    prefix, _, job = key[0].rpartition("-")
    rank, column, owner = _RANKS.get(prefix), key[1], key[2]
    if rank is None or type(column) is not int or type(owner) is not int:
        return None
    # A chain's key has a fourth part: how many blocks pass before its rows are on the critical path.
    turn = key[3] if STAGES[rank] in _CHAINED and len(key) > 3 and type(key[3]) is int else None
    is_urgent = STAGES[rank] in _URGENT or turn == 0
    within_column = ((turn or 0) + rank / len(STAGES)) / _MOST_TURNS
    return Place(job, STAGES[rank], column, owner, column + within_column - is_urgent * _BEFORE_ALL_COLUMNS)
