import os
import subprocess
import sys
import sysconfig

import pytest

# A forked child has made no call yet, and starts far sooner than an interpreter.
RACE = """
import os, dask.threaded, numpy as np, tlrdask as tlr, tlrdask.backends.cpu

points = np.random.default_rng(0).random((300, 2))
dense = np.exp(-5 * np.linalg.norm(points - points[:, None], axis=2)) + 0.1 * np.eye(300)
for _ in range(20):
    if not (child := os.fork()):
        F = tlr.cholesky(tlr.from_array(dense, points, tol=1e-11, tile_size=32).compute()).compute()
        os._exit(int(abs(F.logdet() - np.linalg.slogdet(dense)[1]) > 1e-6))
    print(os.waitpid(child, 0)[1])
"""


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs free-threaded Python")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_that_make_their_first_calls_together_do_not_crash():
    settings = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "DASK_NUM_WORKERS": "2"}
    ran = subprocess.run([sys.executable, "-c", RACE], env=settings, capture_output=True, text=True, check=True)
    assert ran.stdout.split() == ["0"] * 20, ran.stderr
