"""Sums, multiples, diagonals and traces of matrices, a panel at a time."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tlrdask.backends import backend_of
from tlrdask.backends.blocks import ALL, Blocks, multiply, product
from tlrdask.linalg.accuracy import EPSILON, Accuracy
from tlrdask.linalg.ara import Ara
from tlrdask.linalg.batching import Policy, taking_workspace
from tlrdask.linalg.expressions import LowRankSums, addends_of
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.low_rank import LowRankTiles, Terms
from tlrdask.tiles.panel import Halves, MatrixColumn, MatrixPanel, both_halves, on_diagonal
from tlrdask.tiles.rows import TileRows
from tlrdask.tiles.work import Work

# The operands have spent the other half of their tolerances.
_SUM_SHARE = 0.5


def _times(panel: MatrixPanel, factor: float, unit: float) -> MatrixPanel:
    """The stored numbers times a factor, in another unit."""
    if factor == 1:
        return replace(panel, unit=unit)
    low_rank = LowRankTiles(*(Terms(part.u, part.v * factor, part.counts) for part in panel.low_rank.parts))
    return replace(panel, diagonal=panel.diagonal * factor, low_rank=low_rank, unit=unit, norm=panel.norm * abs(factor))


def scaled(panel: MatrixPanel, factor: float) -> MatrixPanel:
    if not factor:
        nothing = panel.low_rank.window(len(panel.tiles), len(panel.tiles))
        return replace(panel, diagonal=panel.diagonal * 0.0, low_rank=nothing, norm=0.0, work=Work())
    # Units are powers of 4.
    power = 4.0 ** min(round(math.log(abs(factor), 4)), 511)
    unit, tol = panel.unit * power, panel.tol * abs(factor)
    if not (min(unit, tol) > 0 and math.isfinite(unit * max(2 * panel.norm, 1.0))):
        raise OverflowError(f"{factor:g} times this matrix is beyond the range of float64")
    return replace(_times(panel, factor / power, unit), tol=tol, work=Work())


def added(spec: FactorSpec, first: MatrixPanel, second: MatrixPanel, sign: float) -> MatrixPanel:
    """first + sign · second, recompressed. The tolerances add."""
    backend, m, count, work = spec.backend, spec.layout.tile_size, len(first.tiles), Work()
    unit, tol = max(first.unit, second.unit), first.tol + second.tol
    first, second = _times(first, first.unit / unit, unit), _times(second, sign * second.unit / unit, unit)
    low_rank, norm = first.low_rank, first.norm + second.norm
    if count:
        accuracy, nothing = Accuracy(tol / unit, norm, m, spec.mixed, _SUM_SHARE), LowRankTiles.empty(backend, m)
        parts = [run.tiles(ALL) for panel in (first, second) for run in panel.low_rank.runs]
        expression = LowRankSums(
            addends=addends_of(parts, double=not accuracy.single_limit()),
            left=TileRows.of(backend, m, [nothing], 0).select(np.zeros(count, int)).runs,
            right=nothing.runs,
            guesses=np.maximum(first.low_rank.ranks, second.low_rank.ranks),
            seed=(spec.seed,),
        )
        with taking_workspace(backend, spec.workspace) as workspace:
            tiles = Ara(expression, accuracy, Policy(workspace), workspace, spec.block_size, work=work).run()
            weights = np.sqrt(backend.squared_norms(tiles.v.stacked()))
            low_rank = LowRankTiles.split(tiles, weights, accuracy.single_limit(), m)
    return MatrixPanel(first.index, first.diagonal + second.diagonal, low_rank, unit, tol, norm, work)


def conjugated(panel: MatrixPanel) -> MatrixPanel:
    """Of a complex matrix."""
    return _imaginary_times(panel, rows=-1, columns=-1)


def unflipped(panel: MatrixPanel) -> Halves[MatrixPanel]:
    """Of a complex symmetric matrix, as a general one has it. See `tlrdask.tiles.form`."""
    return Halves(_imaginary_times(panel, rows=-1, columns=1), _imaginary_times(panel, rows=1, columns=-1))


def _imaginary_times(panel: MatrixPanel, *, rows: int, columns: int) -> MatrixPanel:
    """The lower triangle, with the rows and the columns of the imaginary parts times these signs."""
    backend, m = backend_of(panel.diagonal), panel.low_rank.double.u.shape[1]
    left, right = (np.resize(np.array([1, sign], np.float32), m) for sign in (rows, columns))
    i, j = np.tril_indices(math.isqrt(2 * len(panel.diagonal)))
    diagonal = panel.diagonal * backend.asarray(left[i] * right[j])
    left, right = backend.asarray(left), backend.asarray(right)
    low_rank = LowRankTiles(*(Terms(part.u * right, part.v * left, part.counts) for part in panel.low_rank.parts))
    return replace(panel, diagonal=diagonal, low_rank=low_rank, work=Work())


def with_diagonal_added(panel: MatrixPanel, values: np.ndarray) -> MatrixPanel:
    packed, values = panel.diagonal.copy(), values / panel.unit
    packed[on_diagonal(packed)] += backend_of(packed).asarray(values)
    # A few huge entries put no rounding into the others, so they count only as far as they raise no threshold.
    sizes, harmless = np.abs(values), panel.tol / panel.unit / (128 * EPSILON)
    return replace(panel, diagonal=packed, norm=panel.norm + float(min(sizes.max(), harmless)), work=Work())


def with_exact_added(panel: MatrixPanel, exact: MatrixPanel) -> MatrixPanel:
    """The second is a panel of a diagonal matrix."""
    return with_diagonal_added(panel, diagonal_of(exact))


def diagonal_of(panel: MatrixPanel, *, is_complex: bool = False) -> np.ndarray:
    """With ``is_complex``, the real and the imaginary part of each entry in turn."""
    places = on_diagonal(panel.diagonal)
    if is_complex:
        places[1::2] -= 1
    return backend_of(panel.diagonal).to_host(panel.diagonal[places]) * panel.unit


def inner_product(first: MatrixColumn, second: MatrixColumn) -> float:
    """What a tile column and the tile row of the same index add to tr(A B)."""
    if isinstance(first, MatrixPanel) and isinstance(second, MatrixPanel):
        return _inner_product(first, second)
    return sum(map(_inner_product, both_halves(first), both_halves(second)[::-1])) / 2


def _inner_product(first: MatrixPanel, second: MatrixPanel) -> float:
    """For symmetric matrices. For two tiles, it is the sum of u u'ᵀ ∘ v v'ᵀ."""
    backend, at = backend_of(first.diagonal), on_diagonal(first.diagonal)
    total = first.diagonal @ second.diagonal - (first.diagonal[at] @ second.diagonal[at]) / 2
    for one in (run.tiles(ALL) for run in first.low_rank.runs if run.u.rows):
        for other in (run.tiles(ALL) for run in second.low_rank.runs if run.u.rows):
            grams, entries = [product(x, y.T) for x, y in zip(one, other, strict=True)], one.u.rows * other.u.rows
            left, right = (Blocks(backend, gram.itemsize, gram.address, 1, entries, entries, gram) for gram in grams)
            sums = backend.xp.empty((len(entries), 1, 1))
            multiply(Blocks.of(sums), left, right.T)
            total = total + sums.sum()
    return 2 * float(total) * first.unit * second.unit
