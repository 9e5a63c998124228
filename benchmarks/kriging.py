"""Kriging of the satellite temperatures of Heaton et al. (2019), scored beside the published methods.

python -m benchmarks.kriging DATA_DIR [--json FILE] [--only fixed|fit|choose|gpboost] [--gpboost] [--subset N]
"""

from __future__ import annotations

import json
import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy.spatial import KDTree
from scipy.stats import norm

from tlrdask.gp import GaussianProcess
from tlrdask.kernels import Exponential, Matern, Rotated, Sum

SCORES = ("mae", "rmse", "crps", "coverage", "minutes")
# From a transcription of Table 3 of the paper. The minutes are on the competition's hardware.
PUBLISHED = {
    "SPDE": (1.10, 1.53, 0.83, 0.97, 120),
    "NNGP": (1.21, 1.64, 0.85, 0.95, 2.1),
    "LatticeKrig": (1.22, 1.68, 0.87, 0.96, 28),
    "Periodic embedding": (1.29, 1.79, 0.91, 0.93, 9.8),
    "MRA": (1.33, 1.85, 0.94, 0.92, 16),
    "Predictive process": (2.15, 2.64, 1.55, 0.83, 160),
}
_CHOICE_POINTS = 4000
_PATCH = 200


@dataclass(frozen=True)
class Model:
    smoothness: tuple[float, ...]
    """Of each Matérn term, from the shortest range to the longest."""
    is_anisotropic: bool = False
    """Each term has a length scale along a fitted direction, and another across it."""
    trend: Any = "linear"

    @property
    def parameters(self) -> int:
        turned = self.is_anisotropic
        return len(self.smoothness) * (2 + turned) + turned + 1 + (3 if self.trend == "linear" else 1)

    def fit(self, train: np.ndarray, *, fits_angle: bool = True, **options: Any) -> GaussianProcess:
        lengths = np.geomspace(0.02, 0.4, len(self.smoothness))
        terms = [
            Matern(nu, (length, length) if self.is_anisotropic else length)
            for nu, length in zip(self.smoothness, lengths, strict=True)
        ]
        kernel = Rotated(Sum(tuple(terms))) if self.is_anisotropic and fits_angle else Sum(tuple(terms))
        return GaussianProcess(kernel, nugget=0.02, trend=self.trend, **options).fit(train[:, :2], train[:, 2])


# What `--only choose` selects.
CHOSEN = Model((2.5, 0.5), is_anisotropic=True)


def read(folder: Path, part: str) -> np.ndarray:
    path = folder / f"heaton_satellite_{part}.csv.gz"
    if not path.is_file():
        raise click.UsageError(f"{path} does not exist; docs/kriging.md says where the data come from")
    return np.loadtxt(path, delimiter=",", skiprows=1)


def thinned(table: np.ndarray, size: int | None) -> np.ndarray:
    """Half in whole patches, which show the short ranges, and half scattered, which show the long ones."""
    if size is None or size >= len(table):
        return table
    generator = np.random.default_rng(0)
    centres = generator.choice(table[:, :2], size // (2 * _PATCH))
    patches = np.unique(KDTree(table[:, :2]).query(centres, _PATCH)[1])
    scattered = generator.choice(np.setdiff1d(np.arange(len(table)), patches), size - len(patches), replace=False)
    return table[np.union1d(patches, scattered)]


def score(truth: np.ndarray, mean: np.ndarray, std: np.ndarray | None = None) -> dict[str, float]:
    error = truth - mean
    scores = {"mae": float(np.abs(error).mean()), "rmse": float(np.sqrt((error**2).mean()))}
    if std is not None:
        z = error / std
        scores["crps"] = float((std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / math.sqrt(math.pi))).mean())
        scores["coverage"] = float((np.abs(z) <= norm.ppf(0.975)).mean())
    return scores


def choose(train: np.ndarray) -> dict[str, Any]:
    """The lowest BIC on the training data: first among the kernels, then anisotropy, then the trends."""
    criteria: dict[Model, float] = {}

    def best_after(candidates: list[Model]) -> Model:
        for model in candidates:
            process = model.fit(train, max_evaluations=60)
            criteria[model] = model.parameters * math.log(len(train)) - 2 * process.log_likelihood_
            click.echo(f"BIC {criteria[model]:10.1f}  {model}\n{'':16}{process.kernel_}, nugget {process.nugget_:.3g}")
        return min(criteria, key=criteria.__getitem__)

    best = best_after([Model(orders) for orders in [(0.5,), (1.5, 0.5), (2.5, 0.5), (1.5, 1.5), (1.5, 0.5, 1.5)]])
    best = best_after([replace(best, is_anisotropic=True)])
    best = best_after([replace(best, trend="constant")])
    click.echo(f"Chosen: {best}")
    return {"chosen": repr(best), "bic": {repr(model): value for model, value in criteria.items()}}


def run_fixed(train: np.ndarray, test: np.ndarray, tol: float) -> dict[str, Any]:
    start = time.perf_counter()
    process = GaussianProcess(Exponential(0.12, 6.0), nugget=0.006, trend="linear", optimize=False, tol=tol)
    process.fit(train[:, :2], train[:, 2])
    fitted = time.perf_counter()
    mean, std = process.predict(test[:, :2], return_std=True, include_nugget=True)
    return score(test[:, 2], mean, std) | _facts(process, start, fitted)


