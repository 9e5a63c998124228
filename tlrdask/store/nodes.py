"""Zarr 3 groups and arrays. An array is one uncompressed chunk, so its bytes go to and from NumPy without a copy.

The `zarr` package reads all of this. It is not used here, because it takes a missing chunk for zeros, allocates what
the metadata claims before it looks at the file, and reads no part of a chunk.
"""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlrdask.backends import Array, to_host
from tlrdask.store.fields import Fields
from tlrdask.store.location import Damage, Location

METADATA = "zarr.json"
_LARGEST_METADATA = 2**28


def _document(node_type: str, **fields: Any) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": node_type, **fields}, allow_nan=False).encode()


def create_group(group: Location) -> None:
    group.make_folder()
    (group / METADATA).write([_document("group", attributes={})])


def checksum_of(record: Any) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True, separators=(",", ":")).encode())


def commit(group: Location, record: dict[str, Any], scratch: Location, *, is_new: bool = False) -> None:
    """Give a group its record, in one step."""
    content = _document("group", attributes={"tlrdask": record, "crc32": checksum_of(record)})
    (group / METADATA).replace(content, scratch, is_new=is_new)


def read_attributes(group: Location) -> dict[str, Any] | None:
    """None unless the group has a record of ours."""
    file = group / METADATA
    size = file.size()
    if size is None:
        return None
    if size > _LARGEST_METADATA:
        raise Damage(f"{file} has {size:,} bytes, too many for metadata")
    try:
        document = json.loads(file.read())
    except (ValueError, RecursionError):
        raise Damage(f"{file} is not valid JSON, and may be truncated") from None
    attributes = document.get("attributes") if isinstance(document, dict) else None
    return attributes if isinstance(attributes, dict) and isinstance(attributes.get("tlrdask"), dict) else None


def verified(attributes: dict[str, Any]) -> Fields:
    if attributes.get("crc32") != checksum_of(attributes["tlrdask"]):
        raise Damage("its metadata fails its checksum")
    return Fields(attributes["tlrdask"])


@dataclass(frozen=True)
class StoredArray:
    node: Location
    dtype: str
    shape: tuple[int, ...]

    @property
    def _chunk(self) -> Location:
        return self.node / ("c" + ".0" * len(self.shape))

    @property
    def _on_disk(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self._on_disk.itemsize

    def write(self, *parts: Array) -> int:
        """Write the parts one after another, and return their checksum."""
        return self.write_runs([parts])[0]

    def write_runs(self, runs: Sequence[Sequence[Array]]) -> list[int]:
        """The same for several runs of parts. Each run has a checksum, so that it can be read alone."""
        if sum(part.size for run in runs for part in run) != math.prod(self.shape):
            raise RuntimeError(f"the values for {self.node} do not have the shape {self.shape}")
        self.node.make_folder()
        document = _document(
            "array",
            shape=self.shape,
            data_type=self.dtype,
            chunk_grid={"name": "regular", "configuration": {"chunk_shape": [max(1, size) for size in self.shape]}},
            chunk_key_encoding={"name": "default", "configuration": {"separator": "."}},
            fill_value=0,
            codecs=[{"name": "bytes", "configuration": {"endian": "little"}}],
        )
        (self.node / METADATA).write([document])
        checksums = [0] * len(runs)

        def buffers() -> Iterator[memoryview]:
            for at, run in enumerate(runs):
                for part in run:
                    buffer = _bytes(to_host(part).astype(self._on_disk, order="C", casting="safe", copy=False))
                    checksums[at] = zlib.crc32(buffer, checksums[at])
                    yield buffer

        if self.nbytes:
            self._chunk.write(buffers())
        return checksums

    def check_size(self) -> None:
        if not self.nbytes:
            return
        size = self._chunk.size()
        if size is None:
            raise Damage(f"{self._chunk} is missing")
        if size != self.nbytes:
            cause = "is truncated: it has" if size < self.nbytes else "has"
            raise Damage(f"{self._chunk} {cause} {size:,} bytes where the metadata claims {self.nbytes:,}")

    def read(self, checksum: int) -> np.ndarray:
        return self.read_run(checksum, 0, self.shape)

    def read_run(self, checksum: int, first: int, shape: tuple[int, ...]) -> np.ndarray:
        """The values from the ``first`` on. Nothing is allocated until the file is known to be that large."""
        self.check_size()
        if first + math.prod(shape) > math.prod(self.shape):
            raise Damage(f"the metadata points beyond the end of {self._chunk}")
        values = np.empty(shape, self._on_disk)
        buffer = _bytes(values)
        try:
            found = self._chunk.read_into(buffer, first * values.itemsize) if values.size else 0
        except FileNotFoundError:
            raise Damage(f"{self._chunk} is missing") from None
        if found != values.nbytes or zlib.crc32(buffer) != checksum:
            raise Damage(f"{self._chunk} fails its checksum")
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise Damage(f"{self._chunk} has NaN or infinite values")
        return values.astype(self.dtype, copy=False)

    def outline(self) -> np.ndarray:
        """Zeros of its shape, which take no memory."""
        self.check_size()
        return np.broadcast_to(np.zeros((), self.dtype), self.shape)


def _bytes(values: np.ndarray) -> memoryview:
    return values.reshape(-1).view(np.uint8).data
