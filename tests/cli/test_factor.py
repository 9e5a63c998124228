import contextlib
import functools
import json
import os
import pty
import shutil
import signal
import socket
import subprocess
import sys
import termios

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from dask.callbacks import Callback
from dask.sizeof import sizeof
from dask.utils import key_split

import tlrdask as tlr
from tests.support import exponential, random_points, wait_until
from tlrdask.cli import main


def run(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


def figures(*arguments):
    result = run("factor", *arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize(
    ("grid", "length_scale", "options"),
    [
        ((30, 20), 0.1, []),
        ((8, 8, 9), 0.2, ["--method", "ldl"]),
        ((30, 20), 0.1, ["--pivot", "spectral", "--compensate", "--shift", "auto"]),
    ],
)
def test_a_grid_is_the_papers_problem(grid, length_scale, options):
    found = figures("--grid", "x".join(map(str, grid)), "--tol", 1e-9, *options)
    points = tlr.problems.grid(*grid)
    assert found["n"] == len(points) and 0 < found["nbytes"] < found["dense_nbytes"]
    assert found["logdet"] == pytest.approx(np.linalg.slogdet(exponential(points, length_scale))[1], abs=1e-4)
    assert found["backward_error"] < 2e-8 and min(found["build_seconds"], found["factor_seconds"]) > 0


def test_from_a_file_to_a_solution(tmp_path):
    points = random_points(200)
    np.savetxt(
        tmp_path / "in.csv", np.column_stack([points, points.sum(axis=1)]), delimiter=",", header="x,y,b", comments=""
    )
    options = ["--kernel", "exponential", "--length-scale", "0.3", "--variance", 2, "--nugget", 0.1, "--tile-size", 90]
    files = [word for name in ("output", "checkpoint", "report") for word in (f"--{name}", tmp_path / f"{name}.html")]
    result = run("factor", tmp_path / "in.csv", "--coords", "x,y", *options, *files)
    dense = 2 * exponential(points, 0.3) + 0.1 * np.eye(200)
    assert f"{np.linalg.slogdet(dense)[1]:.3f}"[:-1] in result.stdout and "Backward error" in result.stdout
    assert "Log-determinant" in (tmp_path / "report.html").read_text()
    np.save(tmp_path / "b.npy", points[:, 0])
    assert run("solve", tmp_path / "output.html", tmp_path / "b.npy", "--output", tmp_path / "x.npy").exit_code == 0
    np.testing.assert_allclose(dense @ np.load(tmp_path / "x.npy"), points[:, 0], atol=1e-6)


def test_the_matrix_waits_on_disk_and_a_resumed_run_builds_only_what_is_left(tmp_path):
    built, held = [], []

    def watch(key, result, graph, state, thread):
        if key_split(key) == "tlr-compression":
            held.append(sizeof(result))
            if held[-1] >= 5000:
                built.extend(getattr(result, "panels", None) or [result.index])

    options = "--grid", "24x24", "--tile-size", 96, "--tol", 1e-6, "--checkpoint", tmp_path / "run"
    with Callback(posttask=watch):
        first = figures(*options)
        assert sum(size < 5000 for size in held) == 6 and 0 < first["backward_error"] <= 1e-5
        shutil.rmtree(tmp_path / "run" / "columns-4")
        built.clear()
        resumed = figures(*options)
    assert set(built) == {4, 5} and resumed["logdet"] == pytest.approx(first["logdet"], abs=1e-6)
    shutil.rmtree(tmp_path / "run" / "matrix")
    for again in (resumed, figures(*options)):
        assert again["matrix_nbytes"] == first["matrix_nbytes"]
        assert again["backward_error"] == pytest.approx(first["backward_error"], rel=0.2)
    assert run("info", tmp_path / "run", "--verify").exit_code == 0


def test_joining_a_cluster(shared_cluster):
    joined = figures("--grid", "20x20", "--tile-size", 200, "--scheduler", shared_cluster.scheduler_address)
    assert joined["logdet"] == figures("--grid", "20x20", "--tile-size", 200)["logdet"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either a FILE of points or a --grid"),
        ("--grid 3y3", "Write it like 32x32x32"),
        ("--grid 9x9 --tol 0", "tol must be positive"),
        ("--grid 9x9 --kernel cubic", "no kernel 'cubic'"),
        ("--grid 9x9 --shift some", "neither a number nor 'auto'"),
        ("--grid 9x9 --method ldl --compensate", "cholesky alone"),
        ("--grid 300x300 --tile-size 2", "45,000 tile rows"),
        ("--grid 100000x100000x100000", "of memory"),
        ("--grid 9x9 --workers 1 --scheduler a", "only one"),
        ("missing.csv", "missing.csv"),
    ],
)
def test_bad_input_is_explained_without_a_traceback(arguments, message):
    result = run("factor", *arguments.split())
    assert result.exit_code != 0 and isinstance(result.exception, SystemExit)
    assert message in result.stderr and not result.stdout


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("tlrdask.cli._cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = "tcp://127.0.0.1:{1}".format(*closed.getsockname())
        result = run("factor", "--grid", "5x5", "--scheduler", address)
    assert result.exit_code == 1 and address in result.stderr


@pytest.mark.cluster
def test_ctrl_c_leaves_no_process_behind():
    command = [sys.executable, "-m", "tlrdask", "factor", "--grid", "128x128", "--tile-size", "128", "--workers", "2"]
    terminal, its_end = pty.openpty()
    termios.tcsetwinsize(its_end, (24, 100))
    os.set_blocking(terminal, False)
    shown = bytearray()

    def has_shown(text):
        with contextlib.suppress(BlockingIOError):
            shown.extend(os.read(terminal, 65536))
        return text in shown

    # Tests that run in the background would pass on their own deafness to Ctrl-C.
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=its_end, start_new_session=True, preexec_fn=listen) as process:
        try:
            wait_until(lambda: has_shown(b"%|"))
            children = psutil.Process(process.pid).children(recursive=True)
            os.killpg(process.pid, signal.SIGINT)
            wait_until(lambda: has_shown(b"Interrupted") and process.poll() is not None)
        finally:
            process.kill()
    assert process.returncode == 130 and b"Dashboard: http://127.0.0.1" in shown and b"Traceback" not in shown
    wait_until(lambda: not any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in children))
    os.close(terminal)
    os.close(its_end)