def run_fit(train: np.ndarray, test: np.ndarray, tol: float, evaluations: int, angle: float | None) -> dict[str, Any]:
    """A given angle is held, by turning the coordinates."""
    if angle is not None:
        turn = Rotated(Exponential(), angle).along_axes
        train, test = (np.column_stack([turn(table[:, :2]), table[:, 2]]) for table in (train, test))
    start = time.perf_counter()
    process = CHOSEN.fit(train, fits_angle=angle is None, tol=tol, max_evaluations=evaluations, progress=True)
    fitted = time.perf_counter()
    mean, std = process.predict(test[:, :2], return_std=True, include_nugget=True)
    search = {"model": repr(CHOSEN), "evaluations": process.n_evaluations_, "converged": process.converged_}
    return score(test[:, 2], mean, std) | _facts(process, start, fitted) | search


def run_gpboost(train: np.ndarray, test: np.ndarray, iterations: int) -> dict[str, Any]:
    """Vecchia's approximation with GPBoost's default neighbours, an exponential kernel and a linear trend."""
    try:
        import gpboost
    except ImportError as error:
        raise click.UsageError(f"this case needs GPBoost ({error}): pip install gpboost") from error
    centre = train[:, :2].mean(axis=0)
    old, new = (np.column_stack([np.ones(len(table)), table[:, :2] - centre]) for table in (train, test))
    start = time.perf_counter()
    model = gpboost.GPModel(gp_coords=train[:, :2], cov_function="exponential", gp_approx="vecchia")
    # GPBoost misreads values that are not contiguous.
    model.fit(y=train[:, 2].copy(), X=old, params={"maxit": iterations})
    fitted = time.perf_counter()
    found = model.predict(gp_coords_pred=test[:, :2], X_pred=new, predict_var=True, predict_response=True)
    facts = {"version": gpboost.__version__, "most_iterations": iterations}
    return score(test[:, 2], found["mu"], np.sqrt(found["var"])) | _times(start, fitted) | facts


def _times(start: float, fitted: float) -> dict[str, float]:
    end = time.perf_counter()
    return {"minutes": (end - start) / 60, "fit_seconds": fitted - start, "predict_seconds": end - fitted}


def _facts(process: GaussianProcess, start: float, fitted: float) -> dict[str, Any]:
    return _times(start, fitted) | {
        "observations": len(process.y_train_),
        "kernel": repr(process.kernel_),
        "nugget": process.nugget_,
        "tol": process.tol,
        "log_likelihood": process.log_likelihood_,
    }


def report(results: dict[str, dict[str, Any]]) -> None:
    for case, result in results.items():
        click.echo(f"{case}:" + "".join(f"\n  {name}: {value}" for name, value in result.items() if name not in SCORES))
    labels = {"fixed": "tlrdask, fixed", "fit": "tlrdask, fit", "gpboost": "GPBoost, Vecchia"}
    rows = {labels[case]: [result.get(name) for name in SCORES] for case, result in results.items()}
    click.echo("\n| Method | MAE | RMSE | CRPS | 95% coverage | Minutes |\n|---|---|---|---|---|---|")
    for method, values in rows.items():
        click.echo(f"| {method} | " + " | ".join("" if value is None else f"{value:.3f}" for value in values) + " |")
    for method, published in PUBLISHED.items():
        click.echo(f"| {method} | " + " | ".join(f"{value:.2f}" for value in published) + " |")


@click.command(help=__doc__)
@click.argument("data_dir", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--json", "json_file", type=click.Path(dir_okay=False, path_type=Path), help="Also write the results.")
@click.option("--only", type=click.Choice(["fixed", "fit", "choose", "gpboost"]), help="By default, fixed and fit.")
@click.option("--gpboost", "with_peer", is_flag=True, help="Also run GPBoost.")
@click.option("--gpboost-iterations", "iterations", type=click.IntRange(min=1), default=10, show_default=True)
@click.option("--subset", type=click.IntRange(min=400), metavar="N", help="Use N training and N test points.")
@click.option("--tol", type=float, default=1e-5, show_default=True)
@click.option("--max-evaluations", type=click.IntRange(min=1), default=200, show_default=True)
@click.option("--angle", type=float, metavar="DEGREES", help="Hold the direction of anisotropy, and fit the rest.")
def main(
    data_dir: Path,
    json_file: Path | None,
    only: str | None,
    subset: int | None,
    tol: float,
    max_evaluations: int,
    angle: float | None,
    with_peer: bool,
    iterations: int,
) -> None:
    train, results = read(data_dir, "train"), {}
    if only == "choose":
        results["choose"] = choose(thinned(train, subset or _CHOICE_POINTS))
    else:
        train, test = thinned(train, subset), thinned(read(data_dir, "test"), subset)
        if with_peer or only == "gpboost":
            results["gpboost"] = run_gpboost(train, test, iterations)
        if only in (None, "fixed"):
            results["fixed"] = run_fixed(train, test, tol)
        if only in (None, "fit"):
            results["fit"] = run_fit(train, test, tol, max_evaluations, angle)
        report(results)
    if json_file:
        json_file.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
