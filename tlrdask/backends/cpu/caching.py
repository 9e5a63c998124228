"""Compiling once for a machine: where the code is kept, and what processes that start together do."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import locket
import numba
from numba.core import ccallback, dispatcher, event
from numba.core.caching import FunctionCache, NullCache

_LONGEST_WAIT = 120


class _FirstCompilation(event.Listener):
    """Says that it has begun, and waits for a process that is ahead, whose results are then in the cache."""

    def __init__(self, folder: Path | None, held: contextlib.ExitStack) -> None:
        self._folder, self._held, self._begun = folder, held, False

    def on_start(self, _: Any) -> None:
        if not self._begun:
            self._begun = True
            print("tlrdask: compiling its kernels, which takes about 15 s once on each machine", file=sys.stderr)
            if self._folder is None:
                return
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


@functools.cache
def _report_uncached(cause: str) -> None:
    remedy = "Make room, or set NUMBA_CACHE_DIR to another folder."
    print(f"tlrdask: cannot keep its compiled kernels ({cause}), so each run compiles them. {remedy}", file=sys.stderr)


class _ForgivingCache(FunctionCache):
    """An entry that cannot be read or written costs a compilation, where Numba's own cache would raise."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            # The index is written first, and may now lead to the code of an older version.
            self._forget()
            _report_uncached(f"{self.cache_path}: {getattr(error, 'strerror', None) or error}")

    def _forget(self) -> None:
        with contextlib.suppress(OSError):
            os.unlink(self._cache_file._index_path)


def _cache_for(function: Callable[..., Any]) -> Any:
    try:
        return _ForgivingCache(function)
    except RuntimeError:
        _report_uncached("no folder is writable")
        return NullCache()


def _replace(owner: Any, name: str, value: Any, held: contextlib.ExitStack) -> None:
    held.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _choose_folder(held: contextlib.ExitStack) -> Path | None:
    with contextlib.suppress(RuntimeError):
        return Path(FunctionCache(_private_folder).cache_path)
    # Neither the installation nor the home folder is writable.
    with contextlib.suppress(OSError):
        folder = _private_folder()
        _replace(numba.config, "CACHE_DIR", str(folder), held)
        return folder
    return None


@contextlib.contextmanager
def compiled_once() -> Iterator[None]:
    """For the import of the compiled modules."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, and tlrdask's kernels cannot run without Numba's compiler. "
            "Unset it, on a cluster's workers too, and start Python again."
        )
    with contextlib.ExitStack() as held:
        folder = _choose_folder(held)
        # Numba has no option for the class of a cache, and its decorators compile at once.
        for module in (dispatcher, ccallback):
            _replace(module, "FunctionCache", _cache_for, held)
        with event.install_listener("numba:run_pass", _FirstCompilation(folder, held)):
            yield
