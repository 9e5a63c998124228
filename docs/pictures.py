"""Draw the tutorials' pictures: ``python -m docs.pictures``."""

from __future__ import annotations

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import tlrdask as tlr
from tlrdask.cli import main

DOCS = Path(__file__).resolve().parent
_INK, _BLUE, _ORANGE = "#1f2933", "#2f6fb7", "#e08a1e"


def follow(page: str) -> None:
    """Run a page's Python and its commands in order, in the current folder."""
    names: dict[str, object] = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            program, *arguments = shlex.split(code.replace("\\\n", " "))
            assert program == "tlrdask"
            assert not main(arguments, standalone_mode=False)


def draw_tiles(path: Path, tiles: int = 8, m: int = 256) -> None:
    points, kernel = np.random.default_rng(0).random((tiles * m, 2)), tlr.kernels.Exponential(0.3)
    A = tlr.from_kernel(kernel, points, tol=1e-3, tile_size=m).compute()
    points = points[A.permutation]
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    clusters, dense, stored = figure.subplots(1, 3)
    clusters.scatter(*points.T, c=np.arange(len(points)) // m, s=5, cmap="Set2")
    for i, centre in enumerate(points.reshape(tiles, m, 2).mean(axis=1)):
        clusters.text(*centre, i, size=18, weight="bold", color=_INK, ha="center", va="center")
    clusters.set(title=f"{len(points):,} points in {tiles} clusters", aspect="equal", xticks=[], yticks=[])
    dense.imshow(kernel(points, points), "Blues", extent=(0, tiles, tiles, 0))
    for i, j in zip(*np.tril_indices(tiles), strict=True):
        x, y, side, rank = j + 0.04, i + 0.04, 0.92, A.ranks[i, j]
        if i == j:
            stored.add_patch(Rectangle((x, y), side, side, color=_INK, linewidth=0))
            continue
        thin = side * rank / m
        stored.add_patch(Rectangle((x, y), thin, side, color=_BLUE, linewidth=0))
        stored.add_patch(Rectangle((x + thin, y), side - thin, thin, color=_ORANGE, linewidth=0))
        stored.text(j + 0.56, i + 0.58, rank, color=_INK, ha="center", va="center")
    stored.text(
        7.8, 0.3, "diagonal: dense\nbelow: thin × thin,\nof this rank\nabove: by symmetry", ha="right", va="top"
    )
    for axes, title in {dense: "Their covariances, in tiles", stored: f"What is stored at tol {A.tol}"}.items():
        axes.set(title=title, aspect="equal", xlim=(0, tiles), ylim=(tiles, 0))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks(np.arange(tiles) + 0.5, range(tiles))
            axis.set_ticks(range(tiles), minor=True)
        axes.tick_params(which="both", length=0)
    dense.grid(which="minor", color=_INK, linewidth=0.4)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    draw_tiles(DOCS / "images" / "tiles.png")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        follow("stations.md")
        shutil.copy("map.png", DOCS / "images")
