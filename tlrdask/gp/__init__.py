"""Exact Gaussian-process regression and kriging."""

from tlrdask.gp._estimator import NotFittedError
from tlrdask.gp._model_file import ModelFileError
from tlrdask.gp._process import GaussianProcess

__all__ = ["GaussianProcess", "ModelFileError", "NotFittedError"]
