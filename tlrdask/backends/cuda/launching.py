"""Compiling the CUDA C++ in kernels/, and launching it."""

from __future__ import annotations

import functools
import socket
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

THREADS, LANES, WARPS = 256, 32, 8
OPTIONS = ("--std=c++17",)
_OLDEST_CAPABILITY = 70
_INTEGERS = (int, np.integer, np.bool_)
_NULL = np.uintp(0)
_FILES = ("common.cu", "multiply.cu", "copy.cu", "eliminate.cu", "reduce.cu", "radial.cu", "rows.cu")
# A kernel's arguments may take 4096 bytes in all.
_INLINED_BYTES, _HEADER_BYTES = 3968, 16


@functools.cache
def source() -> str:
    """All the kernels, as one text."""
    folder = resources.files(__package__) / "kernels"
    return "".join(f'#line 1 "{name}"\n{(folder / name).read_text("utf-8")}' for name in _FILES)


class Table(NamedTuple):
    """Records as a kernel takes them. Hold on to it until the last launch, since it keeps their upload alive."""

    argument: np.ndarray
    uploaded: Any


class Kernels:
    """CuPy compiles them in about ten seconds, and keeps the result on disk.

    Everything goes to the current stream. Memory that is freed is used again only later in that stream, so a table or
    an operand need not outlive the call that launches its kernel.
    """

    def __init__(self, xp: Any) -> None:
        self._xp = xp
        capability = int(xp.cuda.Device().compute_capability)
        if capability < _OLDEST_CAPABILITY:
            raise RuntimeError(
                f"the GPU of {socket.gethostname()} has compute capability {capability / 10}, and tlrdask needs "
                f"{_OLDEST_CAPABILITY / 10} (Volta) or later. Use another GPU, or the CPU."
            )
        module = xp.RawModule(code=source(), options=OPTIONS)
        try:
            module.compile()
        except Exception as error:  # CuPy's CompileException derives from nothing narrower.
            raise RuntimeError(
                f"the CUDA kernels cannot be compiled or loaded on {socket.gethostname()} ({error}). Install "
                "tlrdask[cuda12] or tlrdask[cuda13], to match the driver and the GPU: CUDA 13 has no Volta."
            ) from error
        self._function = functools.cache(module.get_function)

    def launch(self, name: str, blocks: int, *arguments: Any, threads: int = THREADS) -> None:
        """Python's integers and flags are passed as C's ``int``, its floats as ``double``, and None as null."""
        # CuPy would run an empty grid as one block, and pass an integer in 64 bits.
        if blocks:
            typed = tuple(np.int32(x) if isinstance(x, _INTEGERS) else _NULL if x is None else x for x in arguments)
            self._function(name)((blocks,), (threads,), typed)

    def launch_table(self, name: str, blocks: int, records: np.ndarray, *arguments: Any) -> None:
        """For a kernel whose first argument is a ``Table``."""
        if blocks:
            table = self.table(records)
            self.launch(name, blocks, table.argument, *arguments)

    def table(self, records: np.ndarray) -> Table:
        table = np.zeros(_HEADER_BYTES + _INLINED_BYTES // records.itemsize * records.itemsize, np.uint8)
        header, raw = table[:_HEADER_BYTES].view(np.int64), records.view(np.uint8)
        header[1] = len(records)
        uploaded = None
        if len(raw) <= _INLINED_BYTES:
            table[_HEADER_BYTES : _HEADER_BYTES + len(raw)] = raw
        else:
            uploaded = self._xp.asarray(raw)
            header[0] = uploaded.data.ptr
        # CuPy passes a NumPy array of one element by value.
        return Table(table.view(f"V{len(table)}"), uploaded)
