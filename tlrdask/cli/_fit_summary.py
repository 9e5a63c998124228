"""What ``tlrdask fit`` prints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tlrdask.gp import GaussianProcess
from tlrdask.gp._structure import angle_of, leaves_of

_Z_95 = 1.959964


def parameter_rows(
    process: GaussianProcess, covariates: Sequence[str], errors: Mapping[str, Any]
) -> list[tuple[str, str]]:
    """``errors`` are the standard errors, or empty."""
    rows = [("Observations", f"{len(process.y_train_):,}")]
    for leaf in leaves_of(process.kernel_, process.n_features_in_):
        nu, length, variance = (
            _numbers(getattr(leaf.kernel, name), errors.get(leaf.prefix + name))
            for name in ("nu", "length_scale", "variance")
        )
        if leaf.has_free_variance:
            unit = " km" if process.lonlat else ""
            rows.append(("Kernel", f"matern:{nu}, length scale {length}{unit}, variance {variance}"))
        else:
            unit = " days" if process._has_dates else ""
            rows.append(("Time kernel", f"matern:{nu}, length scale {length}{unit}"))
    if (angle := angle_of(process.kernel_)) is not None:
        rows.append(("Angle", f"{_numbers(angle, errors.get('angle'))} degrees"))
    rows.append(("Nugget", _numbers(process.nugget_, errors.get("nugget"))))
    coefficients = _each(process.trend_coefficients_, errors.get("trend"))
    own = len(coefficients) - len(covariates)
    rows.append(("Trend", f"{process.trend}: {', '.join(coefficients[:own])}" if process.trend else "none"))
    rows += [("Covariate", f"{name}: {text}") for name, text in zip(covariates, coefficients[own:], strict=True)]
    restricted = " (restricted)" if process.method == "reml" else ""
    return [*rows, ("Log-likelihood", f"{process.log_likelihood_:.4f}{restricted}")]


def validation_rows(values: np.ndarray, means: np.ndarray, stds: np.ndarray) -> list[tuple[str, str]]:
    known, rows = np.isfinite(means), []
    if len(errors := np.abs(values - means)[known]):
        rows.append(("Left-out RMSE", f"{np.sqrt(np.mean(errors**2)):.6g}"))
        rows.append(("95% coverage", f"{np.mean(errors <= _Z_95 * stds[known]):.1%}"))
    if not known.all():
        rows.append(("Not validated", f"{np.sum(~known):,}, without each of which the trend is not determined"))
    return rows


def _each(values: Any, errors: Any) -> list[str]:
    texts = [f"{value:.6g}" for value in np.atleast_1d(values)]
    if errors is None:
        return texts
    margins = ["?" if np.isnan(error) else f"{error:.3g}" for error in np.atleast_1d(errors)]
    return [f"{text} ± {margin}" for text, margin in zip(texts, margins, strict=True)]


def _numbers(values: Any, errors: Any) -> str:
    return ", ".join(_each(values, errors))
