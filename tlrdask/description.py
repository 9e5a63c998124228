"""The facts about a saved matrix, a saved factor or a checkpoint."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from dask.base import get_scheduler

from tlrdask.collection.base import Collection
from tlrdask.graph.stored import visiting_graph
from tlrdask.linalg import determinant
from tlrdask.linalg.summary import Summary
from tlrdask.loading import load
from tlrdask.store import root
from tlrdask.store.checkpoint import START_AFRESH, first_chain
from tlrdask.store.location import Location, PathLike, explaining
from tlrdask.store.nodes import verified
from tlrdask.tiles.panel import Panel


def describe(path: PathLike, *, verify: bool = False) -> dict[str, Any]:
    """Facts that suit JSON. Metadata, ranks and file sizes are always checked, and with ``verify`` every tile."""
    store = Location.of(path)
    attributes = root.existing_attributes(store)
    if root.is_checkpoint(attributes):
        facts = _describe_checkpoint(store, attributes, verify)
    else:
        facts = _describe_saved(load(path), attributes["tlrdask"]["kind"], verify)
    return facts | {"format_version": attributes["tlrdask"]["version"], "verified": verify}


def _describe_saved(loaded: Any, kind: str, verify: bool) -> dict[str, Any]:
    summary, n = loaded._summary(), loaded.shape[0]
    if verify:
        graph, keys = visiting_graph("verify", loaded._header.name.rpartition("-")[2], loaded._lazy(), _forget)
        get_scheduler(collections=[loaded])(loaded.__dask_optimize__(graph, keys), keys)
    facts = {
        "kind": kind,
        "n": n,
        "tile_size": loaded.tile_size,
        "tiles": summary.layout.tiles,
        "tol": summary.tol,
        "nbytes": int(summary.nbytes),
        "dense_nbytes": 8 * n * n,
        "mean_rank": summary.mean_rank,
        "max_rank": int(np.tril(summary.ranks, -1).max()),
    }
    if not loaded._header.form.is_plain:
        facts |= _describe_general(loaded, summary)
    if kind == "matrix":
        return facts
    form = loaded._header.form
    sign, logdet = determinant.sign(form, summary), float(determinant.log_magnitude(form, summary))
    facts["logdet"] = logdet if math.isfinite(logdet) else None
    facts |= {"phase": float(np.angle(sign))} if form.has_complex_determinant else {"sign": int(sign.real)}
    if form.is_general or form.is_flipped:
        return facts
    return facts | {
        "pivot": loaded._header.pivot,
        "perturbation": math.fsum(summary.largest(note) for note in ("shift", "compensation", "repair")),
        "inertia": list(determinant.inertia(form, summary)),
    }


def _describe_general(loaded: Collection, summary: Summary) -> dict[str, Any]:
    """The facts that differ for a general, rectangular or complex object."""
    form = loaded._header.form
    beside = form.low_ranks(summary.layout, summary.ranks)
    return {
        "shape": list(loaded.shape),
        "dtype": loaded.dtype.name,
        "tiles": -(-loaded.shape[0] // loaded.tile_size),
        "dense_nbytes": loaded.dtype.itemsize * math.prod(loaded.shape),
        "mean_rank": float(beside.sum() / max(1, beside.size)),
        "max_rank": int(beside.max(initial=0)),
    }


def _forget(position: int, panel: Panel) -> None:
    """Reading a panel has checked it."""


def _describe_checkpoint(store: Location, attributes: dict[str, Any], verify: bool) -> dict[str, Any]:
    with explaining(store, START_AFRESH):
        chain, tol = first_chain(store, attributes), verified(attributes).magnitude("tol")
    epochs = chain.read_all()
    for epoch in epochs if verify else ():
        epoch.verify()
    return {
        "kind": "checkpoint",
        "n": chain.layout.n,
        "tile_size": chain.layout.tile_size,
        "tiles": chain.layout.tiles,
        "tol": tol,
        "method": chain.method,
        "pivot": attributes["tlrdask"]["pivot"],
        "finished_columns": sum(len(epoch.bodies) for epoch in epochs),
    }
