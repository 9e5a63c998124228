"""Compiling once, on a small stand-in for the compiled modules."""

import subprocess
import sys

MODULE = """
from tlrdask_caching import compiled_once
import numba

with compiled_once():
    @numba.njit("int64(int64)", cache=True)
    def first(x):
        return x + 1

    @numba.njit("int64(int64)", cache=True)
    def second(x):
        return 2 * x

print(second(first(1)), sum(second.stats.cache_misses.values()))
"""


def test_a_read_only_installation_is_compiled_once_by_processes_that_start_together(tmp_path):
    from tlrdask.backends.cpu import caching

    with open(caching.__file__) as source:
        (tmp_path / "tlrdask_caching.py").write_text(source.read())
    (tmp_path / "module.py").write_text(MODULE)
    # Files where folders would go are unwritable for root too.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "temporary").mkdir()
    environment = {"HOME": str(tmp_path / "__pycache__"), "TMPDIR": str(tmp_path / "temporary")}

    def run(count):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started = [
            subprocess.Popen([sys.executable, tmp_path / "module.py"], env=environment, **pipes) for _ in range(count)
        ]
        return [process.communicate() for process in started]

    together = run(2)
    assert sorted(out for out, _ in together) == ["4 0\n", "4 1\n"]
    assert any(err.count("compiling its kernels") == 1 for _, err in together)
    assert run(1) == [("4 0\n", "")]
