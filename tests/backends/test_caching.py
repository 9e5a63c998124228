"""Compiling once, on a small stand-in for the compiled modules."""

import subprocess
import sys

MODULE = """
from tlrdask_caching import compiled_once
import numba

with compiled_once():
    first = numba.njit("int64(int64)", cache=True)(lambda x: x + 1)
    second = numba.njit("int64(int64)", cache=True)(lambda x: 2 * x)
    third = numba.njit("int64(int64)", cache=True)(lambda x: 3 * x)

print(third(second(first(1))), sum(len(function.stats.cache_misses) for function in (first, second, third)))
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
    # The process that waits finishes the one function that it had begun.
    assert sum(int(out.removeprefix("12 ")) for out, _ in together) in (3, 4)
    assert any(err.count("compiling its kernels") == 1 for _, err in together)
    assert run(1) == [("12 0\n", "")]
