"""The paper's covariance problems, against H2Opus's figures and against dense and HODLR baselines."""

from __future__ import annotations

import argparse
import json
import os
import statistics
from pathlib import Path

import dask
import numpy as np

import tlrdask as tlr
from benchmarks import baselines, common
from benchmarks.common import GIB, Row, finished, timed

CASES = {
    "A": ((32, 32, 32), 1e-6),
    "B": ((32, 32, 32), 1e-2),
    "C": ((256, 128), 1e-6),
    "D": ((512, 256), 1e-6),
    "E": ((512, 256), 1e-2),
    "F": ((64, 64, 32), 1e-6),
}
_CALIBRATIONS = 4
_LOOSEST_TOL = 1e-2  # at five times this, case E has no Cholesky factor without a shift


def _matrix(grid: tuple[int, ...], tol: float, device: str = "cpu") -> tlr.Matrix:
    return tlr.problems.covariance(tlr.problems.grid(*grid), tol=tol, device=device)


def in_phases(grid: tuple[int, ...], tol: float, largest_error: float | None, repeats: int) -> Row:
    """Build, then factor, on threads. With ``largest_error``, tol is first set so that the error is somewhat below."""
    common.warm_up()
    for attempt in range(_CALIBRATIONS):
        A = F = None
        A, build = timed(_matrix(grid, tol).compute)
        F, factor = timed(tlr.cholesky(A).compute)
        error, used = tlr.backward_error(A, F), tol
        if largest_error is None or (error <= largest_error and (attempt or error > largest_error / 2)):
            break
        tol = min(float(f"{0.85 * tol * largest_error / error:.1e}"), _LOOSEST_TOL)
        if tol == used:
            break
    times = [factor]
    for _ in range(repeats - 1):
        F = None
        F, seconds = timed(tlr.cholesky(A).compute)
        times.append(seconds)
    factor, report = statistics.median(times), F.report
    b, n = np.ones(A.shape[0]), A.shape[0]
    with dask.config.set(num_workers=1):
        on_one_thread = {
            "solve, 1 thread": timed(lambda: F.solve(b), 3)[1],
            "product, 1 thread": timed(lambda: A @ b, 3)[1],
        }
    return {
        "tol": used,
        "tile": A.tile_size,
        "build s": build,
        "factor s": factor,
        "spread": f"{min(times):.3g} to {max(times):.3g}",
        "solve s": timed(lambda: F.solve(b), 5)[1],
        "product s": timed(lambda: A @ b, 5)[1],
        **on_one_thread,
        "error": error,
        "true error": common.checked_error(A, F),
        "L GiB": F.nbytes / GIB,
        "logdet": float(F.logdet()),
        "entries %": 100 * A._summary().work.counts["entries"] / (n * (n + 1) / 2),
        "GFLOP/s": sum(report.flops.values()) / factor / 1e9,
        "phases": report.seconds,
    }


def end_to_end(grid: tuple[int, ...], tol: float) -> Row:
    """From points to factor as one graph, which releases the matrix as it goes."""
    common.warm_up()
    lazy, planning = timed(lambda: tlr.cholesky(_matrix(grid, tol)))
    seconds = timed(lazy.compute)[1]
    return {"both s": planning + seconds, "peak GiB": common.peak_bytes() / GIB, "tasks": len(lazy.__dask_graph__())}


def on_workers(grid: tuple[int, ...], tol: float, workers: int) -> Row:
    with common.worker_processes(workers):
        A = finished(_matrix(grid, tol))
        return {"workers s": timed(lambda: finished(tlr.cholesky(A)))[1]}


