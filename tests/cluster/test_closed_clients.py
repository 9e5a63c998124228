"""What was persisted through a client that has closed since."""

import dask
import numpy as np
import pytest
from distributed import Client, wait

import tlrdask as tlr
from tests.support import wait_until

pytestmark = pytest.mark.cluster
DENSE = np.array([[4.0, 2.0], [2.0, 3.0]])


def test_every_use_names_the_cause(shared_cluster, tmp_path):
    with Client(shared_cluster):
        A = tlr.from_array(DENSE).persist()
        lazy = tlr.cholesky(A)
        wait(F := lazy.persist())
        kept = F.compute()
    uses = [F.compute, F.persist, F.logdet, F.inverse, lazy.compute, lambda: F.report, lambda: dask.compute(F)]
    uses += [lambda: F.solve(np.ones(2)), lambda: tlr.cholesky(A), lambda: F.save(tmp_path / "factor")]
    for use in uses:
        with pytest.raises(RuntimeError, match=r"client that has closed.*compute\(\) or save\(\)"):
            use()
    wait_until(lambda: not shared_cluster.scheduler.tasks)
    with Client(shared_cluster), pytest.raises(RuntimeError, match="client that has closed"):
        F.logdet()
    assert kept.logdet() == pytest.approx(np.linalg.slogdet(DENSE)[1])


def test_a_published_factor_outlives_its_client(shared_cluster):
    with Client(shared_cluster) as first:
        wait(F := tlr.cholesky(tlr.from_array(DENSE)).persist())
        first.publish_dataset(factor=F)
    with Client(shared_cluster) as second:
        try:
            for found in (F, second.get_dataset("factor")):
                assert found.logdet().compute() == pytest.approx(np.linalg.slogdet(DENSE)[1])
        finally:
            second.unpublish_dataset("factor")
