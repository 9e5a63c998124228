"""The commands on observations in space and time."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cli.test_gp_commands import run
from tests.gp.dense import Dense
from tests.gp.test_products import TRUE, observed, true_covariance
from tlrdask.gp import GaussianProcess

X, Y = observed(120)
DATES = pd.Timestamp("1970-01-01") + pd.to_timedelta(X[:, 2], "D")
FIT = "fit data.csv --coords lon,lat --lonlat --value temp --output model"
FIXED = "--no-optimize --kernel matern32 --length-scale 400 --variance 2 --nugget 0.05 --time-scale 6"


@pytest.fixture(autouse=True)
def table(tmp_path):
    columns = {"when": DATES, "lon": X[:, 0], "lat": X[:, 1], "day": X[:, 2], "temp": Y}
    frame = pd.DataFrame(columns | {"compact": DATES.strftime("%Y%m%d")})
    with contextlib.chdir(tmp_path):
        frame.to_csv("data.csv", index=False)
        yield frame


@pytest.mark.parametrize("time", ["day", "when", "compact"])
def test_numbers_and_dates_predict_as_dense_kriging_does(time, table):
    assert "Time kernel" in run(f"{FIT} {FIXED} --time {time}").stdout
    assert GaussianProcess.load("model").kernel_.factors[0] == TRUE.factors[0]
    table.rename(columns={time: "t"}).to_parquet("new.parquet")
    run("predict model new.parquet --time t --output out.csv")
    expected = Dense(true_covariance, 0.05, "constant", X, Y).mean_and_covariance(X)[0]
    assert_allclose(pd.read_csv("out.csv")["mean"], expected, atol=1e-6)


def test_a_fit_its_report_and_a_map_of_one_day():
    assert " days" in run(f"{FIT} --time when --report fit.html").stdout
    run(f"predict model --grid 4x3 --time {DATES[0].date()} --output grid.csv --map map.png")
    grid = pd.read_csv("grid.csv", parse_dates=["when"])
    assert (grid["when"] == DATES[0]).all() and Path("map.png").exists()
    new = np.column_stack([grid["lon"], grid["lat"], np.full(12, X[0, 2])])
    assert_allclose(grid["mean"], GaussianProcess.load("model").predict(new))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --time-scale 3", "name it with --time"),
        (f"{FIT} --time lat", "lat is the time"),
        (f"{FIT} --coords lon,lat,day", "give a column of times as --time"),
        ("predict model data.csv --time day --output out.csv", "is not a date"),
        ("predict model --grid 4x3 --output out.csv", "or one fewer and a --time"),
        ("sample model --grid 4x3 --time 19000 --output out.csv", "give a date"),
    ],
)
def test_mistakes_are_named(line, message):
    run(f"{FIT} {FIXED} --time when")
    assert message in run(line, status=1).output
