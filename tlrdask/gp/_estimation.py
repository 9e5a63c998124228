"""Maximum likelihood: from a thin sketch to a full one, and from there to the exact likelihood."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from tqdm.auto import tqdm

from tlrdask.errors import AccuracyWarning, NotPositiveDefiniteError
from tlrdask.factor import CholeskyFactor
from tlrdask.gp._likelihood import Likelihood, Solver, exact_likelihood
from tlrdask.gp._observations import Covariance, Nugget, Observations
from tlrdask.gp._parameters import Parameters
from tlrdask.gp._search import Search
from tlrdask.gp._sketch import Sketch
from tlrdask.gp._slopes import Linearization, count_probes

_THIN_CLUSTERS, _FULL_CLUSTERS = 24, 1024
_STEPS_BACK = 12
_MARGIN = 0.15
_SKETCH_SLACK = 10.0


@dataclass(frozen=True)
class Estimate:
    kernel: Covariance
    nugget: Nugget
    evaluations: int
    converged: bool


class _BudgetSpent(Exception):
    pass


@dataclass
class _Objective:
    """The negative profile log-likelihood, which is computed once for each vector and is infinite at a breakdown."""

    likelihood: Callable[[np.ndarray], Likelihood]
    label: str
    bar: tqdm
    budget: float = math.inf
    seen: dict[tuple[float, ...], Likelihood | None] = field(default_factory=dict)
    lowest: float = math.inf
    best: np.ndarray | None = None
    is_shown: bool = True
    """False once it only guides the search on another objective."""

    def __call__(self, vector: np.ndarray) -> float:
        key = tuple(vector)
        if is_new := key not in self.seen:
            if len(self.seen) >= self.budget:
                raise _BudgetSpent
            try:
                self.seen[key] = self.likelihood(vector)
            except np.linalg.LinAlgError:
                self.seen[key] = None
        found = self.seen[key]
        value = -found.profiled if found and found.misfit > 0 else math.inf
        if value < self.lowest:
            self.lowest, self.best = value, vector
        if is_new and self.is_shown:
            self.bar.set_description_str(f"{self.label} {-self.lowest:,.3f}, evaluation {len(self.seen)}", False)
            self.bar.update()
        return value

    def scale(self, vector: np.ndarray) -> float:
        self(vector)
        if (found := self.seen[tuple(vector)]) is None:
            raise NotPositiveDefiniteError
        return found.best_scale


@dataclass
class _Factored:
    """The exact likelihood, and its gradient where it was last evaluated, or asked for before."""

    data: Observations
    space: Parameters
    solver: Solver
    guide: _Objective
    probes: int | None
    factors: dict[tuple[float, ...], CholeskyFactor] = field(default_factory=dict)
    gradients: dict[tuple[float, ...], np.ndarray] = field(default_factory=dict)

    def likelihood(self, vector: np.ndarray) -> Likelihood:
        return exact_likelihood(self._factor(vector), self.data).scaled(1 / self._variance(vector))

    def gradient(self, vector: np.ndarray) -> np.ndarray:
        assert self.probes
        if (key := tuple(vector)) not in self.gradients:
            linear = Linearization.of(self._factor(vector), self.data, self.probes)
            self.factors.clear()
            self.gradients[key] = linear.gradient(self.space, vector, self._variance(vector))
        return self.gradients[key]

    def _variance(self, vector: np.ndarray) -> float:
        # A given tol is in the units of the data, so the matrix must have about its final size.
        return self.guide.scale(vector) if self.solver.tol else 1.0

    def _factor(self, vector: np.ndarray) -> CholeskyFactor:
        if (key := tuple(vector)) not in self.factors:
            self.factors.clear()
            covariance = self.space.on_points(vector, self._variance(vector))
            self.factors[key] = unrepaired_factor(self.data, self.solver, *covariance)
        return self.factors[key]


def estimate(
    data: Observations,
    kernel: Covariance,
    nugget: Nugget,
    solver: Solver,
    budget: int,
    progress: bool | None,
    fit_nu: bool,
) -> Estimate:
    space = Parameters(kernel, nugget, data.points, fit_nu, data.lonlat)
    _require_variation(data)
    search = Search(space.lower, space.upper, precision_for(data.values.size))
    with progress_bar(progress, "Fitting") as bar:
        guide, vector = _approximate(data, space, search, bar)
        guide.is_shown = False
        probes = count_probes(len(vector), search.precision, data.columns.shape[1])
        steady = solver.keeping_order_of(space.on_points(vector)[0], data.points)
        factored = _Factored(data, space, steady, guide, probes)
        exact = _Objective(factored.likelihood, "Log-likelihood", bar, budget)
        try:
            start = _step_back(exact, space, vector)
            vector, converged = search.refine(exact, guide, start, factored.gradient if probes else None)
            if not np.all(nugget) and not math.isfinite(exact(space.safer(vector, -_MARGIN))):
                converged = False
                # Rounding decides there whether the covariance factors, and the final one is rounded differently.
                inside = space.safer(vector, _MARGIN)
                exact.best = inside if math.isfinite(exact(inside)) else exact.best
            trouble = "it is too noisy there, or the factorization breaks down. " + _remedy(nugget, solver)
        except _BudgetSpent:
            converged, trouble = False, f"all {budget} evaluations are spent. Raise max_evaluations."
    if exact.best is None:
        raise _never_definite()
    if (sides := search.pressure(guide, exact.best)).any():
        converged, trouble = False, space.held_back(sides, _advice_on_trend(data))
    if not converged:
        warnings.warn(f"the fit stopped short of the likelihood's maximum: {trouble}", AccuracyWarning, stacklevel=3)
    return Estimate(*space.covariance(exact.best, exact.scale(exact.best)), len(exact.seen), converged)


def precision_for(n: int) -> float:
    """Small problems are solved to many digits. Large ones stop at a fraction of a standard error."""
    return float(np.clip(1e-11 * n**2, 1e-5, 0.1))


def progress_bar(progress: bool | None, label: str) -> tqdm:
    hidden = None if progress is None else not progress
    return tqdm(disable=hidden, bar_format="{desc} [{elapsed}]", miniters=1, desc=label)


def full_sketch(data: Observations, space: Parameters, near: np.ndarray, bar: tqdm) -> _Objective:
    sketch = Sketch(data, space.scaled_points(near), _FULL_CLUSTERS)
    return _Objective(lambda vector: sketch.likelihood(*space.on_points(vector)), "Approximate log-likelihood", bar)


def _approximate(data: Observations, space: Parameters, search: Search, bar: tqdm) -> tuple[_Objective, np.ndarray]:
    """The best sketch, and its optimum."""
    guesses = list(space.guesses())
    sketch = Sketch(data, space.scaled_points(guesses[0]), _THIN_CLUSTERS)
    thin = _Objective(lambda vector: sketch.likelihood(*space.on_points(vector)), "Rough log-likelihood", bar)
    guess = min(space.turned(min(guesses, key=thin)), key=thin)
    starts = [start for start in (space.given, guess) if math.isfinite(thin(start))]
    rough = replace(search, precision=search.precision * sketch.thinning)
    vector = min((rough.descend(thin, x) for x in starts or [_step_back(thin, space, guesses[-1])]), key=thin)
    thin.is_shown = False
    full = full_sketch(data, space, vector, bar)
    vector = _step_back(full, space, vector)
    if sketch.thinning <= 1:
        return full, search.descend(full, vector)
    # On this much data the sketch's optimum is well off the exact one, so its last digits are not worth rounds.
    return full, replace(search, precision=_SKETCH_SLACK * search.precision).refine(full, thin, vector)[0]


def unrepaired_factor(data: Observations, solver: Solver, kernel: Covariance, nugget: Nugget) -> CholeskyFactor:
    with warnings.catch_warnings():
        # Trial parameters are not the user's concern; the final factorization warns as usual.
        warnings.simplefilter("ignore", AccuracyWarning)
        factor = solver.factor(kernel, data.points, nugget)
        if factor.report.repairs:
            raise NotPositiveDefiniteError
    return factor


def _step_back(objective: _Objective, space: Parameters, vector: np.ndarray) -> np.ndarray:
    for _ in range(_STEPS_BACK):
        if math.isfinite(objective(vector)):
            return vector
        vector = space.safer(vector)
    raise _never_definite()


def _remedy(nugget: Nugget, solver: Solver) -> str:
    if not np.all(nugget):
        return "Give a positive nugget" + (", or a smaller tol." if solver.tol else ".")
    return (
        "Give a smaller tol." if solver.tol else "Use a rougher kernel, or fix a larger nugget and pass optimize=False."
    )


def _advice_on_trend(data: Observations) -> str:
    """A large mean that the trend leaves out drives the variance up, and other parameters to their bounds."""
    if data.trend is None and abs(data.values.mean()) > 10 * data.values.std():
        return f"The values lie around {data.values.mean():.6g}, and the trend is zero. Use trend='constant'."
    return ""


def _never_definite() -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        "the covariance is not positive definite at any parameters tried: some locations nearly coincide, or tol is "
        "too large. Give a positive nugget, or a smaller tol."
    )


def _require_variation(data: Observations) -> None:
    left = Likelihood.from_whitened(data, 0.0, np.column_stack([data.basis, data.values])).misfit
    if left <= 1e-28 * float(np.vdot(data.values, data.values)):
        raise ValueError(
            "the values do not vary around the trend, so there is no covariance to estimate. "
            "Give more observations or a simpler trend, or fix the parameters instead of optimizing them."
        )
