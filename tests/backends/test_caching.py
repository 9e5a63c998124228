"""Compiling once, on a small stand-in for the compiled modules."""

import errno
import os
import runpy
import subprocess
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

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


SMALL = """
from tlrdask.backends.cpu.caching import compiled_once
import numba

with compiled_once():
    called = numba.njit("int64(int64)", cache=True)(lambda x: x + {0})
    linked = numba.cfunc("int64(int64)", cache=True)(lambda x: x * {0})
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Runs a module afresh. Returns its functions' values at 10, and how many of them came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "small.py").write_text(SMALL.format(2))

    def run():
        found = runpy.run_path(str(tmp_path / "small.py"), run_name=__name__)
        hits = len(found["called"].stats.cache_hits) + found["linked"].cache_hits
        return found["called"](10), found["linked"].ctypes(10), hits

    return run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_truncated_files_are_compiled_again_once(load, tmp_path, suffix, kept):
    load()
    for file in tmp_path.rglob(f"*.{suffix}"):
        os.truncate(file, int(kept * file.stat().st_size))
    assert load() == (12, 20, 0)
    assert load() == (12, 20, 2)


def over_quota(*args, **options):
    raise OSError(errno.EDQUOT, "Disk quota exceeded")


def test_a_full_cache_is_passed_over_and_never_gives_an_older_versions_code(load, tmp_path, monkeypatch, capsys):
    load()
    (tmp_path / "small.py").write_text(SMALL.format(30))
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", over_quota)  # The small index still fits.
        assert load() == (40, 300, 0)
    assert "Disk quota exceeded" in capsys.readouterr().err
    assert load() == (40, 300, 0)


def test_no_folder_at_all_is_writable(load, monkeypatch, capsys):
    monkeypatch.setattr(os, "mkdir", over_quota)
    monkeypatch.setattr("tempfile.TemporaryFile", over_quota)
    assert load() == (12, 20, 0)
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_a_disabled_compiler_is_named(load, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        load()
