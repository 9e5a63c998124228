"""What each part buys, on random points in a ball, whose tiles have uneven ranks."""

from __future__ import annotations

import argparse

import tlrdask as tlr
from benchmarks import common
from benchmarks.common import GIB

# With the default workspace nearly every column is one batch, and there is nothing to re-batch.
_TIGHT = {"workspace": "16 MiB"}
SETTINGS = {
    "baseline": {},
    "double precision": {"precision": "double"},
    "2 shards": {"shards": 2},
    "no lookahead": {"lookahead": False},
    "no strides": {"stride": 1},
    "no fusion": {"fuse": False},
    "16 MiB workspace, re-batching": _TIGHT,
    "16 MiB workspace, fixed batches": _TIGHT | {"rebatch": False},
}
ON_WORKERS = ("baseline", "2 shards", "no lookahead", "no strides", "no fusion")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=16384)
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--repeats", type=int, default=5, help="runs of each setting, of which the fastest counts")
    parser.add_argument("--json")
    options = parser.parse_args()
    common.warm_up()
    lazy = tlr.problems.covariance(tlr.problems.ball(options.n), tol=options.tol)
    A, rows = lazy.compute(), {}
    # In turns, so that drift in the machine's speed reaches all alike.
    for name, config in list(SETTINGS.items()) * options.repeats:
        F, seconds = common.factor_run(A, tlr.cholesky, 1, **config)
        if name in rows:
            rows[name]["threads s"] = min(seconds, rows[name]["threads s"])
            continue
        rows[name] = {
            "setting": name,
            "threads s": seconds,
            "batches": F.report.batches,
            "error": common.checked_error(A, F),
            "L GiB": F.nbytes / GIB,
        }
    with common.worker_processes(2):
        A = common.finished(lazy)
        for name in ON_WORKERS * options.repeats:
            seconds = common.factor_run(A, lambda A: tlr.cholesky(A).nbytes, 1, **SETTINGS[name])[1]
            rows[name]["workers s"] = min(seconds, rows[name].get("workers s", seconds))
    columns = ["setting", "threads s", "workers s", "batches", "error", "L GiB"]
    common.print_table(f"{options.n} points in a ball, tol {options.tol:g}", list(rows.values()), columns)
    common.write_json(options.json, rows)


if __name__ == "__main__":
    main()
