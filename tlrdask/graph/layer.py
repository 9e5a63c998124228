"""What all our graphs are made of."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key

from tlrdask.backends.process import keep_freed_pages, serial_blas
from tlrdask.backends.threads import using_threads
from tlrdask.cluster import link, serialization
from tlrdask.cluster.cores import task_threads
from tlrdask.cluster.internals import at_the_cost_of
from tlrdask.cluster.keys import make_key, parse_key
from tlrdask.linalg.summary import Digest, Summary, digests, summarize
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import Panel
from tlrdask.tiles.work import Work

Group = Sequence[int]


class UnfusedTask(Task):
    """Keeps its key through Dask's optimizers: the plugin places tasks by their keys."""

    __slots__ = ()

    @property
    def block_fusion(self) -> bool:
        return True


@contextlib.contextmanager
def tile_work(threads: int, *, is_urgent: bool = False) -> Iterator[None]:
    if dask.config.get("tlrdask.keep_pages", True):
        keep_freed_pages()
    with serial_blas(), using_threads(threads, is_urgent=is_urgent):
        yield


def _run(function: Callable[..., Any], is_urgent: bool, *args: Any) -> Any:
    link.attend_worker()
    with tile_work(task_threads(), is_urgent=is_urgent):
        return serialization.marked(function(*args))


def meter(work: Work) -> None:
    """Show a task's phases among the dashboard's fine performance metrics."""
    with at_the_cost_of("phases among the fine performance metrics"):
        from distributed.metrics import context_meter

        for phase, seconds in work.seconds.items():
            context_meter.digest_metric(phase, seconds, "seconds")


class Layer(dict[Key, Any]):
    """The tasks of one job. Adding one returns the reference with which others depend on it."""

    def __init__(self, job: str) -> None:
        super().__init__()
        self.job = job

    def add(self, key: Key, function: Callable[..., Any], *args: Any) -> TaskRef:
        arguments = [List(*arg) if type(arg) is list else arg for arg in args]
        is_urgent = (place := parse_key(key)) is not None and place.urgency < 0
        self[key] = UnfusedTask(key, functools.partial(_run, function, is_urgent), *arguments)
        return TaskRef(key)

    def place(self, stage: str, where: tuple[int, ...], function: Callable[..., Any], *args: Any) -> TaskRef:
        """Add a task that the plugin places. ``where`` is its column, its owner and whatever else makes it unique."""
        return self.add(make_key(stage, self.job, *where), function, *args)

    def hold(self, key: Key, value: Any) -> TaskRef:
        self[key] = DataNode(key, value)
        return TaskRef(key)

    def on_top_of(self, name: str, graphs: Iterable[HighLevelGraph]) -> HighLevelGraph:
        graphs = list(graphs)
        below = HighLevelGraph.merge(*graphs)
        # Graph by graph: the top of one may lie deep in another, and Dask would fuse it away unless we name it.
        inputs = {top for graph in graphs for top in set(graph.layers).difference(*graph.dependencies.values())}
        return HighLevelGraph({**below.layers, name: dict(self)}, {**below.dependencies, name: inputs})


def group_owner(group: int) -> int:
    """Owners of groups of panels are negative, to tell them from those of shards."""
    return -1 - group


@dataclass(frozen=True)
class LazyPanels:
    """A lazy matrix or factor: its graph, and where in it the panels and their summary are."""

    name: str
    graph: HighLevelGraph
    panels: tuple[Key, ...]
    summary: Key
    groups: tuple[Group, ...]
    """Positions of panels that share a worker. A factor's are consecutive, and in order."""
    digests: tuple[Key, ...] = ()
    """The tasks between the panels and the summary. `Client.cancel` fails unless they are among our keys."""
    origin: tuple[Key, Any] | None = None
    """The key of a matrix's `Source`, and its `CompressSpec`."""
    is_checked: bool = False
    """The summary waits for a check, whose warnings also concern what is made from the panels."""

    @property
    def keys(self) -> list[Key]:
        return [*self.panels, *self.digests, self.summary]

    def group(self, positions: Iterable[int]) -> list[TaskRef]:
        return [TaskRef(self.panels[position]) for position in positions]


def _summarize(job: str, layout: Layout, groups: list[list[Digest]], check: None, lacks_points: bool) -> Summary:
    summary = summarize(layout, groups)
    for concern in summary.concerns(lacks_points=lacks_points):
        link.warn(concern)
    link.announce(job, "finished", nbytes=summary.nbytes)
    return summary


def digest_key(job: str, position: int, group: Group) -> Key:
    """Of the task that takes from a group's panels what the summary needs."""
    return make_key("digest", job, group[-1], group_owner(position))


def collect(
    layer: Layer,
    name: str,
    layout: Layout,
    panels: list[TaskRef],
    groups: Iterable[Group],
    below: Iterable[HighLevelGraph] = (),
    check: TaskRef | None = None,
    *,
    lacks_points: bool = False,
) -> LazyPanels:
    """Add the tasks that summarize the panels, and close the layer. The summary waits for ``check``."""
    groups = tuple(groups)
    parts = [
        layer.add(digest_key(layer.job, g, group), digests, [panels[position] for position in group])
        for g, group in enumerate(groups)
    ]
    where = layout.tiles, group_owner(0)
    summary = layer.place("summary", where, _summarize, layer.job, layout, parts, check, lacks_points)
    keys, digest_keys = (tuple(task.key for task in tasks) for tasks in (panels, parts))
    return LazyPanels(
        name, layer.on_top_of(name, below), keys, summary.key, groups, digest_keys, is_checked=check is not None
    )


def hold(name: str, panels: Iterable[Panel], summary: Summary, groups: Iterable[Group]) -> LazyPanels:
    """Panels in memory, as a graph."""
    layer = Layer(name)
    keys = tuple(layer.hold((name, position), panel).key for position, panel in enumerate(panels))
    key = layer.hold((name, -1), summary).key
    return LazyPanels(name, layer.on_top_of(name, ()), keys, key, tuple(groups))


def cyclic_groups(tiles: int, count: int, block: int = 1) -> list[Group]:
    """Dealt out in blocks as a factorization's rows are, a matrix's diagonal tiles lie where they will be factored."""
    count = min(count, -(-tiles // block))
    return [tuple(k for k in range(tiles) if k // block % count == group) for group in range(count)]


def owners_of(groups: Iterable[Group]) -> dict[int, int]:
    """Of each position."""
    return {k: group_owner(g) for g, group in enumerate(groups) for k in group}


def consecutive_groups(tiles: int, count: int) -> list[range]:
    """Later rows are longer, so later groups have fewer."""
    edges = sorted({round(tiles * (group / count) ** 0.7) for group in range(count + 1)})
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]
