"""The test that a device passes before its first work."""

import numpy as np
import pytest

import tlrdask as tlr
from tests import standin
from tests.standin import DEVICE, MODULES, model
from tests.standin.places import place, running_on
from tests.standin.raw import signatures
from tlrdask.backends import cuda, get_backend
from tlrdask.backends.cuda import known_answers, launching, tables
from tlrdask.backends.cuda.launching import source

# The model of this one does nothing. The toolchain tests break its text.
KERNELS = [name for name in signatures(source()) if name != "solve_transforms"]


@pytest.mark.parametrize("where", [place("standin"), place("compiled"), place("gpu")])
def test_it_passes_and_launches_every_kernel(request, monkeypatch, where):
    launched, launch = [], launching.Kernels.launch
    with running_on(request, where) as device:
        backend = get_backend(device)
        monkeypatch.setattr(launching.Kernels, "launch", lambda *a, **k: (launched.append(a[1]), launch(*a, **k)))
        known_answers.require(backend)
    assert set(launched) == set(signatures(source()))
    assert len(launched) <= 60


@pytest.mark.parametrize("multiprocessors", [1, 4, 20, 108, 188])
def test_it_has_every_patch_and_a_cut_depth_on_any_device(multiprocessors):
    def planned(shapes):
        table = np.zeros((9, len(shapes)), np.int64)
        table[:3] = np.transpose(shapes)
        return tables.products(table, False, 2 * multiprocessors)[0]

    assert set(planned(known_answers._PATCHES)["patch"]) == {0, 1, 2, 3}
    assert planned(known_answers._DEEP)["ranges"] > 1
    (spread,) = planned(known_answers._SPREAD)
    assert spread["patch"] == 3 and (spread["ranges"] > 1 or multiprocessors <= 8)


@pytest.fixture
def new_device():
    cuda._backend.cache_clear()
    with standin.installed():
        yield


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernel_that_does_nothing_is_refused(new_device, monkeypatch, kernel):
    monkeypatch.setattr(model, kernel, lambda *_: None)
    with pytest.raises(RuntimeError, match=r"fails the known-answer test of the .* Use the CPU"):
        get_backend("cuda")


def test_a_wrong_library_stops_every_job_until_it_is_mended(new_device, monkeypatch):
    def factor():
        return tlr.cholesky(tlr.from_array(np.eye(3), device="cuda")).compute()

    with monkeypatch.context() as patch:
        patch.setattr(MODULES["cupyx.scipy.linalg"], "solve_triangular", lambda a, b, **_: b)
        for _ in range(2):
            with pytest.raises(RuntimeError, match=r"of the diagonal tile's operations \(off by"):
                factor()
    assert factor().logdet() == 0


def test_it_runs_once(new_device):
    with DEVICE.counting() as first:
        get_backend("cuda")
    with DEVICE.counting() as second:
        get_backend("cuda")
    assert 0 < first["launches"] <= 100 and not second
