"""scikit-learn's conventions for a regressor, without depending on it."""

from __future__ import annotations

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


class Regressor(ABC):
    """Parameters are the arguments of ``__init__``, and fields of those that are dataclasses: ``kernel__nu``."""

    @abstractmethod
    def predict(self, X: Any, *, covariates: Any = None) -> Any: ...

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, as in scikit-learn.

        Parameters
        ----------
        deep : bool
            Include the kernel's fields, as ``kernel__nu`` and so on.

        Returns
        -------
        dict
        """
        params = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        for name, value in list(params.items()) if deep else ():
            if dataclasses.is_dataclass(value):
                params |= {f"{name}__{f.name}": getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        return params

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
        for key in sorted(params, key=lambda key: "__" in key):
            if key not in (known := self.get_params()):
                raise ValueError(f"{type(self).__name__} has no parameter {key!r}; it has {', '.join(known)}")
            name, _, field = key.partition("__")
            setattr(self, name, dataclasses.replace(known[name], **{field: params[key]}) if field else params[key])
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
            R².
        """
        values, means = checks.finite_on_host("y", y).ravel(), self.predict(X, covariates=covariates)
        if len(values) != len(means):
            raise ValueError(f"y must have one value for each of the {len(means)} rows of X, not {len(values)}")
        error, spread = np.mean((values - means) ** 2), np.var(values)
        return float(1 - error / spread if spread else error == 0)

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        given = self.get_params(deep=False).items()
        shown = [f"{name}={value!r}" for name, value in given if repr(value) != repr(defaults[name].default)]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so it is installed.
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags(estimator_type="regressor", target_tags=TargetTags(required=True), regressor_tags=RegressorTags())
