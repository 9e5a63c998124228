import datetime
import decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import tlrdask as tlr
from tests.support import exponential, random_points

POINTS = np.round(100 * random_points(30))
KERNEL = tlr.kernels.Exponential(20.0)


def frame(*dtypes):
    return pd.DataFrame(POINTS, columns=["x", "t"]).astype(dict(zip("xt", dtypes, strict=True)))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dtypes", [("Float64", "Int64"), ("double[pyarrow]", "int32[pyarrow]"), ("f4", "UInt8")])
def test_nullable_and_arrow_columns_are_numbers(dtypes, lazy):
    table = dd.from_pandas(frame(*dtypes), npartitions=2) if lazy else frame(*dtypes)
    A = tlr.from_kernel(KERNEL, table, table["t"]).compute()
    dense = exponential(POINTS, 20.0) + np.diag(POINTS[:, 1])
    np.testing.assert_allclose(A @ np.eye(30), dense, atol=1e-12)


def test_decimals_are_numbers():
    A = tlr.from_kernel(KERNEL, frame("i8", "i8").map(decimal.Decimal)).compute()
    np.testing.assert_allclose(A @ np.eye(30), exponential(POINTS, 20.0), atol=1e-12)


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "double[pyarrow]"])
def test_a_missing_value_is_located(dtype):
    table = frame(dtype, dtype)
    table.iloc[7, 1] = pd.NA
    with pytest.raises(ValueError, match="first in row 7"):
        tlr.from_kernel(KERNEL, table)


DAYS = pd.date_range("2020-01-01", periods=30)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (DAYS, r"\(points\['t'\] - start\) / np.timedelta64"),
        (DAYS.tz_localize("UTC"), "holds dates"),
        (DAYS.astype("timestamp[s][pyarrow]"), "holds dates"),
        (DAYS - DAYS[0], r"points\['t'\] / np.timedelta64"),
        ([datetime.date(2020, 1, 1)] * 30, "holds dates"),
        (["a"] * 30, r"points\['t'\] holds text|holds a str"),
        (pd.Categorical([1, 2] * 15), "categories"),
    ],
)
def test_a_column_that_is_not_numbers_gets_a_remedy(column, message):
    with pytest.raises(TypeError, match=message):
        tlr.from_kernel(KERNEL, frame("f8", "f8").assign(t=column))
