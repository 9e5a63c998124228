"""The check of an inverse against solves with its factor. Its recurrence may magnify errors, and nothing else tells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from dask.task_spec import TaskRef

from tlrdask.backends import Array
from tlrdask.cluster import link
from tlrdask.errors import AccuracyWarning
from tlrdask.graph.layer import Layer, LazyPanels
from tlrdask.graph.operate import add_pass
from tlrdask.linalg.accuracy import automatic_shift
from tlrdask.linalg.products import MULTIPLY, SOLVE, to_tiles
from tlrdask.linalg.spec import FactorSpec
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.panel import MatrixPanel

PROMISE = 100.0
"""The 2-norm of the error, in units of ``tol``, above which there is a warning."""
_UNRESOLVED = 0.1


def _noise(spec: FactorSpec) -> Array:
    layout = spec.layout
    return to_tiles(spec.backend, layout, np.arange(layout.n), np.random.default_rng(0).standard_normal((layout.n, 1)))


def _product(spec: FactorSpec, factor: Summary, panels: Sequence[MatrixPanel], x: Array) -> Array:
    """In the units of a solve."""
    return MULTIPLY.passes[0].function(spec.layout, panels, x) * (panels[0].unit * factor.unit)


def _length(x: Array) -> float:
    return float((x * x).sum()) ** 0.5


def _error(solved: Array, products: Sequence[Array]) -> Array:
    return sum(products) - solved


def _judge(factor: Summary, last: MatrixPanel, x: Array, solved: Array, once: Array, twice: Array) -> None:
    error = _length(twice) / (_length(once) or 1.0) / factor.unit
    size = _length(solved) / _length(x) / factor.unit
    if not error <= PROMISE * last.tol:
        link.warn(
            AccuracyWarning(
                f"the inverse is off by about {error:.3g} in the 2-norm, which is {error / last.tol:,.0f} times its "
                f"tol of {last.tol:.3g}, and {error / size:.1e} of its typical size: the matrix is ill-conditioned, "
                "and magnifies the tiles' errors. Lower tol by the factor that you need, add a nugget, or use solve."
            )
        )
    if automatic_shift(factor.tol, factor.layout.tiles) * size > _UNRESOLVED:
        link.warn(
            AccuracyWarning(
                f"the matrix has eigenvalues of {1 / size:.3g} or less, which the factor's tol of {factor.tol:.3g} "
                "does not resolve, so the inverse of the factor may be far from that of the matrix. Build and factor "
                "the matrix with a lower tol, or add a nugget."
            )
        )


def add_check(layer: Layer, spec: FactorSpec, factor: LazyPanels, groups: list[list[TaskRef]]) -> TaskRef:
    """Two steps of the power method on the inverse's error. ``groups`` are the inverse's panels."""
    job, summary = layer.job, TaskRef(factor.summary)
    vectors, solves = [layer.add((f"tlr-vectors-{job}", 0), _noise, spec)], []
    for turn in range(2):
        x = solved = vectors[-1]
        for step in SOLVE.passes:
            solved = add_pass(layer, step, factor, spec.device, turn, solved)
        products = [
            layer.add((f"tlr-multiply-{job}", turn, g), _product, spec, summary, panels, x)
            for g, panels in enumerate(groups)
        ]
        solves.append(solved)
        vectors.append(layer.add((f"tlr-vectors-{job}", turn + 1), _error, solved, products))
    return layer.add(f"tlr-verdict-{job}", _judge, summary, groups[0][-1], vectors[0], solves[0], *vectors[1:])
