"""What a matrix or a factor is made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tlrdask.backends import Device
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.form import PLAIN, Form
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import Panel


@dataclass(frozen=True, eq=False)
class Recipe:
    """Makes a matrix again, in other tiles or another order. It may hold a user's function, so pickles drop it."""

    make: Callable[..., Any]
    has_free_tiles: bool
    """The user has not asked for a tile size."""
    is_derived: bool = False
    """By arithmetic, so that it has no source of entries."""
    is_fixed: bool = False
    """It calls no function of the user's, and so always gives the same entries. ``make`` then takes an ``order``."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _nothing, ()


def _nothing() -> None:
    return None


@dataclass(frozen=True, eq=False)
class Header:
    """What is known without computing."""

    name: str
    layout: Layout
    permutation: np.ndarray
    """Before any pivoting."""
    device: Device
    tol: float | None
    pivot: str | None = None
    is_exact: bool = False
    """A diagonal matrix that comes from a multiple of zero. It has no error, whatever its ``tol`` says."""
    dimension: int | None = None
    """Of the points, if there were any. It hints at the ranks."""
    plain_order: str | None = None
    """A digest of the order that the points have without their kernel's length scales. Unknown after loading."""
    form: Form = PLAIN
    """``layout`` and ``permutation`` are those of the real square matrix that is stored."""
    recipe: Recipe | None = field(default=None, init=False)
    """Of a matrix from kernels and functions, also by arithmetic. A factor or an inverse has none."""

    def with_recipe(self, recipe: Recipe | None) -> Header:
        header = replace(self)
        object.__setattr__(header, "recipe", recipe)
        return header


@dataclass(frozen=True, eq=False)
class LocalPanels:
    """Panels in this process's memory, on the host."""

    panels: tuple[Panel, ...]
    summary: Summary
