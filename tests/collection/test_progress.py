import io
import re
import sys
import types

import distributed
import numpy as np
import pytest

import tlrdask as tlr
from tests.support import exponential, random_points
from tlrdask.cluster import link
from tlrdask.cluster.listening import listening
from tlrdask.collection.progress import progress
from tlrdask.monitor.effort import Effort
from tlrdask.monitor.history import History
from tlrdask.monitor.outlook import Outlook


def factor(n=512):
    return tlr.cholesky(tlr.from_kernel(tlr.kernels.Exponential(0.2), random_points(n), tol=1e-3, tile_size=128))


def test_bars_reach_the_end_on_stderr_and_only_inside_the_block(scheduler, capsys):
    with progress(True), progress(True):
        tlr.cholesky(tlr.problems.covariance(tlr.problems.grid(32, 16), tile_size=128).compute()).logdet().compute()
    out, err = capsys.readouterr()
    assert not out
    for label in ("compress", "cholesky, 512 rows"):
        assert re.search(rf"{label}: 100%.*4/4 columns", err)
        assert len(re.findall(rf"{label}:   0%[^\r\n,]*[\r\n]", err)) == 1
    assert not link.listeners
    factor(500).compute()
    assert not capsys.readouterr().err


def test_a_bar_shows_the_time_left_that_the_page_would(capsys, monkeypatch):
    monkeypatch.setattr(Outlook, "seconds_left", lambda outlook, now: 754.0)
    with progress(True):
        factor().compute()
    assert "<12:34" in capsys.readouterr().err


def test_another_clients_work_has_no_bar(client, capsys):
    with distributed.Client(client.scheduler.address, set_as_default=False) as other, progress(True):
        factor(400).compute(scheduler=other)
        factor(450).compute()
    err = capsys.readouterr().err
    assert "450 rows: 100%" in err
    assert "400 rows" not in err


def test_a_failure_closes_the_bar_and_is_raised(capsys):
    dense = exponential(random_points(256))
    dense[-1, -1] = -1
    with pytest.raises(tlr.NotPositiveDefiniteError), progress(True):
        tlr.cholesky(tlr.from_array(dense, tile_size=64)).compute()
    assert "3/4 columns, failed" in capsys.readouterr().err
    assert not link.listeners


@pytest.mark.parametrize(
    ("place", "enabled", "is_shown"),
    [("pipe", None, False), ("terminal", None, True), ("notebook", None, True), ("terminal", False, False)],
)
def test_by_default_bars_appear_where_someone_watches(place, enabled, is_shown, monkeypatch):
    import tqdm.auto  # noqa: F401 (before IPython is faked)

    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    if place == "notebook":
        shell = types.SimpleNamespace(kernel=object())
        monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    with progress(enabled):
        factor(256).compute()
    assert ("100%" in stream.getvalue()) == is_shown


def test_columns_are_weighted_by_their_work():
    building, factoring, gains = Effort(64, is_construction=True), Effort(64), []
    for column in range(64):
        before = building.done, factoring.done
        building.add({"kind": "built", "column": column})
        factoring.add({"kind": "diagonal", "column": column})
        factoring.add({"kind": "tiles", "column": column, "rows": range(column + 1, 64)})
        gains.append(np.subtract((building.done, factoring.done), before))
    assert building.fraction == factoring.fraction == 1
    dearest_to_build, dearest_to_factor = np.argmax(gains, axis=0)
    assert dearest_to_build == 0
    assert 24 < dearest_to_factor <= 32


def test_a_resumed_run_counts_the_columns_it_has(tmp_path, capsys):
    A, history = tlr.problems.covariance(tlr.problems.grid(16, 16), tol=1e-3, tile_size=64), History()
    tlr.cholesky(A, checkpoint=tmp_path / "run").compute()
    with progress(True), listening(history.hear):
        tlr.cholesky(A, checkpoint=tmp_path / "run").compute()
    history.end_all()
    assert "4/4 columns" in capsys.readouterr().err
    assert [record.state for record in history.records.values()] == ["finished"]
