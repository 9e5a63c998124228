"""Options and input that several commands share."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click

from tlrdask import kernels
from tlrdask.cli._tables import Table, TableError, read_table

KERNEL_NAMES = "exponential, gaussian, matern32, matern52, or matern:NU for any smoothness"
_SMOOTHNESS = {"exponential": 0.5, "matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": math.inf}


class Separated(click.ParamType):
    """Values with a separator between them, as in ``x,y`` or ``32x32``."""

    def __init__(self, item: Any, separator: str, example: str) -> None:
        self.name, self._item, self._separator = example, click.types.convert_type(item), separator

    def get_metavar(self, *_: Any, **__: Any) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[Any, ...]:
        if isinstance(value, tuple):
            return value
        try:
            return tuple(self._item.convert(part.strip(), param, ctx) for part in value.split(self._separator))
        except click.BadParameter as error:
            self.fail(f"{error.message} Write it like {self.name}.", param, ctx)


COLUMNS = Separated(str, ",", "x,y")
LENGTH_SCALES = Separated(float, ",", "L[,L...]")


def missing_options(command: Callable[..., Any]) -> Callable[..., Any]:
    declare = click.option(
        "--missing", metavar="VALUE", multiple=True, help="A number or word that marks a missing value. Repeatable."
    )
    drop = click.option("--drop-missing", is_flag=True, help="Drop and count rows with a missing value.")
    return declare(drop(command))


def make_kernel(name: str, length_scale: Sequence[float], variance: float) -> kernels.Matern:
    family, _, order = name.strip().lower().partition(":")
    try:
        nu = float(order) if family == "matern" else _SMOOTHNESS[name.strip().lower()]
    except (KeyError, ValueError):
        raise click.UsageError(f"there is no kernel {name!r}: use {KERNEL_NAMES}") from None
    return kernels.Matern(nu, length_scale[0] if len(length_scale) == 1 else length_scale, variance)


def read_columns(
    path: str, columns: Sequence[str] | None, drop_missing: bool | None, missing: Sequence[str], **times: Any
) -> Table:
    """Read a table, and tell the user what was skipped or inferred. ``drop_missing`` is None if no row may go."""
    try:
        table = read_table(path, columns, drop_missing=bool(drop_missing), missing=missing, **times)
    except TableError as error:
        message = str(error)
        if drop_missing is None:
            message = message.replace(", or use --drop-missing", ": every row needs a value")
            message = message.replace(", or declare it with --missing", "")
        option = "--columns" if drop_missing is None else "--coords"
        raise TableError(message.replace("the columns to use", f"the columns to use with {option}")) from None
    for note in table.notes:
        click.echo(f"{path}: {note}", err=True)
    if table.dropped:
        click.echo(f"{path}: dropped {table.dropped} rows with missing values", err=True)
    for sentinel, place in table.sentinels.items():
        shown = repr(sentinel).removesuffix(".0")
        remedy = "fill in the true one" if drop_missing is None else f"give --missing {shown} --drop-missing"
        doubt = f"{path}: {place}: {shown} lies far from the rest of its column, and is used as data"
        warnings.warn(f"{doubt}. If it marks a missing value, {remedy}.", stacklevel=2)
    return table
