"""The paper's pictures of ranks. Importing this needs Matplotlib."""

from __future__ import annotations

import io

import numpy as np
from dask.utils import format_bytes

from tlrdask.linalg.summary import Summary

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


def plot_ranks(summary: Summary, kind_name: str) -> Figure:
    """The heatmap of the ranks, and their distribution."""
    figure = RankFigure(figsize=(10, 4.4), layout="constrained")
    layout = summary.layout
    figure.suptitle(
        f"{kind_name}: {layout.n:,} rows in tiles of {layout.tile_size:,}, tol {summary.tol:.3g}, "
        f"{format_bytes(summary.nbytes)}"
    )
    left, right = figure.subplots(1, 2)
    below = summary.ranks[np.tril_indices(layout.tiles, -1)]
    _draw_heatmap(figure, left, summary.ranks, int(below.max(initial=2)), is_symmetric=kind_name == "Matrix")
    _draw_distribution(right, below, layout.tile_size)
    return figure


def _draw_heatmap(figure: Figure, axes: Axes, ranks: np.ndarray, largest: int, *, is_symmetric: bool) -> None:
    viridis = colormaps["viridis"]
    colors = viridis.with_extremes(under=viridis(0), over="#1f2933")
    # A logarithmic scale has no place for a rank of 0, which goes just under it. Dense tiles go over it.
    shown = np.maximum(ranks, 0.5)
    np.fill_diagonal(shown, np.maximum(ranks.diagonal(), largest + 1))
    hidden = False if is_symmetric else ~np.tri(len(ranks), dtype=bool)
    image = axes.imshow(np.ma.array(shown, mask=hidden), colors, LogNorm(1, largest), interpolation="nearest")
    bar = figure.colorbar(image, ax=axes, ticks=FixedLocator([2**k for k in range(14)]), format="%d")
    bar.ax.yaxis.set_minor_locator(NullLocator())
    axes.set(title="Rank of each tile", xlabel="tile column", ylabel="tile row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def _draw_distribution(axes: Axes, below: np.ndarray, tile_size: int) -> None:
    """The shaded share of the area under the dashed line is the share of dense memory that the tiles take."""
    axes.set(title="Rank distribution", xlabel="tiles below the diagonal, by falling rank", ylabel="rank")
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
