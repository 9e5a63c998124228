"""scikit-learn's conventions for a regressor, without depending on it."""

from __future__ import annotations

import copy
import dataclasses
import inspect
import sys
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from tlrdask.collection import checks


class NotFittedError(ValueError, AttributeError):
    """A `GaussianProcess` was used before `fit`."""


def not_fitted(message: str) -> NotFittedError:
    """Where scikit-learn is in use, the error is its own too."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
    if theirs is None:
        return NotFittedError(message)
    members = {"__module__": __name__, "__reduce__": lambda self: (not_fitted, self.args)}
    return type("NotFittedError", (NotFittedError, theirs), members)(message)


def _is_estimator(value: Any) -> bool:
    return hasattr(type(value), "get_params") and hasattr(type(value), "set_params")


def _own_params(value: Any) -> dict[str, Any]:
    if _is_estimator(value):
        return value.get_params(deep=False)
    if dataclasses.is_dataclass(type(value)):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    return {}


def _with_nested(params: dict[str, Any]) -> dict[str, Any]:
    found = dict(params)
    for name, value in params.items():
        found |= {f"{name}__{key}": inner for key, inner in _with_nested(_own_params(value)).items()}
    return found


def _changed(owner: Any, key: str, value: Any) -> Any:
    """A copy with one parameter changed. The caller, or a fitted model, may hold the original."""
    name, _, rest = key.partition("__")
    if rest:
        value = _changed(_own_params(owner)[name], rest, value)
    if not _is_estimator(owner):
        return dataclasses.replace(owner, **{name: value})
    owner = copy.deepcopy(owner)
    owner.set_params(**{name: value})
    return owner


class Regressor(ABC):
    """Parameters are the arguments of ``__init__``, and those of dataclasses and estimators in them: ``kernel__nu``."""

    @abstractmethod
    def predict(self, X: Any, *, covariates: Any = None) -> Any: ...

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, as in scikit-learn.

        Parameters
        ----------
        deep : bool
            Include the kernel's parameters, as ``kernel__nu`` and so on.

        Returns
        -------
        dict
        """
        params = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        return _with_nested(params) if deep else params

    def set_params(self, **params: Any) -> Self:
        """Change parameters for the next ``fit``, as in scikit-learn.

        Parameters
        ----------
        **params
            Under the names that `get_params` gives.

        Returns
        -------
        Self

        Raises
        ------
        ValueError
            If a name is unknown.
        """
        for key in sorted(params, key=lambda key: key.count("__")):
            if key not in (known := self.get_params()):
                raise ValueError(f"{type(self).__name__} has no parameter {key!r}; it has {', '.join(known)}")
            name, _, field = key.partition("__")
            setattr(self, name, _changed(known[name], field, params[key]) if field else params[key])
        return self

    def score(self, X: Any, y: Any, covariates: Any = None) -> float:
        """Compare the predicted means with observed values.

        Parameters
        ----------
        X, y, covariates
            As in ``fit``.

        Returns
        -------
        float
            R², or its mean over the columns of y.
        """
        means = np.asarray(self.predict(X, covariates=covariates))
        values = checks.finite_on_host("y", y)
        if values.shape != means.shape and not (means.ndim == 1 and values.size == means.size):
            raise ValueError(
                f"y must have one value for each of the {len(means)} rows of X, in shape {means.shape}, "
                f"not {values.shape}"
            )
        values = values.reshape(means.shape)
        errors = np.atleast_1d(np.mean((values - means) ** 2, axis=0))
        spreads = np.atleast_1d(np.var(values, axis=0))
        scores = [1 - error / spread if spread else error == 0 for error, spread in zip(errors, spreads, strict=True)]
        return float(np.mean(scores))

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        given = self.get_params(deep=False).items()
        shown = [f"{name}={value!r}" for name, value in given if repr(value) != repr(defaults[name].default)]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so it is installed.
        from sklearn.utils import RegressorTags, Tags, TargetTags

        targets = TargetTags(required=True, multi_output=True)
        return Tags(estimator_type="regressor", target_tags=targets, regressor_tags=RegressorTags())
