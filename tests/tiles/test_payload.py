import io
import pickle

import numpy as np
import pytest

from tests.support import random_points
from tlrdask.compress.sources import KernelSource
from tlrdask.kernels import Exponential
from tlrdask.problems import FractionalDiffusion
from tlrdask.tiles.layout import Layout


def kernel_source():
    return KernelSource(Layout(64, 16), Exponential(), random_points(64), np.zeros(64))


@pytest.mark.parametrize(
    ("make", "field", "cache"), [(kernel_source, "kernel", "boxes"), (lambda: FractionalDiffusion(4), "beta", "kappa")]
)
def test_a_task_may_fill_a_cache_while_its_owner_is_sent_to_another_worker(make, field, cache):
    shared, sent = make(), io.BytesIO()

    class Interrupted(pickle.Pickler):
        def persistent_id(self, value):
            if value is getattr(shared, field):
                getattr(shared, cache)

    Interrupted(sent).dump(shared)
    assert cache in vars(shared)
    np.testing.assert_array_equal(getattr(pickle.loads(sent.getvalue()), cache), getattr(make(), cache))
