"""Steps to tasks. Steps stay apart where they are long enough to pay for the scheduler, and are joined elsewhere.

Two columns of one shard, apart and joined:

    sample ─> reduce ─> orthogonalize ─> rebatch ─> project ─> trsm ─> sample ─> … ─> trsm
    └──────────────────────────────────── tlr-step ──────────────────────────────────────┘

Either way the same functions run in the same order, so the result has the same bits.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dask.task_spec import TaskRef
from dask.typing import Key

from tlrdask.cluster.keys import parse_key, with_stage
from tlrdask.cluster.serialization import Results
from tlrdask.graph.layer import Layer
from tlrdask.graph.plan import STAGES, Chain, Plan, Step
from tlrdask.graph.shape import GraphSpec


@dataclass(frozen=True)
class Joined:
    """Runs steps in order. It is called with the results of the tasks ``sources``."""

    steps: Sequence[Step]
    sources: Sequence[Key]
    wanted: Sequence[Key] | None
    """What it returns as `Results`; None for the plain result of its one step."""

    def __call__(self, *inputs: Any) -> Any:
        known: dict[Key, Any] = {}
        for key, value in zip(self.sources, inputs, strict=True):
            known |= value.by_key if isinstance(value, Results) else {key: value}
        uses = Counter(key for step in self.steps for key in _needs(step))
        uses.update(self.wanted or ())
        for step in self.steps:
            known[step.key] = step.function(*(_resolved(arg, known) for arg in step.args))
            for key in _needs(step):
                uses[key] -= 1
                if not uses[key]:
                    del known[key]
        return known[self.steps[-1].key] if self.wanted is None else Results({key: known[key] for key in self.wanted})


def _needs(step: Step) -> Iterator[Key]:
    for arg in step.args:
        yield from (item.key for item in (arg if type(arg) is list else [arg]) if isinstance(item, TaskRef))


def _resolved(arg: Any, known: dict[Key, Any]) -> Any:
    if type(arg) is list:
        return [_resolved(item, known) for item in arg]
    return known[arg.key] if isinstance(arg, TaskRef) else arg


def fuse(plan: Plan, shape: GraphSpec) -> Layer:
    """A layer in which each step without a team has kept its key."""
    tasks = _tasks(plan, shape)
    holders = {step.key: key for key, steps in tasks.items() for step in steps}
    readers: dict[Key, set[Key]] = defaultdict(set)
    for key, steps in tasks.items():
        for needed in (needed for step in steps for needed in _needs(step) if holders.get(needed) != key):
            readers[needed].add(key)
    parcels: dict[Key, Key] = {}
    layer = Layer(plan.job)
    layer.update(plan)
    for key, steps in tasks.items():
        wanted = [step.key for step in steps if step.key in readers]
        sent = [result for result in wanted if any(_owner(reader) != _owner(key) for reader in readers[result])]
        # Rows must not travel with the few results that other workers need.
        if shape.workers and 0 < len(sent) < len(wanted):
            parcel = (*with_stage(key, "offer"), -1, len(layer))
            parcels |= dict.fromkeys(sent, layer.add(parcel, Joined((), [key], sent), TaskRef(key)).key)
    for key, steps in tasks.items():
        needs = [needed for step in steps for needed in _needs(step) if holders.get(needed) != key]
        sources = list(dict.fromkeys(_source(needed, key, holders, parcels) for needed in needs))
        is_plain = steps[0].key == key
        if is_plain and set(sources) == set(needs):
            layer.add(key, steps[0].function, *steps[0].args)
        else:
            wanted = [step.key for step in steps if step.key in readers]
            layer.add(key, Joined(steps, sources, None if is_plain else wanted), *map(TaskRef, sources))
    return layer


def _owner(key: Key) -> int | None:
    return place.owner if (place := parse_key(key)) else None


def _source(needed: Key, reader: Key, holders: dict[Key, Key], parcels: dict[Key, Key]) -> Key:
    holder = holders.get(needed, needed)
    return parcels[needed] if needed in parcels and _owner(reader) != _owner(holder) else holder


def _tasks(plan: Plan, shape: GraphSpec) -> dict[Key, list[Step]]:
    teams: dict[Key, list[Step | Chain]] = defaultdict(list)
    for step in plan.steps.values():
        teams[step.team or step.key].append(step)
    tasks: dict[Key, list[Step]] = {}
    for key, members in teams.items():
        is_apart = _stays_apart(key, members, shape)
        if is_apart:
            tasks |= {step.key: [step] for step in _steps(members, [(stage,) for stage in STAGES])}
        elif members[0].team:
            tasks[key] = list(_steps(members, [STAGES]))
        else:
            # ARA need not wait for the diagonal tile.
            runs = [STAGES[:-1], STAGES[-1:]] if getattr(members[0], "last", None) else [STAGES]
            tasks |= {step.key: [step] for step in _steps(members, runs)}
    return tasks


def _stays_apart(key: Key, members: list[Step | Chain], shape: GraphSpec) -> bool:
    if shape.fuse != "auto":
        return not shape.fuse
    # Each task on the critical path would delay all workers.
    seconds = [member.seconds for member in members if isinstance(member, Chain)]
    place = parse_key(key)
    return bool(seconds and place and place.urgency >= 0) and shape.pays_for_stages(sum(seconds) / len(seconds))


def _steps(members: Iterable[Step | Chain], runs: Sequence[tuple[str, ...]]) -> Iterator[Step]:
    """With each chain as a step for each of these runs of stages."""
    for member in members:
        if isinstance(member, Step):
            yield member._replace(team=None)
            continue
        state = None
        for stages in runs:
            last = member.last if stages[-1] == STAGES[-1] else None
            key = with_stage(member.key, stages[-1])
            yield Step(key, member.function, (stages, state, last, *member.args), None)
            state = TaskRef(key)
