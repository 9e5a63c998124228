"""The share of a factorization on threads during which the GIL is held: py-spy's samples with --gil, over all."""

from __future__ import annotations

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import tlrdask as tlr
from benchmarks import common
from benchmarks.cases import CASES

_SECONDS = 6.0


def samples(spy: str, matrix: tlr.Matrix, repeats: int, *options: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "samples"
        command = [spy, "record", "--pid", str(os.getpid()), "--nonblocking", "-f", "raw", "-o", str(output), *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as recorder:
            if not recorder.stdout.readline():
                sys.exit("py-spy cannot attach to this process; it needs the right to trace")
            common.timed(lambda: tlr.cholesky(matrix).compute(), repeats)
            recorder.send_signal(signal.SIGINT)
            recorder.communicate()
        return sum(int(line.rpartition(" ")[2]) for line in output.read_text().splitlines())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help="A to E; all by default")
    options = parser.parse_args()
    spy = shutil.which("py-spy") or shutil.which("py-spy", path=Path(sys.executable).parent)
    if spy is None:
        parser.error("py-spy is missing; install the benchmark extra")
    common.warm_up()
    rows = []
    for name in options.cases:
        grid, tol = CASES[name]
        matrix, seconds = common.timed(tlr.problems.covariance(tlr.problems.grid(*grid), tol=tol).compute)
        # A factorization takes about twice as long as the build.
        repeats = max(1, round(_SECONDS / (2 * seconds)))
        held, running = samples(spy, matrix, repeats, "--gil"), samples(spy, matrix, repeats)
        rows.append({"case": name, "samples": running, "GIL %": 100 * held / running})
    common.print_table("Time under the GIL", rows)


if __name__ == "__main__":
    main()
