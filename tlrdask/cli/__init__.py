"""The ``tlrdask`` command. Results go to stdout; progress, warnings and errors to stderr."""

from __future__ import annotations

import logging
import os
import warnings
from typing import Any

import click

from tlrdask.cli._factor import factor
from tlrdask.cli._fit import fit
from tlrdask.cli._info import info
from tlrdask.cli._predict import predict
from tlrdask.cli._sample import sample
from tlrdask.cli._solve import solve

_INTERRUPTED = 130


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        debug = bool(os.environ.get("TLRDASK_DEBUG"))
        # Dask would log a failed task's traceback before we get to explain it.
        logging.disable(logging.NOTSET if debug else logging.ERROR)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(_INTERRUPTED)
        except Exception as error:
            if debug:
                raise
            raise click.ClickException(str(error) or type(error).__name__) from error
        finally:
            logging.disable(logging.NOTSET)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(package_name="tlrdask")
def main() -> None:
    """Factor large dense symmetric matrices in tile low rank form."""


for command in (factor, solve, info, fit, predict, sample):
    main.add_command(command)
