"""The page that ``tlrdask fit --report`` writes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tlrdask.cli._kriging import has_time
from tlrdask.cli._map import marker_side, unwrapped
from tlrdask.cli._report import picture, write_page
from tlrdask.gp import GaussianProcess
from tlrdask.gp._structure import angle_of
from tlrdask.gp._variogram import Variogram, space_time_variograms, variograms

_BLUE, _ORANGE = "#2f6fb7", "#d9730d"
_WIDEST = 5


def write_fit_report(
    path: str,
    figures: Sequence[tuple[str, str]],
    process: GaussianProcess,
    names: Sequence[str],
    left_out: Sequence[np.ndarray],
) -> None:
    """``names`` are those of the coordinates and then the value. ``left_out`` is the result of `leave_one_out`."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    errors, known = process.y_train_ - left_out[0], np.isfinite(left_out[0])
    # Names of columns are text, whatever dollar signs they hold.
    with rc_context({"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}):
        variogram, checks = Figure((10, 4), layout="constrained"), Figure((10, 4.2), layout="constrained")
        if has_time(process):
            _draw_in_space_and_time(variogram.subplots(1, 2, sharey=True), process, names[-2])
        else:
            _draw_variograms(variogram.subplots(), process, names)
        left, right = checks.subplots(1, 2, width_ratios=[3, 2])
        if known.any():
            _draw_errors(left, process.X_train_[known], errors[known], names, process.lonlat)
            _draw_histogram(right, (errors / left_out[1])[known])
        body = f"""<h2>Variogram</h2>
<p>Half the mean squared difference between residuals from the trend, by distance. The line is the fitted model: the
nugget plus the variance, less the covariance. The likelihood fits it mostly to the short distances.</p>
{picture(variogram, "The fitted variogram over the empirical one")}
<h2>Left-out errors</h2>
<p>Each observation less its prediction from all the others. If the model is right, the map shows no pattern and the
histogram follows the curve.</p>
{picture(checks, "A map and a histogram of the left-out errors")}"""
    write_page(path, f"Gaussian process for {names[-1]}", figures, body)


def _draw_variograms(axes: Any, process: GaussianProcess, names: Sequence[str]) -> None:
    angle = angle_of(process.kernel_)
    for found in variograms(process._fitted()):
        if found.axis is None:
            label = "all directions"
        else:
            label = f"along {names[found.axis]}" if angle is None else f"at {(angle + 90 * found.axis) % 180:.0f}°"
        _draw_variogram(axes, found, label)
    _label(axes, "Distance in km" if process.lonlat else "Distance")


def _draw_in_space_and_time(panels: Sequence[Any], process: GaussianProcess, time: str) -> None:
    for axes, found, label in zip(
        panels, space_time_variograms(process._fitted()), ("in space", "in time"), strict=True
    ):
        _draw_variogram(axes, found, label)
    _label(panels[0], "Distance in km" if process.lonlat else "Distance")
    _label(panels[1], "Lag in days" if process._has_dates else f"Lag in {time}")


def _draw_variogram(axes: Any, found: Variogram, label: str) -> None:
    colour = [_BLUE, _ORANGE, *(f"C{index}" for index in range(2, 10))][(found.axis or 0) % 10]
    sizes = 12 + 48 * found.counts / found.counts.max(initial=1)
    axes.scatter(found.lags, found.semivariances, sizes, colour, linewidths=0, label=f"Data, {label}")
    axes.plot(*found.curve, color=colour, label=f"Model, {label}")


def _label(axes: Any, lag: str) -> None:
    axes.set(xlabel=lag, ylabel="Semivariance", xlim=0, ylim=0)
    axes.legend(frameon=False)


def _draw_errors(axes: Any, X: np.ndarray, errors: np.ndarray, names: Sequence[str], lonlat: bool) -> None:
    """Over the first two coordinates, with the largest on top."""
    x = unwrapped(X[:, 0]) if lonlat else X[:, 0]
    if X.shape[1] == 1:
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.scatter(x, errors, 8, _BLUE, linewidths=0)
        axes.set(xlabel=names[0], ylabel="Error")
        return
    order, limit = np.argsort(np.abs(errors)), float(np.quantile(np.abs(errors), 0.98)) or 1.0
    width, height = float(np.ptp(x)), float(np.ptp(X[:, 1]))
    side = np.clip(marker_side(np.column_stack([x / (width or 1), X[:, 1] / (height or 1)]) * 280), 1.5, 7)
    dots = axes.scatter(
        x[order], X[order, 1], side**2, errors[order], cmap="coolwarm", vmin=-limit, vmax=limit, linewidths=0
    )
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal" if width / 4 < height < 4 * width else "auto")
    axes.figure.colorbar(dots, ax=axes, extend="both", shrink=0.8, label=f"Error in {names[-1]}")


def _draw_histogram(axes: Any, scores: np.ndarray) -> None:
    bins = np.linspace(-_WIDEST, _WIDEST, 21 if len(scores) < 500 else 41)
    axes.hist(np.clip(scores, -_WIDEST, _WIDEST), bins, density=True, color=_BLUE, edgecolor="white", linewidth=0.4)
    z = np.linspace(-_WIDEST, _WIDEST, 200)
    axes.plot(z, np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), color=_ORANGE, label="Standard\nnormal")
    beyond = int((np.abs(scores) > _WIDEST).sum())
    note = f"\n({beyond:,} beyond ±{_WIDEST}, in the end bars)" if beyond else ""
    axes.set(xlabel=f"Error over its standard deviation{note}", ylabel="Density")
    axes.legend(frameon=False)
