"""Where the tasks of solves and products run. Dask alone would copy a busy worker's panels to an idle one."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

from tlrdask.cluster.keys import parse_key

if TYPE_CHECKING:
    from distributed.scheduler import TaskState

PASSES = frozenset({"tlr-forward", "tlr-back", "tlr-multiply", "tlr-upper", "tlr-lower"})
_RESTRICTIONS = frozenset({"workers", "restrictions", "resources"})


def is_ours_to_place(task: TaskState) -> bool:
    """A pass that the user has not restricted."""
    return task.prefix.name in PASSES and _RESTRICTIONS.isdisjoint(task.annotations or ())


def pin_if_ready(task: TaskState) -> None:
    """Send a pass to the workers with most of its panels, unless its other inputs are more to move."""
    if task.state != "waiting" or task.waiting_on or not is_ours_to_place(task):
        return
    held: Counter[str] = Counter()
    others = 0
    for needed in task.dependencies:
        if (place := parse_key(needed.key)) and place.stage in ("row", "compress"):
            held.update({worker.address: needed.get_nbytes() for worker in needed.who_has or ()})
        else:
            others += needed.get_nbytes()
    most = max(held.values(), default=0)
    holders = {address for address, nbytes in held.items() if nbytes == most}
    task.worker_restrictions, task.loose_restrictions = holders if most > others else None, True
