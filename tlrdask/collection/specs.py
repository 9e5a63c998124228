"""The settings and the resources at hand, fixed for one graph."""

from __future__ import annotations

from typing import Any

from tlrdask.collection.config import Config
from tlrdask.collection.header import Header
from tlrdask.collection.sizing import Resources, choose_shards
from tlrdask.graph.factorize import GraphSpec
from tlrdask.linalg.spec import FactorSpec


def choose_specs(header: Header, **options: Any) -> tuple[FactorSpec, GraphSpec]:
    """``options`` are the fields of `FactorSpec` that the user gives."""
    config, resources = Config.read(), Resources.find()
    options = {"pivot": None, "shift": 0.0, "compensate": False, "seed": 0, **options}
    spec = FactorSpec(
        layout=header.layout,
        device=header.device,
        mixed=config.precision == "mixed",
        workspace=config.workspace_on(header.device),
        block_size=max(config.block_size or 16, 8),
        rebatch=config.rebatch,
        **options,
    )
    shards = min(config.shards or choose_shards(header.layout, resources, header.device), header.layout.tiles)
    # A lone GPU has nobody to hurry for, and the extra chain would double its launches.
    lookahead = config.lookahead and (header.device == "cpu" or shards > 1)
    return spec, GraphSpec(shards, resources.groups, config.fuse, lookahead)
