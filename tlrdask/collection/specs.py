"""The settings and the resources at hand, fixed for one graph."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from tlrdask.collection.config import Config
from tlrdask.collection.header import Header
from tlrdask.collection.sizing import Resources, choose_shards, logger
from tlrdask.graph.shape import GraphSpec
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
    return spec, _choose_shape(spec, config, resources)


def _choose_shape(spec: FactorSpec, config: Config, resources: Resources) -> GraphSpec:
    shards = min(config.shards or choose_shards(spec.layout, resources, spec.device), spec.layout.tiles)
    # A lone GPU has nobody to hurry for, and the extra chain would double its launches.
    lookahead = config.lookahead and (spec.device == "cpu" or shards > 1)
    machine = {"threads": resources.threads, "workers": resources.workers}
    shape = GraphSpec(shards, resources.groups, config.fuse, lookahead, ranges=config.ranges, **machine)
    band, stride = 0, 1
    if shape.is_wide:
        # Each row of the band adds three tasks to a column, which cost a cluster's scheduler far more than a thread's.
        band = 1 if min(resources.threads, shards) < 16 else 2 if resources.workers else 3
        stride = max(1, shards // 8) if resources.workers else 1
    band = band if config.band is None else config.band
    # Each row of the band has left another shard. With pivoting, no row is known to be next.
    band = min(band, shards - 1) if lookahead and not spec.pivot else 0
    shape = replace(shape, band=band, stride=config.stride or stride)
    logger.debug("%s", shape)
    return shape
