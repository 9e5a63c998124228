"""A mode in which every primitive checks its operands first: their shapes, their bounds, and that none overlap.

A table is plain addresses, so a slip would otherwise write past a block, or race with another thread. The tests run
in this mode. It is too slow for anything else, and `TLRDASK_CHECK_BLOCKS=1` turns it on.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tlrdask.backends.interface import on_device

IS_ON = os.environ.get("TLRDASK_CHECK_BLOCKS") == "1"


class _Spans(NamedTuple):
    """The stored rows of the blocks that are not empty, in bytes."""

    first: np.ndarray
    lines: np.ndarray
    length: np.ndarray
    step: np.ndarray

    @classmethod
    def of(cls, blocks: Any, used: np.ndarray) -> _Spans:
        sizes = (blocks.columns, blocks.rows) if blocks.transposed else (blocks.rows, blocks.columns)
        fields = np.empty((4, *used.shape), np.int64)
        fields[0], fields[1], fields[2], fields[3] = blocks.address, *sizes, blocks.step
        first, lines, length, step = fields[:, used]
        length, step = length * blocks.itemsize, step * blocks.itemsize
        return cls(np.minimum(first, first + (lines - 1) * step), lines, length, np.abs(step))

    @property
    def end(self) -> np.ndarray:
        return self.first + (self.lines - 1) * self.step + self.length

    def each_line(self) -> _Spans:
        within = np.arange(self.lines.sum()) - (np.cumsum(self.lines) - self.lines).repeat(self.lines)
        first = self.first.repeat(self.lines) + within * self.step.repeat(self.lines)
        return _Spans(first, np.ones_like(first), self.length.repeat(self.lines), np.zeros_like(first))


def check(name: str, out: Any, shape: tuple[Any, Any], inputs: list[Any], depths: tuple[Any, Any] = (1, 1)) -> None:
    """``shape`` is that of the result, which ``out`` must have room for. A product sums over ``depths``."""
    batch = np.zeros(np.shape(out.address) or 1, bool)
    is_too_small = (out.rows < shape[0]) | (out.columns < shape[1])
    out = out.top(shape[0]).column_range(0, shape[1])
    if (batch | is_too_small | ((depths[0] != depths[1]) & (depths[0] != 0))).any():
        raise AssertionError(f"{name}: the shapes do not fit")
    if (batch | (out.rows < 0) | (out.columns < 0) | (depths[0] < 0)).any():
        raise AssertionError(f"{name}: a size is negative")
    is_written = batch | ((out.rows > 0) & (out.columns > 0))
    written = _Spans.of(out, is_written)
    read = [_Spans.of(blocks, is_written & (depths[0] > 0)) for blocks in inputs]
    for blocks, spans in zip([out, *inputs], [written, *read], strict=True):
        if not _is_within(spans, blocks):
            raise AssertionError(f"{name}: an operand leaves the memory that it owns")
    # Blocks whose rows interleave are told apart line by line.
    if _overlap(written, read) and _overlap(written.each_line(), [spans.each_line() for spans in read]):
        raise AssertionError(f"{name}: an output overlaps another or an input")


def _arrays(owner: Any) -> Iterator[Any]:
    if isinstance(owner, dict):
        owner = list(owner.values())
    if isinstance(owner, list | tuple) or getattr(owner, "dtype", None) == np.dtype(object):
        items = owner.ravel() if isinstance(owner, np.ndarray) else owner
        for item in {id(item): item for item in items}.values():
            yield from _arrays(item)
    elif hasattr(owner, "dtype"):
        yield owner
    elif owner is not None:
        yield from _arrays(owner.owner) if hasattr(owner, "owner") else owner.arrays()


def _is_within(spans: _Spans, blocks: Any) -> bool:
    if not len(spans.first):
        return True
    backend = blocks.backend
    arrays = [x for x in _arrays(blocks.owner) if on_device(x) == (backend.device == "cuda")]
    owned = sorted((backend.address(x), x.nbytes) for x in arrays)
    starts, sizes = np.array([(0, 0), *owned]).T
    ends = np.maximum.accumulate(starts + sizes)
    return bool((spans.end <= ends[starts.searchsorted(spans.first, "right") - 1]).all())


def _overlap(written: _Spans, read: list[_Spans]) -> bool:
    order = written.first.argsort()
    starts, ends = written.first[order], written.end[order]
    if (starts[1:] < ends[:-1]).any():
        return True
    return any((starts.searchsorted(spans.end) > ends.searchsorted(spans.first, "right")).any() for spans in read)
