"""Compiling once for a machine: where the code is kept, and what processes that start together do."""

from __future__ import annotations

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import locket
import numba
from numba.core import event
from numba.core.caching import FunctionCache

_LONGEST_WAIT = 120


class _FirstCompilation(event.Listener):
    """Says that it has begun, and waits for a process that is ahead, whose results are then in the cache."""

    def __init__(self, folder: Path, held: contextlib.ExitStack) -> None:
        self._folder, self._held, self._begun = folder, held, False

    def on_start(self, _: Any) -> None:
        if not self._begun:
            self._begun = True
            print("tlrdask: compiling its kernels, which takes about 12 s once on each machine", file=sys.stderr)
            # Without the lock, each process compiles for itself.
            with contextlib.suppress(OSError, locket.LockError):
                self._held.enter_context(locket.lock_file(self._folder / "compiling.lock", timeout=_LONGEST_WAIT))

    def on_end(self, _: Any) -> None:
        pass


def _private_folder() -> Path:
    """The cache holds code, so a folder that someone else could have written to is not used."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir()) / f"tlrdask-kernels-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    is_ours = os.name != "posix" or (found.st_uid == user and not found.st_mode & 0o022)
    return folder if is_ours and not folder.is_symlink() else Path(tempfile.mkdtemp(prefix="tlrdask-kernels-"))


@contextlib.contextmanager
def compiled_once() -> Iterator[None]:
    """For the import of the compiled modules."""
    with contextlib.ExitStack() as held:
        try:
            folder = Path(FunctionCache(_private_folder).cache_path)
        except RuntimeError:  # Neither the installation nor the home folder is writable.
            held.callback(setattr, numba.config, "CACHE_DIR", numba.config.CACHE_DIR)
            folder = _private_folder()
            numba.config.CACHE_DIR = str(folder)
        with event.install_listener("numba:run_pass", _FirstCompilation(folder, held)):
            yield
