"""The paper's pictures of ranks. Importing this needs Matplotlib."""

from __future__ import annotations

import io

import numpy as np
from dask.utils import format_bytes

from tlrdask.linalg.summary import Summary
from tlrdask.tiles.form import Form

try:
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator
except ImportError as error:
    raise ImportError("plots need Matplotlib: pip install 'tlrdask[plot]'") from error


class RankFigure(Figure):
    """Not managed by pyplot, so that it opens no window and is freed like any object. A notebook still shows it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plot_ranks(summary: Summary, kind_name: str, form: Form) -> Figure:
    """The heatmap of the ranks, and their distribution."""
    figure = RankFigure(figsize=(10, 4.4), layout="constrained")
    rows, _ = form.shape(summary.layout)
    tile_size = summary.layout.tile_size // form.parts
    figure.suptitle(
        f"{kind_name}: {rows:,} rows in tiles of {tile_size:,}, tol {summary.tol:.3g}, {format_bytes(summary.nbytes)}"
    )
    left, right = figure.subplots(1, 2)
    ranks = form.ranks(summary.layout, summary.ranks)
    is_dense = np.eye(len(ranks), ranks.shape[1], dtype=np.bool_) & (form.block is None)
    is_lower = np.tri(len(ranks), ranks.shape[1], dtype=np.bool_)
    counted = ranks[~is_dense & (is_lower | (not form.is_plain))]
    is_hidden = ~is_lower & (form.is_plain and kind_name != "Matrix")
    _draw_heatmap(figure, left, np.ma.array(ranks, mask=is_hidden), is_dense, int(counted.max(initial=2)))
    _draw_distribution(right, counted, tile_size, "tiles below the diagonal" if form.is_plain else "low-rank tiles")
    return figure


def _draw_heatmap(figure: Figure, axes: Axes, ranks: np.ma.MaskedArray, is_dense: np.ndarray, largest: int) -> None:
    viridis = colormaps["viridis"]
    colors = viridis.with_extremes(under=viridis(0), over="#1f2933")
    # A logarithmic scale has no place for a rank of 0, which goes just under it. Dense tiles go over it.
    shown = np.maximum(ranks, np.where(is_dense, largest + 1, 0.5))
    image = axes.imshow(shown, colors, LogNorm(1, largest), interpolation="nearest")
    bar = figure.colorbar(image, ax=axes, ticks=FixedLocator([2**k for k in range(14)]), format="%d")
    bar.ax.yaxis.set_minor_locator(NullLocator())
    axes.set(title="Rank of each tile", xlabel="tile column", ylabel="tile row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def _draw_distribution(axes: Axes, below: np.ndarray, tile_size: int, which: str) -> None:
    """The shaded share of the area under the dashed line is the share of dense memory that the tiles take."""
    axes.set(title="Rank distribution", xlabel=f"{which}, by falling rank", ylabel="rank")
    if not len(below):
        axes.text(0.5, 0.5, "one dense tile", ha="center", transform=axes.transAxes)
        return
    ranks, counts = (part[::-1] for part in np.unique(below, return_counts=True))
    label = f"mean {below.mean():.1f}, largest {ranks[0]}"
    axes.stairs(ranks, np.append(0, counts.cumsum()), fill=True, color="#2f6fb7", label=label)
    axes.axhline(tile_size / 2, color="#6b7684", linestyle="--", label="as large as a dense float64 tile")
    axes.set(xlim=(0, len(below)), ylim=(0, 1.25 * max(ranks[0], tile_size / 2)))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.legend(loc="upper right", frameon=False)
