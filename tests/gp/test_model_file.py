import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.gp.dense import Dense, field
from tlrdask.gp import GaussianProcess, ModelFileError
from tlrdask.kernels import Exponential, Gaussian, Matern, Periodic, Rotated

VERSION_1 = Path(__file__).with_name("version_1.model")
VERSION_2 = Path(__file__).with_name("version_2.model")
VERSION_3 = Path(__file__).with_name("version_3.model")
X, Y = field(30)


def fitted(kernel=None, nugget=0.1, **options):
    return GaussianProcess(kernel or Matern(1.5, 0.3), nugget, optimize=False, **options).fit(X, Y)


def altered(path, header=None, sample=VERSION_1, **arrays):
    with zipfile.ZipFile(sample) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["header.json"] = json.dumps(json.loads(members["header.json"]) | (header or {}))
    for name, array in arrays.items():
        np.save(buffer := io.BytesIO(), array)
        members[f"{name}.npy"] = buffer.getvalue()
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_version_1_stays_readable():
    process, kernel = GaussianProcess.load(VERSION_1), Matern(0.5, (1.0, 2.0), 3.0) + Matern(np.inf, 0.5, 0.25)
    X, y = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1], [2, 3]]), np.array([1.0, 2, 4, 3, 5])
    dense = Dense(kernel, 0.125, "linear", X, y)
    assert (process.kernel_, process.nugget_, process.coordinate_names_) == (kernel, 0.125, ("x", "y"))
    assert process.log_likelihood_ == pytest.approx(dense.log_likelihood())
    assert_allclose(process.predict(X + 0.5), dense.mean_and_covariance(X + 0.5)[0])


def test_version_2_stays_readable():
    process, kernel = GaussianProcess.load(VERSION_2), Rotated(Matern(1.5, (2.0, 0.5), 3.0), 30)
    X, y = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1], [2, 3]]), np.array([1.0, 2, 4, 3, 5])
    dense = Dense(kernel, 0.125, "constant", X, y, height := np.array([10.0, 30, 20, 50, 40]))
    assert (process.kernel_, process.method, process.covariate_names_) == (kernel, "reml", ("height",))
    assert process.log_likelihood_ == pytest.approx(dense.restricted_log_likelihood())
    assert_allclose(process.predict(X + 0.5, covariates=height), dense.mean_and_covariance(X + 0.5, height)[0])


def test_version_3_stays_readable():
    process = GaussianProcess.load(VERSION_3)
    space, time = Rotated(Matern(1.5, (2.0, 0.5), 3.0), 30), Matern(np.inf, 9.0) + Periodic(2.0, 7.0, 0.5)
    X, y = np.array([[0.0, 0, 0], [1, 0, 2], [0, 1, 5], [1, 1, 9], [2, 3, 1]]), np.array([1.0, 2, 4, 3, 5])
    dense = Dense(space.on([0, 1]) * time.on([2]), 0.125, "constant", X, y)
    assert (process.kernel_, process.coordinate_names_) == (dense.kernel, ("x", "y", "day"))
    assert process.log_likelihood_ == pytest.approx(dense.log_likelihood())
    assert_allclose(process.predict(X + 0.5), dense.mean_and_covariance(X + 0.5)[0])


def test_version_3_with_several_columns_stays_readable():
    process = GaussianProcess.load(VERSION_3.with_name("version_3_columns.model"))
    X, y = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]), np.array([[1.0, 7], [2, 5], [4, 6], [3, 9]])
    for found, column in zip(process.predict(X + 0.5).T, y.T, strict=True):
        assert_allclose(found, Dense(Matern(1.5, 2.0), 0.125, "constant", X, column).mean_and_covariance(X + 0.5)[0])


