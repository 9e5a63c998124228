"""How long a factorization on threads holds the GIL: py-spy's samples with --gil, and their share of all.

With --threads it takes the graph for so many, and runs it on this machine's. No machine can run it in less time.
"""

from __future__ import annotations

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import dask

import tlrdask as tlr
from benchmarks import common
from benchmarks.cases import CASES

_SECONDS, _SAMPLES_A_SECOND = 6.0, 100


def samples(spy: str, factor: tlr.Factor, repeats: int, *options: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "samples"
        command = [spy, "record", "--pid", str(os.getpid()), "--nonblocking", "-f", "raw", "-o", str(output), *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as recorder:
            if not recorder.stdout.readline():
                sys.exit("py-spy cannot attach to this process; it needs the right to trace")
            common.timed(factor.compute, repeats)
            recorder.send_signal(signal.SIGINT)
            recorder.communicate()
        return sum(int(line.rpartition(" ")[2]) for line in output.read_text().splitlines())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help="A to E; all by default")
    parser.add_argument("--threads", type=int, help="build the graph for so many")
    parser.add_argument("--shards", type=int, help="in place of the automatic number")
    parser.add_argument("--from-points", action="store_true", help="include building the matrix")
    options = parser.parse_args()
    spy = shutil.which("py-spy") or shutil.which("py-spy", path=Path(sys.executable).parent)
    if spy is None:
        parser.error("py-spy is missing; install the benchmark extra")
    common.warm_up()
    rows = []
    for name in options.cases:
        grid, tol = CASES[name]
        lazy = tlr.problems.covariance(tlr.problems.grid(*grid), tol=tol)
        matrix = lazy if options.from_points else lazy.compute()
        with dask.config.set({"num_workers": options.threads, "tlrdask.shards": options.shards}):
            factor = tlr.cholesky(matrix)
        repeats = max(1, round(_SECONDS / common.timed(factor.compute)[1]))
        held, running = samples(spy, factor, repeats, "--gil"), samples(spy, factor, repeats)
        seconds = held / repeats / _SAMPLES_A_SECOND
        rows.append({"case": name, "samples": running, "GIL s": seconds, "GIL %": 100 * held / running})
    common.print_table("Time under the GIL", rows)


if __name__ == "__main__":
    main()
