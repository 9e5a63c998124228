"""Where the tasks of solves and products run. Dask alone would copy a busy worker's panels to an idle one."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

from tlrdask.cluster.keys import parse_key

if TYPE_CHECKING:
    from distributed.scheduler import TaskState

PASSES = frozenset({"tlr-forward", "tlr-back", "tlr-multiply", "tlr-upper", "tlr-lower"})


def workers_for_pass(task: TaskState, allowed: set[str]) -> set[str]:
    """The allowed workers with most of its panels, or none if its other inputs are more to move."""
    held: Counter[str] = Counter()
    others = 0
    for needed in task.dependencies:
        if (place := parse_key(needed.key)) and place.stage in ("row", "compress"):
            holders = allowed.intersection(worker.address for worker in needed.who_has or ())
            held.update(dict.fromkeys(holders, needed.get_nbytes()))
        else:
            others += needed.get_nbytes()
    most = max(held.values(), default=0)
    return {address for address, nbytes in held.items() if nbytes == most and nbytes > others}
