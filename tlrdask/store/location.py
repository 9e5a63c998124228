"""A path on any fsspec file system, with the few operations that a store needs."""

from __future__ import annotations

import contextlib
import os
import posixpath
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

PathLike = str | os.PathLike[str]

_OBJECT_STORES = frozenset({"s3", "s3a", "gs", "gcs", "abfs", "az", "oss", "oci"})
_DELETIONS_AT_ONCE = 16
_CONFLICT_PAUSES = (0.05, 0.25)


class StoreError(ValueError):
    """A path does not hold what it should, or must not be written. The message gives the cause and the remedy."""


class Damage(StoreError):
    """What is wrong with a store. `explaining` adds which store it is, and the remedy."""


@contextlib.contextmanager
def explaining(store: Location, remedy: str) -> Iterator[None]:
    try:
        yield
    except Damage as damage:
        raise StoreError(f"{store} is damaged: {damage}. {remedy}") from None


@dataclass(frozen=True)
class Location:
    fs: Any = field(repr=False)
    path: str
    """Absolute, so that it means the same on a worker."""

    @classmethod
    def of(cls, path: PathLike, storage_options: dict[str, Any] | None = None) -> Location:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"a path must be a string or a Path, not {path!r}")
        if not os.fspath(path):
            raise ValueError("the path is empty; give the name of a folder, such as factor.zarr")
        return cls(*fsspec.core.url_to_fs(os.fspath(path), **(storage_options or {})))

    def __truediv__(self, name: str) -> Location:
        return Location(self.fs, posixpath.join(self.path, name))

    def __str__(self) -> str:
        return self.path if self.is_local else self.fs.unstrip_protocol(self.path)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def _in_bucket(self) -> bool:
        fs = self.fs
        while isinstance(inner := getattr(fs, "fs", None), fsspec.AbstractFileSystem):  # A cache, say.
            fs = inner
        return not _OBJECT_STORES.isdisjoint([fs.protocol] if isinstance(fs.protocol, str) else fs.protocol)

    def check_bucket(self) -> None:
        if not self._in_bucket:
            return
        bucket = self.path.lstrip("/").partition("/")[0]
        try:
            self._fresh().info(bucket)
        except PermissionError:
            pass  # It exists, and this user may still write under a prefix.
        except FileNotFoundError:
            raise StoreError(
                f"{self} cannot be written, since there is no bucket {bucket!r}. Check its name, or create it first."
            ) from None

    def _fresh(self) -> Any:
        # Other processes write here too, so a remembered listing may be stale.
        self.fs.invalidate_cache()
        return self.fs

    def is_file(self) -> bool:
        return bool(self._fresh().isfile(self.path))

    def names(self) -> list[str]:
        """What is in this folder; nothing if it does not exist."""
        try:
            found = [path.rstrip("/") for path in self._fresh().ls(self.path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(posixpath.basename(path) for path in found if path != self.path.rstrip("/"))

    def size(self) -> int | None:
        """None where there is no such file."""
        try:
            info = self._fresh().info(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except PermissionError:
            # S3 says this of a missing object to a user who may list only a prefix.
            folder, name = posixpath.split(self.path)
            if self.is_local or name in Location(self.fs, folder).names():
                raise
            return None
        return None if info["type"] == "directory" else int(info["size"])

    def read(self) -> bytes:
        return bytes(self.fs.cat_file(self.path))

    def read_into(self, buffer: memoryview, offset: int) -> int:
        """Returns how many bytes there were."""
        if self.is_local:
            with open(self.path, "rb") as file:
                file.seek(offset)
                return file.readinto(buffer)
        content = self.fs.cat_file(self.path, start=offset, end=offset + len(buffer))[: len(buffer)]
        buffer[: len(content)] = content
        return len(content)

    def make_folder(self, *, parents: bool = False) -> None:
        # Without parents, a task that outlives a failed save cannot bring its folder back.
        if self.is_local and not parents:
            with contextlib.suppress(FileExistsError):
                os.mkdir(self.path)
        elif not self._in_bucket:  # There a folder needs no making, and `makedirs` would create the bucket.
            self.fs.makedirs(self.path, exist_ok=True)

    def write(self, parts: Iterable[bytes | memoryview]) -> None:
        with self.fs.open(self.path, "wb") as file:
            for part in parts:
                file.write(part)

    def replace(self, content: bytes, scratch: Location, *, is_new: bool = False) -> None:
        """Write it whole or not at all. ``scratch`` is a folder on the same file system.

        With ``is_new``, a file that exists raises `FileExistsError`. That check is atomic where there are hard links
        or conditional writes.
        """
        if is_new and self.size() is not None:
            raise FileExistsError(str(self))
        if self._in_bucket or type(self.fs).mv is fsspec.AbstractFileSystem.mv:
            # An object appears whole, where a move would be a copy.
            if not (is_new and self._create_object(content)):
                self.fs.pipe_file(self.path, content)
            return
        draft = scratch / f"draft-{uuid.uuid4().hex}"
        draft.write([content])
        if self.is_local:
            _sync(draft.path)
            (_move_unless_taken if is_new else os.replace)(draft.path, self.path)
            _sync(posixpath.dirname(self.path))
        else:
            self.fs.mv(draft.path, self.path)

    def _create_object(self, content: bytes) -> bool:
        """Write it unless it exists. False if the server or the library seems to have no conditional writes."""
        for seconds in _CONFLICT_PAUSES:
            try:
                self.fs.pipe_file(self.path, content, mode="create")
                return True
            except FileExistsError:
                raise
            except Exception as error:
                # Servers differ in how they say "exists", "another write is under way" and "not supported".
                time.sleep(seconds)
                if self.size() is not None:
                    raise FileExistsError(str(self)) from error
        return False

    def sync(self) -> None:
        """Wait until this folder and all in it would survive a power cut."""
        if self.is_local:
            for folder, _, files in os.walk(self.path):
                for name in files:
                    _sync(os.path.join(folder, name))
                _sync(folder)
            _sync(posixpath.dirname(self.path))

    def discard(self) -> None:
        """Remove what is no longer needed. A failure only wastes space, until the next write tries again."""
        with contextlib.suppress(OSError):
            # Not `rm`, which would read brackets and stars in the path as a pattern.
            if self.is_local and os.path.isdir(self.path) and not os.path.islink(self.path):
                shutil.rmtree(self.path)
            elif self.is_local:
                os.unlink(self.path)
            else:
                self._discard_remote()

    def _discard_remote(self) -> None:
        fs = self._fresh()
        if self._in_bucket:
            with ThreadPoolExecutor(_DELETIONS_AT_ONCE) as pool:
                list(pool.map(fs.rm_file, fs.find(self.path)))
        elif fs.isdir(self.path):
            for name in self.names():
                (self / name).discard()
            fs.rmdir(self.path)
        else:
            fs.rm_file(self.path)


def _move_unless_taken(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except (FileExistsError, FileNotFoundError):
        raise
    except OSError:  # Not every file system has hard links.
        os.replace(source, target)
    with contextlib.suppress(FileNotFoundError):
        os.unlink(source)


def _sync(path: str) -> None:
    is_folder = os.path.isdir(path)
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not is_folder:  # Not every system can sync a folder.
            raise
