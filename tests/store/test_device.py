"""What one device wrote, the other reads. The GPU is the stand-in."""

import shutil

import numpy as np
import pytest

import tlrdask as tlr
from tests import standin
from tests.store import examples
from tests.store.examples import KINDS, TOL, product
from tests.support import norm
from tlrdask.store import load


@pytest.fixture(autouse=True)
def gpu():
    with standin.installed():
        yield


def matrix_on(device, kind):
    return tlr.from_array(examples.dense(kind), examples.points(), tol=TOL, tile_size=8, device=device)


@pytest.mark.parametrize("kind", KINDS)
def test_saved_on_a_gpu_and_loaded_on_either(kind, tmp_path):
    A, x = matrix_on("cuda", kind), np.ones(22)
    (A if kind == "matrix" else examples.factor(kind, A)).save(tmp_path)
    for device in ("cpu", "cuda"):
        loaded = load(tmp_path, device)
        result = loaded @ x if kind == "matrix" else loaded.apply(x)
        assert loaded.device == device
        np.testing.assert_allclose(result.compute(), examples.dense(kind) @ x, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "first", "second"), [("pivoted", "cpu", "cuda"), ("ldl", "cpu", "cuda"), ("ldl", "cuda", "cpu")]
)
def test_resumed_on_the_other_device(kind, first, second, tmp_path):
    examples.factor(kind, matrix_on(first, kind).persist(), checkpoint=tmp_path).compute()
    shutil.rmtree(tmp_path / "columns-1")
    resumed = examples.factor(kind, matrix_on(second, kind), checkpoint=tmp_path)
    assert norm(product(resumed) - examples.dense(kind)) <= 10 * TOL
