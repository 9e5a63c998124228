"""The ``tlrdask`` command. Results go to stdout; progress, warnings and errors to stderr."""

from __future__ import annotations

import logging
import os
import warnings
from typing import Any

import click

from tlrdask.cli._check import check
from tlrdask.cli._factor import factor
from tlrdask.cli._fit import fit
from tlrdask.cli._info import info
from tlrdask.cli._predict import predict
from tlrdask.cli._remedies import for_command
from tlrdask.cli._sample import sample
from tlrdask.cli._solve import solve
from tlrdask.cli._tables import TableError

_INTERRUPTED = 130


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        def reworded(message: object) -> str:
            return for_command(str(message), self.commands.get(ctx.invoked_subcommand or "", self))

        def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
            click.echo(f"Warning: {reworded(message)}", err=True)

        debug = bool(os.environ.get("TLRDASK_DEBUG"))
        # Dask would log a failed task's traceback before we get to explain it.
        logging.disable(logging.NOTSET if debug else logging.ERROR)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = show_warning
                return super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(_INTERRUPTED)
        except Exception as error:
            if debug:
                raise
            message = str(error) if isinstance(error, TableError) else reworded(error)
            if isinstance(error, MemoryError) and not message:
                message = "out of memory. Use fewer points, or join a larger cluster with --scheduler."
            raise click.ClickException(message or type(error).__name__) from error
        finally:
            logging.disable(logging.NOTSET)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(package_name="tlrdask")
def main() -> None:
    """Factor large dense symmetric matrices in tile low rank form."""


for command in (factor, solve, info, fit, predict, sample, check):
    main.add_command(command)
