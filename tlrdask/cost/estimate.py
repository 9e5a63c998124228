"""`estimate` and its result."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dask.base import get_scheduler
from dask.task_spec import Task
from dask.utils import format_bytes, parse_bytes

from tlrdask.collection import checks
from tlrdask.collection.config import Config
from tlrdask.collection.sizing import Resources
from tlrdask.cost.model import USABLE_MEMORY, Model
from tlrdask.cost.survey import Survey, survey_matrix, survey_source
from tlrdask.cost.workload import Workload
from tlrdask.graph.compress import ingredients_of
from tlrdask.graph.layer import tile_work
from tlrdask.linalg.summary import Summary
from tlrdask.matrix import Matrix
from tlrdask.monitor.duration import format_duration

_SAMPLING_SECONDS = 1.5
# Each range reaches from the estimate over this to the estimate times this.
_BYTES_SPREAD = 1.2
_PEAK_SPREAD = 1.4
_TIME_SPREAD = 2.0
_UNSAMPLED_SPREAD = 2.0
_FRESH_WORKER_BYTES = 250 * 2**20
_NOTICEABLE_SECONDS = 5.0


@dataclass(frozen=True, repr=False)
class Estimate:
    """What `estimate` expects of a factorization. It prints as a table.

    Attributes
    ----------
    nbytes : int
        Of the factor.
    peak_nbytes : int
        The most memory that the process, or each worker, takes if nothing spills.
    seconds : float
        From now to the factor, with the building of a lazy matrix.
    ranges : dict
        A low and a high value for each of those three, by name.
    mean_rank : float
        Of the factor's tiles below the diagonal.
    workers : int
        How many workers of this kind are worth asking for: enough to hold the factor, and more while twice as many
        save a quarter of the time.
    limit : str
        What takes most of the time: "arithmetic", "the critical path", "the scheduler" or "the network".
    concerns : tuple of str
        That the factor will not fit, or that dense Cholesky would be faster, each with its remedy.
    """

    nbytes: int
    peak_nbytes: int
    seconds: float
    ranges: dict[str, tuple[float, float]]
    mean_rank: float
    workers: int
    limit: str
    concerns: tuple[str, ...]
    _heading: str = field(default="", compare=False)

    def __repr__(self) -> str:
        rows = [("", "Estimate", "Range")]
        for label, name in (("Factor", "nbytes"), ("Peak of a process", "peak_nbytes"), ("Time", "seconds")):
            text = format_duration if name == "seconds" else _size
            rows.append((label, text(getattr(self, name)), " to ".join(map(text, self.ranges[name]))))
        rows += [("Mean rank", f"{self.mean_rank:.1f}", ""), ("Limited by", self.limit, "")]
        rows.append(("Workers worth having", str(self.workers), ""))
        table = [f"{label:<22}{value:<14}{spread}".rstrip() for label, value, spread in rows]
        return "\n".join([self._heading, *table, *self.concerns])


def _size(nbytes: float) -> str:
    return f"{nbytes / 2**20:.0f} MiB" if 10 * 2**20 <= nbytes < 2**30 else format_bytes(round(nbytes))


def estimate(
    A: Matrix, workers: int | None = None, threads: int | None = None, memory: int | str | None = None
) -> Estimate:
    """The memory and the time that ``cholesky(A)`` will take, from a sample of tiles and the device's measured rate.

    Parameters
    ----------
    A : Matrix
        Lazy, from `from_kernel`, `from_function` or an array in memory; or any that is persisted or computed.
    workers, threads : int, optional
        Of a cluster to plan for, and the threads of each worker. By default, the threads or the cluster in use.
    memory : int or str, optional
        Of each worker, in bytes or as in ``"64 GiB"``.

    Returns
    -------
    Estimate

    Raises
    ------
    TypeError, ValueError
        If A is no `Matrix` or would have to be built first, or the cluster's description is not positive numbers.

    Notes
    -----
    A described cluster is taken to have cores like those at hand. To make a lazy matrix that is too large for this
    machine, set ``tlrdask.check_memory`` to False in Dask's config.

    Examples
    --------
    >>> A = tlr.problems.covariance(tlr.problems.grid(32, 32), tol=1e-4)
    >>> plan = tlr.estimate(A)
    >>> plan.nbytes < 8 * 1024**2
    True
    """
    return estimate_within(_SAMPLING_SECONDS, A, workers, threads, memory)


def estimate_within(budget: float, A: Matrix, workers: Any = None, threads: Any = None, memory: Any = None) -> Estimate:
    """`estimate`, with so many seconds to sample more than the fewest tiles."""
    if not isinstance(A, Matrix):
        raise TypeError(
            f"estimate takes a tlrdask matrix, not {type(A).__name__}; "
            "make one with from_kernel, from_array or from_function"
        )
    if not A._header.form.is_plain:
        raise ValueError("estimate takes a real symmetric matrix; for any other, factor a part of the points")
    resources = _described(Resources.find(), workers, threads, memory)
    survey, matrix_nbytes = _survey(A, budget)
    if workers is not None:
        survey = replace(survey, resident_nbytes=_FRESH_WORKER_BYTES)
    elif not resources.workers:
        matrix_nbytes = 0  # It is part of what this process holds now.
    model = Model(A._header, Config.read(), survey, matrix_nbytes)
    nbytes, peak, seconds = survey.workload.nbytes, model.peak_nbytes(resources), model.seconds(resources)
    doubt = 1 + survey.relative_error if survey.sampled_tiles or A._header.layout.tiles == 1 else _UNSAMPLED_SPREAD
    spreads = {
        "nbytes": (nbytes, _BYTES_SPREAD),
        "peak_nbytes": (peak, _PEAK_SPREAD),
        "seconds": (seconds, _TIME_SPREAD),
    }
    limits = model.limits(resources)
    return Estimate(
        nbytes=nbytes,
        peak_nbytes=peak,
        seconds=seconds,
        ranges={name: (value / spread / doubt, value * spread * doubt) for name, (value, spread) in spreads.items()},
        mean_rank=survey.workload.mean_rank,
        workers=model.useful_workers(resources),
        limit=max(limits, key=limits.__getitem__),
        concerns=tuple(filter(None, [_lack_of_memory(model, resources), _lack_of_gain(model, resources)])),
        _heading=_heading(A, resources),
    )


def _described(found: Resources, workers: Any, threads: Any, memory: Any) -> Resources:
    """What is not described is as in the process or the workers at hand."""
    workers = found.workers if workers is None else checks.whole_number("workers", workers)
    threads = found.threads // max(found.workers, 1) if threads is None else checks.whole_number("threads", threads)
    if isinstance(memory, str):
        try:
            memory = parse_bytes(memory)
        except ValueError:
            raise ValueError(f"memory must be a number of bytes or a size such as '64 GiB', not {memory!r}") from None
    memory = found.worker_memory if memory is None else int(checks.positive_number("memory", memory))
    return replace(found, threads=threads * max(workers, 1), workers=workers, worker_memory=memory)


def _survey(A: Matrix, budget: float) -> tuple[Survey, int]:
    """Also the bytes of a matrix that is built already."""
    ingredients, recipe, summary = ingredients_of(A._lazy()), A._header.recipe, None
    if ingredients is None:
        if A._state()[0] == "lazy":
            raise ValueError(
                "estimate cannot sample a lazy matrix that comes from arithmetic, a Dask array or a store. Persist it "
                "first, or give from_kernel the whole kernel and the nugget."
            )
        summary = A._summary()
        if recipe and not recipe.is_derived:
            ingredients = ingredients_of(recipe.make(tile_size=A.tile_size)._lazy())
    if ingredients is not None:
        survey = _on_one_thread(A, functools.partial(survey_source, *ingredients, summary is not None, budget))
    else:
        assert summary is not None
        survey = _on_one_thread(A, functools.partial(survey_matrix, _like_matrix(summary), A.device))
    return survey, summary.nbytes if summary else 0


def _on_one_thread(A: Matrix, survey: Callable[[], Survey]) -> Survey:
    """Where the matrix would be computed: on a worker, if there is a cluster."""
    # A new key each time, since the rates and the memory in use change.
    key = f"tlr-estimate-{uuid.uuid4().hex}"
    return get_scheduler(collections=[A])({key: Task(key, _alone, survey)}, [key])[0]


def _alone(survey: Callable[[], Survey]) -> Survey:
    with tile_work(1):
        return survey()


def _like_matrix(summary: Summary) -> Workload:
    layout, ranks = summary.layout, np.tril(summary.ranks, -1)
    single = Workload.of(layout, ranks, 0 * ranks)
    share_of_doubles = (summary.nbytes - single.nbytes) / max(8 * layout.tile_size * ranks.sum(), 1)
    return Workload.of(layout, ranks, ranks * share_of_doubles)


def _heading(A: Matrix, resources: Resources) -> str:
    threads = resources.threads // max(resources.workers, 1)
    where = "a GPU" if A.device == "cuda" else _counted(threads, "thread")
    if resources.workers:
        where = f"{_counted(resources.workers, 'worker')} with {where}"
    return f"{A.shape[0]:,} rows in tiles of {A.tile_size:,}, on {where}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _lack_of_memory(model: Model, resources: Resources) -> str | None:
    peak, memory = model.peak_nbytes(resources), resources.worker_memory
    if peak <= memory * (USABLE_MEMORY if resources.workers else 1):
        return None
    if not resources.workers:
        problem = f"The factor will not fit: this process needs about {_size(peak)} and may have {_size(memory)}."
    else:
        outcome = "not fit in memory" if peak > memory else "spill to disk"
        problem = f"The factor will {outcome}: each worker needs about {_size(peak)} and has {_size(memory)}."
    fewest = model.fewest_workers(resources)
    remedy = f"{_counted(fewest, 'worker')} of that size" if fewest else "workers with more memory"
    return f"{problem} Use {remedy}, or a larger tol."


def _lack_of_gain(model: Model, resources: Resources) -> str | None:
    dense, seconds = model.dense_seconds(resources), model.seconds(resources)
    nbytes = 8 * model.header.layout.n**2
    if nbytes > USABLE_MEMORY * resources.worker_memory or seconds < max(_NOTICEABLE_SECONDS, 1.25 * dense):
        return None
    return (
        f"Dense Cholesky would probably be faster: about {format_duration(dense)} in {_size(nbytes)}, against "
        f"{format_duration(seconds)}. Use that, or a larger tol."
    )
