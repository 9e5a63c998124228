"""Which factorization a checkpoint belongs to, and why another one does not."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlrdask.linalg.spec import FactorSpec
from tlrdask.store.fields import Fields, number_to_json

_TOKENS = {
    "points": "its points differ",
    "nugget": "its nugget differs",
    "array": "the entries of its array differ",
    "order": "its rows are in another order, so its points differ",
}
_ROUNDING = 1e-11
# A function may be evaluated in float32, and on other hardware.
_SINGLE_ROUNDING = 1e-6
Probes = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Fingerprint:
    tol: float
    unit: float
    tokens: dict[str, str]
    """Exact digests of those inputs that are plain data."""
    probes: Probes
    """For each tile row, a weighted sum of its entries: those in its ``diagonal`` tile, those in a few ``columns``,
    and ``all`` of them where the matrix is compressed already."""


def identity(spec: FactorSpec, matrix: Fingerprint) -> dict[str, Any]:
    """Left out is what changes rounding alone: the device, shards, workspace and batching."""
    return {
        "n": spec.layout.n,
        "tile_size": spec.layout.tile_size,
        "method": spec.method,
        "pivot": spec.pivot,
        "shift": spec.shift,
        "compensate": spec.compensate,
        "seed": spec.seed,
        "precision": "mixed" if spec.mixed else "double",
        "tol": spec.tol or matrix.tol,
        "matrix_tol": matrix.tol,
        "unit": matrix.unit,
        "tokens": matrix.tokens,
        "probes": {what: [number_to_json(value) for value in values] for what, values in matrix.probes.items()},
    }


def earlier_default(stored: Fields, matrix: Fingerprint) -> float | None:
    """The checkpoint's ``matrix_tol``, if it is a looser default for the same entries: a power of two times ours."""
    tol = stored.magnitude("matrix_tol")
    halvings = math.log2(tol) - math.log2(matrix.tol) if tol else 0.0
    is_default = stored.number("unit") == matrix.unit and abs(halvings - round(halvings)) < _SINGLE_ROUNDING
    return tol if is_default and round(halvings) > 0 else None


def difference(stored: Fields, spec: FactorSpec, matrix: Fingerprint) -> str | None:
    """What the checkpoint has that this run has not, if anything."""
    wanted, found = identity(spec, matrix), stored.values
    if found.get("n") != wanted["n"]:
        return f"another matrix: it has {stored.integer('n'):,} rows, and this one has {wanted['n']:,}"
    changed = [
        name
        for name in ("tile_size", "method", "pivot", "shift", "compensate", "seed", "precision")
        if found.get(name) != wanted[name]
    ]
    if not changed:
        if reason := _matrix_difference(stored, matrix, spec.layout.tiles):
            return f"another matrix: {reason}"
        # A default tolerance comes from the entries, with their rounding.
        scales = ("tol", "matrix_tol", "unit")
        changed = [
            name for name in scales if not math.isclose(stored.number(name), wanted[name], rel_tol=_SINGLE_ROUNDING)
        ][:1]
    if changed:
        pairs = (f"{name}={found.get(name)!r} where this run has {wanted[name]!r}" for name in changed)
        return "other settings: " + ", and ".join(pairs)
    return None


def _matrix_difference(stored: Fields, matrix: Fingerprint, tiles: int) -> str | None:
    tokens, probes = stored.child("tokens").values, stored.child("probes")
    for name, reason in _TOKENS.items():
        if name in tokens and name in matrix.tokens and tokens[name] != matrix.tokens[name]:
            return reason
    tol, scale = max(matrix.tol, stored.magnitude("matrix_tol")), float(np.abs(matrix.probes["diagonal"]).max())
    # Diagonal tiles are exact. The others may have been compressed, each with an error of its own.
    allowed = {"diagonal": min(tol, _SINGLE_ROUNDING * scale), "columns": 16 * tol, "all": 20 * tol * math.sqrt(tiles)}
    for what, values in matrix.probes.items():
        if what in probes.values:
            gaps = np.abs(values - probes.series(what, tiles))
            if not gaps.max() <= allowed[what] + _ROUNDING * max(scale, np.abs(values).max()):
                return f"its entries differ, most of all in tile row {int(gaps.argmax())} of {tiles}"
    return None
