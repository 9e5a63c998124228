"""The cost of each variant of the factorization, and CG on fractional diffusion against the preconditioner's tol."""

from __future__ import annotations

import argparse
import functools
import warnings

import numpy as np
import scipy.sparse.linalg

import tlrdask as tlr
from benchmarks import common
from benchmarks.common import GIB, Row, timed

VARIANTS = {
    "cholesky": tlr.cholesky,
    "ldl": tlr.ldl,
    "compensate": functools.partial(tlr.cholesky, compensate=True),
    "pivot frobenius": functools.partial(tlr.cholesky, pivot="frobenius"),
    "pivot spectral": functools.partial(tlr.cholesky, pivot="spectral"),
}
CONTRAST = 1e4
_RTOL = 1e-8


def variants(side: int, repeats: int) -> list[Row]:
    A = tlr.problems.covariance(tlr.problems.grid(side, side, side), tol=1e-6).compute()
    rows: dict[str, Row] = {}
    # In turns, so that drift in the machine's speed reaches all alike.
    for name, factorize in list(VARIANTS.items()) * repeats:
        F, seconds = common.factor_run(A, factorize, 1)
        row = rows.setdefault(name, {"variant": name, "seconds": seconds, "over cholesky": None})
        row["seconds"] = min(seconds, row["seconds"])
        if "error" not in row:
            row |= {
                "error": tlr.backward_error(A, F),
                "true error": common.checked_error(A, F),
                "L GiB": F.nbytes / GIB,
            }
    return [row | {"over cholesky": row["seconds"] / rows["cholesky"]["seconds"]} for row in rows.values()]


def preconditioned(side: int) -> tuple[float, list[Row]]:
    """The condition number, and the solves."""
    A = tlr.problems.fractional_diffusion(side, contrast=CONTRAST, tol=1e-7).compute()
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    rows = []
    for tol in (None, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        F, factor = (None, 0.0) if tol is None else timed(tlr.cholesky(A, tol=tol).compute)
        with warnings.catch_warnings(action="ignore", category=tlr.AccuracyWarning):  # The table says so.
            result, seconds = timed(functools.partial(tlr.cg, A, b, F, _RTOL, maxiter=300))
        rows.append(
            {
                "tol": "no preconditioner" if tol is None else f"{tol:.0e}",
                "iterations": result.iterations,
                "converged": result.converged,
                "factor s": factor,
                "cg s": seconds,
                "total s": factor + seconds,
                "L GiB": F and F.nbytes / GIB,
            }
        )
    largest, inverse = (scipy.sparse.linalg.eigsh(part.aslinearoperator(), 1, tol=1e-2)[0][0] for part in (A, F))
    return float(largest * inverse), rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=32, help="points along each axis of the cube")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--json")
    options = parser.parse_args()
    common.warm_up()
    costs = variants(options.side, options.repeats)
    common.print_table(f"Covariance on a grid of {options.side}³ at tol 1e-6", costs)
    condition, solves = preconditioned(options.side)
    common.print_table(f"Fractional diffusion, contrast {CONTRAST:g}, condition number {condition:.2g}", solves)
    common.write_json(options.json, {"variants": costs, "condition_number": condition, "cg": solves})


if __name__ == "__main__":
    main()
