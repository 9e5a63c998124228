"""A command's errors and warnings advise only what its user can type."""

import contextlib
import re

import dask
import numpy as np
import pytest
from click.testing import CliRunner

from tlrdask.cli import main
from tlrdask.cli._remedies import for_command

FIT = "fit close.csv --coords x,y --value v --output model"
PYTHON = re.compile(r"\w=['\"]|\(\)|see report|tile_size|length_scale|backward_error|max_evaluations|Client|[Pp]ass ")


@pytest.fixture(autouse=True)
def folder(tmp_path):
    with contextlib.chdir(tmp_path):
        rows = np.random.default_rng(0).random((40, 3))
        rows[1, :2] = rows[0, :2] + 1e-13
        np.savetxt("close.csv", rows, delimiter=",", header="x,y,v", comments="")
        yield


def options_of(name):
    return {option for parameter in main.commands[name].params for option in parameter.opts}


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        (f"{FIT} --no-optimize --kernel gaussian --length-scale 1 --variance 1 --nugget 0", "--nugget"),
        (f"{FIT} --max-evaluations 1", "--max-evaluations"),
        (f"{FIT} --length-scale 1,2,3", "--length-scale"),
        (f"{FIT} --length-scale 1,2 --lonlat", "--lonlat"),
        ("factor close.csv --coords x,y --kernel gaussian --length-scale 1", "--shift auto"),
        ("factor close.csv --coords x,y --kernel gaussian --length-scale 1 --method ldl", "--nugget"),
        ("factor --grid 300x300 --tile-size 2", "--tile-size"),
        ("factor --grid 1000x1000 --tile-size 1000000", "DASK_TLRDASK__CHECK_MEMORY=False"),
    ],
)
def test_remedies_are_options_of_the_command(line, remedy):
    said = CliRunner().invoke(main, line.split()).stderr
    assert remedy in said and not PYTHON.search(said)
    assert set(re.findall(r"--[a-z-]+", said)) <= options_of(line.split()[0])


def test_dask_reads_the_advised_variable():
    assert dask.config.collect_env({"DASK_TLRDASK__CHECK_MEMORY": "False"}) == {"tlrdask": {"check_memory": False}}


@pytest.mark.parametrize(("command", "maker"), [("predict", "fit"), ("sample", "fit"), ("solve", "factor")])
def test_a_fixed_parameter_is_traced_to_the_command_that_sets_it(command, maker):
    said = for_command("it was repaired (see report). Add a nugget or pass shift='auto'.", main.commands[command])
    assert said == f"it was repaired. Add a nugget. For that, run `tlrdask {maker}` again with --nugget or --tol."


def test_paths_and_names_are_not_reworded():
    message = "runs/tol holds 'tile_size' and tol.zarr"
    assert for_command(message, main.commands["factor"]) == message
