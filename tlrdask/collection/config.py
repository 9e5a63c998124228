"""Tuning knobs, which live in Dask's config under ``tlrdask.`` and are read when a graph is built."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import dask
from dask.utils import parse_bytes

_CHOICES: dict[str, tuple[Any, ...]] = {
    "fuse": ("auto", True, False),
    "precision": ("mixed", "double"),
    "construction": ("auto", "sampled", "whole"),
    "ordering": ("auto", "kd", "coarse"),
    "lookahead": (True, False),
    "rebatch": (True, False),
    "keep_pages": (True, False),
    "check_memory": (True, False),
}
_NUMBERS = {"shards": "auto", "stride": "auto", "workspace": "auto", "block_size": 16}
# Programs may set and read these, and they change nothing.
_RETIRED = {"band": "auto", "ranges": "auto"}

dask.config.update_defaults({"tlrdask": {name: choices[0] for name, choices in _CHOICES.items()} | _NUMBERS | _RETIRED})


@dataclass(frozen=True)
class Config:
    fuse: bool | Literal["auto"]
    precision: str
    construction: str
    ordering: str
    lookahead: bool
    rebatch: bool
    keep_pages: bool
    check_memory: bool
    shards: int | None
    stride: int | None
    workspace: int | None
    block_size: int | None

    @classmethod
    def read(cls) -> Config:
        values: dict[str, Any] = {name: _choice(name) for name in _CHOICES}
        values |= {name: _number(name) for name in _NUMBERS}
        return cls(**values)

    def workspace_on(self, device: str, threads: int = 1) -> int:
        return self.workspace or (threads * 128 * 2**20 if device == "cpu" else 4 * 2**30)


def _choice(name: str) -> Any:
    choices = _CHOICES[name]
    value = dask.config.get(f"tlrdask.{name}", choices[0])
    if value not in choices:
        raise ValueError(f"the setting tlrdask.{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return choices[choices.index(value)]


def _number(name: str) -> int | None:
    value = dask.config.get(f"tlrdask.{name}", _NUMBERS[name])
    if value in ("auto", None):
        return None
    try:
        number = parse_bytes(value) if name == "workspace" else int(value)
    except (TypeError, ValueError):
        number = -1
    if number < 1:
        kind = "a size such as '256 MiB'" if name == "workspace" else "a positive integer"
        raise ValueError(f"the setting tlrdask.{name} must be 'auto' or {kind}, not {value!r}")
    return number
