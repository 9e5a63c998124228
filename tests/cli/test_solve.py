"""``tlrdask solve`` and ``tlrdask info``."""

import json
import shutil

import click
import numpy as np
import pytest
from click.testing import CliRunner

import tlrdask as tlr
from tests.store import examples
from tlrdask.cli import main
from tlrdask.cli._info import info
from tlrdask.cli._solve import solve

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")

B = np.random.default_rng(0).standard_normal((22, 2))


def run(*arguments):
    commands: click.Group = type(main)(commands=[solve, info])
    return CliRunner().invoke(commands, [str(argument) for argument in arguments], catch_exceptions=False)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    for kind in examples.KINDS:
        examples.make(kind).save(folder / kind)
    np.savetxt(folder / "b.csv", B, delimiter=",", header="heat,load", comments="")
    np.save(folder / "b.npy", B[:, 0])
    return folder


@pytest.fixture(autouse=True)
def in_a_copy(stores, tmp_path, monkeypatch):
    shutil.copytree(stores, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", ["cholesky", "pivoted", "ldl"])
def test_solve(kind):
    result = run("solve", kind, "b.csv", "--output", "x.csv")
    assert result.exit_code == 0 and "2 right-hand sides of 22 rows" in result.stdout
    x = np.genfromtxt("x.csv", delimiter=",", names=True)
    np.testing.assert_allclose(examples.dense(kind) @ np.column_stack([x["x_heat"], x["x_load"]]), B, atol=1e-6)


@pytest.mark.parametrize("rhs", [["b.npy"], ["b.csv", "--columns", "heat"]])
def test_one_right_hand_side(rhs):
    figures = json.loads(run("solve", "cholesky", *rhs, "--output", "x.npy", "--json").stdout)
    assert (figures["n"], figures["columns"], figures["output"]) == (22, ["x"], "x.npy")
    np.testing.assert_allclose(examples.dense("cholesky") @ np.load("x.npy"), B[:, 0], atol=1e-6)


@pytest.mark.cluster
def test_solve_on_a_cluster(shared_cluster):
    result = run("solve", "ldl", "b.npy", "--output", "x.npy", "--scheduler", shared_cluster.scheduler_address)
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(examples.dense("ldl") @ np.load("x.npy"), B[:, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("path", "rhs", "output", "reason"),
    [
        ("matrix", B, "x.csv", "holds a matrix"),
        ("nowhere", B, "x.csv", "there is nothing at"),
        (".", B, "x.csv", "not a tlrdask store"),
        ("cholesky", B[1:], "x.csv", "has 21 rows of numbers, and the factor has 22"),
        ("cholesky", B.T, "x.csv", "Transpose it"),
        ("cholesky", np.where(B > 1, np.nan, B), "x.csv", "Fill it in: every row needs a value"),
        ("cholesky", B, "x.doc", "no known format"),
        ("cholesky", B, "rhs.npy", "would overwrite"),
    ],
)
def test_solve_names_what_is_wrong(path, rhs, output, reason, tmp_path):
    np.save("rhs.npy", rhs)
    before = examples.contents(tmp_path)
    result = run("solve", path, "rhs.npy", "--output", output)
    assert result.exit_code != 0 and reason in result.stderr and not result.stdout
    assert examples.contents(tmp_path) == before


@pytest.mark.parametrize("kind", examples.KINDS)
def test_info(kind):
    facts, text, dense = json.loads(run("info", kind, "--json").stdout), run("info", kind).stdout, examples.dense(kind)
    assert (facts["n"], facts["tiles"], facts["tol"], facts["format_version"]) == (22, 3, examples.TOL, 1)
    assert facts["nbytes"] == examples.make(kind).nbytes.compute()
    assert "22 rows in 3 tile rows of 8" in text and ("Inertia" in text) == (kind == "ldl")
    if kind != "matrix":
        assert (facts["sign"], facts["logdet"]) == pytest.approx(tuple(np.linalg.slogdet(dense)), abs=1e-6)
        assert facts["inertia"][1] == (np.linalg.eigvalsh(dense) < 0).sum()


def test_info_on_a_checkpoint():
    tlr.cholesky(examples.matrix("cholesky"), checkpoint="run").compute()
    shutil.rmtree("run/columns-2")
    assert "2 of 3 columns" in run("info", "run").stdout
    assert "is a checkpoint" in run("solve", "run", "b.csv", "--output", "x.csv").stderr


def test_damage_is_reported(tmp_path):
    assert json.loads(run("info", "cholesky", "--verify", "--json").stdout)["verified"]
    chunk = next((tmp_path / "cholesky").rglob("head/c*"))
    examples.flip_a_bit(chunk)
    for command in (["info", "cholesky", "--verify"], ["solve", "cholesky", "b.csv", "--output", "x.csv"]):
        result = run(*command)
        assert result.exit_code == 1 and "fails its checksum" in result.stderr
    chunk.write_bytes(b"")
    assert "is truncated" in run("info", "cholesky").stderr
    assert not (tmp_path / "x.csv").exists()
