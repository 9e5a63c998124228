"""Tells Dask how large our containers are and how they cross UCX, and dask-cuda that they may spill from a GPU.

Over TCP, and on the way to host memory or disk, they are pickled: a CuPy array then copies itself to the host and back.
That copy waits for all queued kernels, so what the other workers wait for is `marked`, and leaves ahead of them.
"""

from __future__ import annotations

import contextlib
import io
import pickle
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from dask.typing import Key

from tlrdask.backends import Array, get_backend, on_device
from tlrdask.backends.cuda import runtime
from tlrdask.cluster.internals import at_the_cost_of
from tlrdask.tiles.panel import Diagonal
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.shard import CurrentRow


@dataclass(frozen=True, eq=False)
class Results(Payload):
    """Of a task with several steps: those that other tasks need."""

    by_key: dict[Key, Any]

    @property
    def nbytes(self) -> int:
        return sum(map(sizeof, self.by_key.values()))

    @property
    def on_device(self) -> bool:
        return any(getattr(result, "on_device", False) for result in self.by_key.values())


_AWAITED = CurrentRow, Diagonal, Results
_marks: weakref.WeakKeyDictionary[Payload, Any] = weakref.WeakKeyDictionary()


@sizeof.register(Payload)
def _sizeof_payload(payload: Payload) -> int:
    # Unregistered, a container counts as a few bytes and never spills. A shard's spare room is left out: all its
    # versions share that, so counting it for each would have them spill one another.
    return payload.nbytes + 256


def _holds_device_arrays(payload: Payload) -> bool:
    return payload.on_device


class _Splitter(pickle.Pickler):
    """Pickles all but the device arrays, which become frames of bytes that stay on the device."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.frames: list[Array] = []

    def persistent_id(self, value: Any) -> tuple[int | None, tuple[int, ...], str] | None:
        if isinstance(value, type) or not on_device(value):
            return None
        if not value.size:
            return None, value.shape, value.dtype.str
        self.frames.append(value.ravel().view("u1"))
        return len(self.frames) - 1, value.shape, value.dtype.str


class _Joiner(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, frames: Sequence[Any]) -> None:
        super().__init__(file)
        self._frames = frames

    def persistent_load(self, description: tuple[int | None, tuple[int, ...], str]) -> Array:
        (frame, shape, dtype), backend = description, get_backend("cuda")
        if frame is None:
            return backend.xp.empty(shape, dtype)
        return backend.asarray(self._frames[frame]).view(dtype).reshape(shape)


def _split(payload: Payload) -> tuple[dict[str, Any], list[Any]]:
    if not _holds_device_arrays(payload):
        raise NotImplementedError  # Dask's signal to try its next serializer.
    skeleton = io.BytesIO()
    splitter = _Splitter(skeleton)
    splitter.dump(payload)
    return {}, [skeleton.getvalue(), *splitter.frames]


def _join(header: dict[str, Any], frames: Sequence[Any]) -> Payload:
    return _Joiner(io.BytesIO(frames[0]), frames[1:]).load()


def marked(result: Any) -> Any:
    """A task's result. If other workers will wait for it, this notes where in the GPU's queue it is complete."""
    if isinstance(result, _AWAITED) and result not in _marks and _can_leave_early(result):
        _marks[result] = runtime.mark()
    return result


def _can_leave_early(result: CurrentRow | Diagonal | Results) -> bool:
    """Splitting it must launch nothing, as it would to pack an array or to load a parked panel."""
    if isinstance(result, Results):
        return all(isinstance(part, _AWAITED) and _can_leave_early(part) for part in result.by_key.values())
    if (isinstance(result, CurrentRow) and result.panel is not None) or not result.on_device:
        return False
    return all(array.flags.c_contiguous for array in result.arrays() if on_device(array))


def _split_on_host(payload: Payload) -> tuple[dict[str, Any], list[Any]]:
    if payload not in _marks:
        raise NotImplementedError
    header, (skeleton, *frames) = _split(payload)
    return header, [skeleton, *(frame.data for frame in runtime.download(frames, _marks[payload]))]


def _join_from_host(header: dict[str, Any], frames: Sequence[Any]) -> Payload:
    # Marked again, since other workers may fetch it from this one.
    return marked(_join(header, [frames[0], *(np.frombuffer(frame, np.uint8) for frame in frames[1:])]))


with at_the_cost_of("sending rows ahead of a GPU's queue"):
    from distributed.protocol import dask_deserialize, dask_serialize

    dask_serialize.register(_AWAITED, _split_on_host)
    dask_deserialize.register(_AWAITED, _join_from_host)

with at_the_cost_of("transfers from GPU to GPU"):
    from distributed.protocol.cuda import cuda_deserialize, cuda_serialize

    cuda_serialize.register(Payload, _split)
    cuda_deserialize.register(Payload, _join)

with contextlib.suppress(ImportError):
    from dask_cuda.is_device_object import is_device_object

    is_device_object.register(Payload, _holds_device_arrays)
