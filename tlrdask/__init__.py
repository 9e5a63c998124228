"""Tile low rank factorizations of large dense matrices, on Dask.

The names in ``__all__``, and those in the ``__all__`` of its modules, are the public interface. All else is private.
"""

from importlib.metadata import version

from tlrdask import gp, kernels, numpy_functions, problems  # noqa: F401
from tlrdask.border import Border
from tlrdask.collection.progress import progress
from tlrdask.construct import from_array, from_function, from_kernel
from tlrdask.cost.estimate import Estimate, estimate
from tlrdask.errors import AccuracyWarning, CompressionWarning, NotPositiveDefiniteError
from tlrdask.factor import CholeskyFactor, Factor, LDLFactor, LUFactor, Report
from tlrdask.factorize import cholesky, ldl, lu
from tlrdask.iterative import CGResult, backward_error, cg
from tlrdask.loading import load
from tlrdask.matrix import Matrix, trace
from tlrdask.store import StoreError
from tlrdask.verify import true_error

__version__ = version("tlrdask")

__all__ = [
    "AccuracyWarning",
    "Border",
    "CGResult",
    "CholeskyFactor",
    "CompressionWarning",
    "Estimate",
    "Factor",
    "LDLFactor",
    "LUFactor",
    "Matrix",
    "NotPositiveDefiniteError",
    "Report",
    "StoreError",
    "backward_error",
    "cg",
    "cholesky",
    "estimate",
    "from_array",
    "from_function",
    "from_kernel",
    "gp",
    "kernels",
    "ldl",
    "load",
    "lu",
    "problems",
    "progress",
    "trace",
    "true_error",
]