def on_gpus(grid: tuple[int, ...], tol: float) -> Row:
    from dask_cuda import LocalCUDACluster
    from distributed import Client

    with LocalCUDACluster(host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster, Client(cluster):
        common.warm_up("cuda")
        A, build = timed(lambda: finished(_matrix(grid, tol, "cuda")))
        F, factor = timed(lambda: finished(tlr.cholesky(A)))
        b = np.ones(A.shape[0])
        return {
            "tol": tol,
            "tile": A.tile_size,
            "build s": build,
            "factor s": factor,
            "solve s": timed(lambda: F.solve(b).compute(), 3)[1],
            "error": tlr.backward_error(A, F),
            "true error": common.checked_error(A, F),
            "L GiB": int(F.nbytes.compute()) / GIB,
            "phases": F.report.seconds,
        }


def against(row: Row, peer: Row, rate: float) -> Row:
    """H2Opus's time, scaled to this GEMM rate, over ours. Bytes and error are ours as a share of its."""
    peer = peer | {name: peer[name] * peer["gemm_gflops"] / rate for name in peer if name.endswith("_seconds")}
    ratios = {
        "factor": peer["factor_seconds"] / row["factor s"],
        "solve": peer["solve_seconds"] / row["solve s"],
        "error %": 100 * row["error"] / peer["error"],
        "bytes %": 100 * row["L GiB"] / peer["factor_gib"],
    }
    if "workers s" in row:
        ratios["factor on workers"] = peer["factor_seconds"] / row["workers s"]
    if "both s" in row:
        ratios["build and factor"] = (peer["build_seconds"] + peer["factor_seconds"]) / row["both s"]
    return {"case": row["case"], **ratios}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help="A to F; all by default")
    parser.add_argument("--peer", help="H2Opus's figures, in the form of benchmarks/h2opus.json")
    parser.add_argument("--workers", type=int, default=2, help="worker processes for the cluster run; 0 skips it")
    parser.add_argument("--repeats", type=int, default=3, help="factorizations on threads, of which the median counts")
    parser.add_argument("--no-baselines", action="store_true")
    parser.add_argument("--gpu", action="store_true", help="run on a LocalCUDACluster instead")
    parser.add_argument("--json", help="also write the results to this file")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}; the cases are {', '.join(CASES)}")
    if options.peer and "OPENBLAS_CORETYPE" in os.environ:
        parser.error("OPENBLAS_CORETYPE can lower the GEMM rate, by which the peer's times are scaled: unset it")
    peer = json.loads(Path(options.peer).read_text())["cases"] if options.peer else {}
    rate, rows = 0.0, []
    for name in options.cases:
        # A low reading would flatter the ratios, so the best of the run counts.
        (grid, tol), rate = CASES[name], max(rate, common.gemm_rate())
        if options.gpu:
            row = on_gpus(grid, tol)
        else:
            row = common.isolated(in_phases, grid, tol, peer.get(name, {}).get("error"), options.repeats)
            row |= common.isolated(end_to_end, grid, row["tol"])
            row |= on_workers(grid, row["tol"], options.workers) if options.workers else {}
            row["of GEMM %"] = 100 * row["GFLOP/s"] / rate
        rows.append({"case": name, **row})
    times = ["case", "tol", "tile", "build s", "factor s", "spread", "both s", "workers s", "solve s", "product s"]
    common.print_table("Times", rows, [*times, "error", "true error", "solve, 1 thread", "product, 1 thread"])
    sizes = ["case", "L GiB", "peak GiB", "entries %", "tasks", "GFLOP/s", "of GEMM %"]
    common.print_table(f"Memory and work (float64 GEMM runs at {rate:.0f} GFLOP/s)", rows, sizes)
    common.print_table("Seconds by phase, over all threads", [{"case": row["case"], **row["phases"]} for row in rows])
    results = {"gemm_gflops": rate, "cases": rows}
    if ratios := [against(row, peer[row["case"]], rate) for row in rows if row["case"] in peer]:
        common.print_table("Against H2Opus", results.setdefault("against_h2opus", ratios))
    if not (options.no_baselines or options.gpu):
        common.print_table(
            "Baselines, from points to log-determinant", results.setdefault("baselines", baselines.run())
        )
    common.write_json(options.json, results)


if __name__ == "__main__":
    main()
