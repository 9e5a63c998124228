"""Metadata read from JSON. Every value is checked as it is taken."""

from __future__ import annotations

import math
import re
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

from tlrdask.store.location import Damage
from tlrdask.tiles.work import Work

_NOT_FINITE = {"Infinity": math.inf, "-Infinity": -math.inf, "NaN": math.nan}
LARGEST_INTEGER = 2**63 - 1


def number_to_json(value: float) -> float | str:
    """JSON has no infinities, so they are strings, as in Zarr's fill values."""
    if math.isfinite(value):
        return float(value)
    return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"


def numbers_to_json(values: Mapping[str, float]) -> dict[str, float | str]:
    return {name: number_to_json(value) for name, value in values.items()}


def work_to_json(work: Work) -> dict[str, Any]:
    counts = {name: int(count) for name, count in work.counts.items()}
    return {"seconds": numbers_to_json(work.seconds), "flops": numbers_to_json(work.flops), "counts": counts}


class Fields:
    """A JSON object. ``where`` names it in messages."""

    def __init__(self, values: Any, where: str = "") -> None:
        if not isinstance(values, dict):
            raise Damage(f"{where.rstrip('.') or 'its metadata'} is {reprlib.repr(values)} and not an object")
        self.values, self._where = values, where

    def _get(self, name: str) -> Any:
        if name not in self.values:
            raise Damage(f"its metadata lacks {self._where}{name}")
        return self.values[name]

    def _wrong(self, name: str, expected: str) -> Damage:
        return Damage(f"its metadata gives {self._where}{name} as {reprlib.repr(self.values[name])}, not {expected}")

    def is_null(self, name: str) -> bool:
        return self._get(name) is None

    def integer(self, name: str, least: int = 0, most: int = LARGEST_INTEGER) -> int:
        value = self._get(name)
        if type(value) is not int or not least <= value <= most:
            raise self._wrong(name, f"an integer from {least:,} to {most:,}")
        return value

    def checksum(self, name: str) -> int:
        return self.integer(name, 0, 2**32 - 1)

    def hash(self, name: str) -> int:
        return self.integer(name, -(2**64), 2**64)

    def number(self, name: str) -> float:
        value = self._get(name)
        if isinstance(value, str) and value in _NOT_FINITE:
            return _NOT_FINITE[value]
        if type(value) is not float and not (type(value) is int and abs(value) <= LARGEST_INTEGER):
            raise self._wrong(name, "a number")
        return float(value)

    def magnitude(self, name: str, *, or_zero: bool = False) -> float:
        value = self.number(name)
        if not (0 < value < math.inf or (or_zero and value == 0)):
            raise self._wrong(name, "a positive and finite number")
        return value

    def choice(self, name: str, choices: Sequence[Any]) -> Any:
        value = self._get(name)
        if not any(type(value) is type(choice) and value == choice for choice in choices):
            raise self._wrong(name, "one of " + ", ".join(map(repr, choices)))
        return value

    def name(self, name: str, pattern: re.Pattern[str]) -> str:
        """The pattern keeps a path from leading out of the store."""
        value = self._get(name)
        if not isinstance(value, str) or not pattern.fullmatch(value):
            raise self._wrong(name, f"a name like {pattern.pattern}")
        return value

    def child(self, name: str) -> Fields:
        return Fields(self._get(name), f"{self._where}{name}.")

    def children(self, name: str) -> list[Fields]:
        return [Fields(value, f"{self._where}{name}[{at}].") for at, value in enumerate(self._list(name))]

    def series(self, name: str, length: int) -> list[float]:
        values = Fields({str(at): value for at, value in enumerate(self._list(name))}, f"{self._where}{name}.")
        if len(values.values) != length:
            raise self._wrong(name, f"a list of {length} numbers")
        return [values.number(at) for at in values.values]

    def _list(self, name: str) -> list[Any]:
        if not isinstance(value := self._get(name), list):
            raise self._wrong(name, "a list")
        return value

    def numbers(self, name: str) -> dict[str, float]:
        child = self.child(name)
        return {key: child.number(key) for key in child.values}

    def work(self, name: str) -> Work:
        work = self.child(name)
        counts = work.child("counts")
        return Work(work.numbers("seconds"), work.numbers("flops"), {key: counts.integer(key) for key in counts.values})
