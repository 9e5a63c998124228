"""Stores of version 2 stay readable."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import tlrdask as tlr
from tests.store import general_examples as general
from tests.store.examples import TOL
from tlrdask.description import describe

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
FIXTURES = Path(__file__).with_name("version_2")


@pytest.mark.parametrize("kind", general.KINDS + general.SYMMETRIC_KINDS)
def test_version_2_is_read(kind):
    loaded, dense = tlr.load(f"zip://::{FIXTURES / kind}.zip").compute(), general.dense(kind)
    assert (loaded.shape, loaded.dtype, loaded.tile_size, loaded.tol) == (dense.shape, dense.dtype, 8, TOL)
    assert general.error(loaded, kind) <= 10 * TOL
    if isinstance(loaded, tlr.Factor):
        assert loaded.slogdet() == pytest.approx(tuple(np.linalg.slogdet(dense)), abs=1e-6)
        np.testing.assert_allclose(loaded.solve(dense), np.eye(22), atol=1e-6)


def test_version_2_checkpoint_resumes(tmp_path):
    shutil.unpack_archive(FIXTURES / "checkpoint_complex_lu.zip", tmp_path)
    assert describe(tmp_path, verify=True)["finished_columns"] == 2
    resumed = tlr.lu(general.matrix("complex_lu"), checkpoint=tmp_path)
    assert general.error(resumed, "complex_lu") <= 10 * TOL
