"""The settings and the resources at hand, fixed for one graph."""

from __future__ import annotations

from typing import Any

from tlrdask.backends import Device
from tlrdask.collection.config import Config
from tlrdask.collection.header import Header
from tlrdask.collection.sizing import Resources, choose_shards, choose_stride, logger
from tlrdask.compress.column import CompressSpec
from tlrdask.graph.shape import GraphSpec, Pace
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.layout import Layout

_MOST_WORKSPACES = 8


def choose_specs(header: Header, **options: Any) -> tuple[FactorSpec, GraphSpec]:
    """``options`` are the fields of `FactorSpec` that the user gives."""
    config, resources = Config.read(), Resources.find()
    options = {"pivot": None, "shift": 0.0, "compensate": False, "seed": 0, **options}
    shape = choose_shape(header, config, resources, is_pivoted=bool(options["pivot"]))
    # A sweep has few tasks at a time, so each has the workspaces of all the threads that serve it.
    is_sweep = options["method"] in ("cholesky", "ldl", "lu", "inverse")
    threads = min(max(1, resources.threads // shape.shards), _MOST_WORKSPACES) if is_sweep else 1
    spec = FactorSpec(
        layout=header.layout,
        device=header.device,
        mixed=config.precision == "mixed",
        workspace=config.workspace_on(header.device, threads),
        block_size=max(config.block_size or 16, 8),
        rebatch=config.rebatch,
        form=header.form,
        **options,
    )
    return spec, shape


def compress_spec(
    layout: Layout, device: Device, tol: float | None, config: Config, *, sampled: bool = False
) -> CompressSpec:
    return CompressSpec(layout, device, tol, config.precision == "mixed", sampled, config.workspace_on(device))


def choose_shape(header: Header, config: Config, resources: Resources, *, is_pivoted: bool = False) -> GraphSpec:
    layout = header.layout
    pace = Pace.expected(layout, header.dimension, header.tol, resources.speed(header.device))
    shards = min(config.shards or choose_shards(pace, resources, header.device), layout.tiles)
    # A lone shard has nobody to hurry for. With pivoting, no row is known to be next.
    lookahead = config.lookahead and shards > 1 and not is_pivoted
    # Without lookahead, the other shards would wait for the whole of a stride.
    stride = config.stride or choose_stride(pace, resources, shards) if lookahead else 1
    shape = GraphSpec(shards, stride, resources.groups(layout), config.fuse, lookahead, resources.workers, pace)
    logger.debug("%s", shape)
    return shape
