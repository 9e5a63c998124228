"""Predictions as a picture."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy.spatial import KDTree

from tlrdask.cli._tables import Table

_SUFFIXES = (".png", ".svg", ".pdf")
_PANELS = {"mean": ("Mean", "viridis"), "std": ("Standard deviation", "magma")}
_PANEL_INCHES = 6.0


def check_map(path: str, coordinates: int) -> None:
    """Fail before the predictions are computed."""
    target = Path(path)
    if coordinates != 2:
        raise click.UsageError(
            f"a map needs two coordinates, and the model has {coordinates}: leave out --map, or fix any --time"
        )
    if target.suffix.lower() not in _SUFFIXES:
        raise click.UsageError(f"{path}: end the name of the map with one of {', '.join(_SUFFIXES)}")
    if target.is_dir() or not os.access(target if target.exists() else target.resolve().parent, os.W_OK):
        raise click.UsageError(f"{path}: the map cannot be written here. Choose a file in a folder that exists.")
    if importlib.util.find_spec("matplotlib") is None:
        raise click.ClickException("--map needs the 'plot' extra: pip install 'tlrdask[plot]'")


def draw_map(
    path: str, table: Table, columns: Mapping[str, np.ndarray], *, lonlat: bool, grid: tuple[int, ...] | None
) -> None:
    from matplotlib.figure import Figure

    x, y = table.values.T[:2]
    x = unwrapped(x) if lonlat and not grid else x
    width, height = float(np.ptp(x)), float(np.ptp(y))
    to_scale = width / 4 < height < 4 * width
    shape = height / width if to_scale else 0.75
    inches = _PANEL_INCHES * np.array([1, shape]) / max(1, shape)
    figure = Figure(figsize=(len(columns) * (inches[0] + 1.7), inches[1] + 0.9), layout="compressed")
    is_image = grid is not None and min(grid) > 1
    area = 0 if is_image else marker_side(np.column_stack([x / (width or 1), y / (height or 1)]) * inches * 72) ** 2
    for axes, (name, values) in zip(figure.subplots(1, len(columns), squeeze=False)[0], columns.items(), strict=True):
        title, colours = _PANELS[name]
        dots: Any
        if grid and is_image:
            dots = axes.pcolormesh(
                x[: grid[0]], y[:: grid[0]], values.reshape(grid[::-1]), cmap=colours, rasterized=True
            )
        else:
            dots = axes.scatter(x, y, s=area, c=values, cmap=colours, marker="s", linewidths=0, rasterized=True)
        axes.set(title=title, aspect="equal" if to_scale else "auto")
        axes.margins(0.02)
        axes.set_xlabel(table.names[0], parse_math=False)
        axes.set_ylabel(table.names[1], parse_math=False)
        figure.colorbar(dots, ax=axes)
    figure.savefig(path, dpi=150)


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Cut the circle at its widest gap, so that a region across the date line stays in one piece."""
    around = np.unique(longitudes % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    if np.ptp(longitudes) <= 360 - gaps.max() + 1:
        return longitudes
    west = around[gaps.argmax()]
    return (longitudes % 360 - west) % 360 + (west - 360 if west >= 180 else west)


def marker_side(positions: np.ndarray) -> float:
    """In points: wide enough that a grid has no gaps."""
    places = np.unique(positions, axis=0)
    return float(np.clip(1.1 * np.median(KDTree(places).query(places, 2)[0][:, 1]), 1, 14))