@pytest.mark.parametrize(
    ("options", "covariates", "version"),
    [
        ({}, None, 1),
        ({"fit_nu": True, "optimize": True}, None, 1),
        ({"method": "reml"}, None, 2),
        ({"kernel": Rotated(Matern(1.5, (0.3, 0.1)), 20)}, None, 2),
        ({}, np.sin(20 * X), 2),
    ],
)
def test_only_a_model_that_needs_it_is_version_2(tmp_path, options, covariates, version):
    process = GaussianProcess(Matern(1.5, 0.3), 0.1, "linear", False).set_params(**options).fit(X, Y, covariates)
    process.save(tmp_path / "model")
    assert json.loads(np.load(tmp_path / "model")["header.json"])["version"] == version
    loaded = GaussianProcess.load(tmp_path / "model")
    assert (loaded.log_likelihood(), loaded.fit_nu) == (process.log_likelihood_, process.fit_nu)
    assert_array_equal(*(each.predict(X + 0.1, True, covariates=covariates) for each in (loaded, process)))


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": Gaussian((0.1, 0.2)) + Exponential(0.7), "trend": "linear", "tol": 1e-7},
        {"kernel": Matern(0.8, 30), "nugget": np.linspace(0.1, 0.2, 30), "lonlat": True},
    ],
)
def test_a_loaded_model_predicts_the_same(tmp_path, options):
    process = fitted(**options)
    process.save(tmp_path / "model")
    loaded = GaussianProcess.load(tmp_path / "model")
    assert (loaded.log_likelihood_, loaded.tol) == (process.log_likelihood_, process.tol)
    assert_array_equal(loaded.predict(X + 0.1, True), process.predict(X + 0.1, True))
    assert_array_equal(np.load(tmp_path / "model")["values"], Y)


def test_only_a_model_is_replaced(tmp_path):
    process = fitted()
    (tmp_path / "data.csv").write_text("x,y\n")
    np.savez(tmp_path / "other.npz", values=Y)
    (tmp_path / "folder").mkdir()
    for name in ("data.csv", "other.npz", "folder"):
        with pytest.raises(ModelFileError, match="not a tlrdask model, so it is not replaced"):
            process.save(tmp_path / name)
    assert (tmp_path / "data.csv").read_text() == "x,y\n"
    process.save(altered(tmp_path / "model"))
    assert GaussianProcess.load(tmp_path / "model").kernel_ == process.kernel_


def test_a_failed_write_leaves_the_earlier_model(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    process, before = fitted(), altered(tmp_path / "model").read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ModelFileError, match="No space left"):
        process.save(tmp_path / "model")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"version": 4}}, "version 4.*Upgrade"),
        ({"header": {"format": "other"}}, "not a tlrdask model"),
        ({"header": {"kernel": []}}, "damaged"),
        ({"header": {"kernel": [{"nu": 1}]}}, "damaged.*length_scale"),
        ({"header": {"kernel": [{"nu": 1, "length_scale": -1, "variance": 1}]}}, "damaged.*positive"),
        ({"header": {"lonlat": "no"}}, "damaged.*lonlat"),
        ({"header": {"coordinate_names": ["x"]}}, "damaged.*2 strings"),
        ({"values": np.ones(4)}, "damaged.*one value for each"),
        ({"values": np.array([{}] * 5)}, "damaged.*allow_pickle"),
        ({"header": {"version": 2}}, "damaged.*missing"),
        ({"sample": VERSION_2, "header": {"angle": "north"}}, "damaged.*angle"),
        ({"sample": VERSION_2, "header": {"method": "map"}}, "damaged.*method"),
        ({"sample": VERSION_2, "header": {"covariates": 2}}, "damaged.*counts 2"),
        ({"sample": VERSION_2, "header": {"covariate_names": []}}, "damaged.*1 strings"),
        ({"sample": VERSION_2, "covariates": np.ones(4)}, "damaged.*one row for each"),
        ({"sample": VERSION_3, "header": {"kernel": {"type": "radial"}}}, "damaged.*type 'radial'"),
        ({"sample": VERSION_3, "header": {"kernel": {"type": "on", "kernel": 1, "columns": [0]}}}, "damaged"),
        ({"sample": VERSION_3, "header": {"kernel": {"type": "product", "factors": [1]}}}, "damaged.*factors"),
        ({"nugget": np.nan}, "damaged.*NaN"),
    ],
)
def test_contents_are_checked(tmp_path, changes, message):
    with pytest.raises(ModelFileError, match=message):
        GaussianProcess.load(altered(tmp_path / "model", **changes))


def test_a_missing_or_cut_file_is_named(tmp_path):
    with pytest.raises(ModelFileError, match="model: No such file"):
        GaussianProcess.load(tmp_path / "model")
    (tmp_path / "model").write_bytes(VERSION_1.read_bytes()[:-40])
    with pytest.raises(ModelFileError, match="cut short"):
        GaussianProcess.load(tmp_path / "model")


def test_a_kernel_of_ones_own_is_not_saved(tmp_path):
    with pytest.raises(TypeError, match="only kernels from"):
        fitted(lambda x, y: x @ y.T).save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
