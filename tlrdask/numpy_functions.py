"""The NumPy functions that take a `Matrix`. Importing this module registers them."""

from __future__ import annotations

from typing import Any

import numpy as np

from tlrdask.collection.dispatch import implements
from tlrdask.collection.header import LocalPanels
from tlrdask.collection.operands import Operand
from tlrdask.factor import Factor
from tlrdask.factorize import ldl, lu
from tlrdask.matrix import Matrix

# NumPy does not export this named tuple.
_SlogdetResult: Any = type(np.linalg.slogdet(np.eye(1)))


def _factor(A: Matrix) -> Factor:
    """LDLᵀ or LU, because NumPy's functions do not assume a definite matrix."""
    factor = lu(A) if A._header.form.is_general else ldl(A)
    return factor.compute() if isinstance(A._data, LocalPanels) else factor


@implements(Matrix, np.linalg.solve)
def _solve(A: Matrix, b: Any) -> Any:
    operand = Operand.right_of_matmul("b", b, A.shape[0])
    return _factor(A).solve(operand.array, operand.axis)


@implements(Matrix, np.linalg.slogdet)
def _slogdet(A: Matrix) -> Any:
    return _SlogdetResult(*_factor(A).slogdet())


@implements(Matrix, np.dot)
def _dot(A: Matrix, b: Any) -> Any:
    return A.dot(b)


@implements(Matrix, np.trace, np.linalg.trace)
def _trace(A: Matrix) -> Any:
    return A.diagonal().sum()


@implements(Matrix, np.diag, np.diagonal, np.linalg.diagonal)
def _diagonal(A: Matrix) -> Any:
    return A.diagonal()


@implements(Matrix, np.transpose, np.matrix_transpose, np.linalg.matrix_transpose)
def _transpose(A: Matrix) -> Matrix:
    return A.T
