"""``tlrdask factor``."""

from __future__ import annotations

import click

factor = click.Command("factor")
