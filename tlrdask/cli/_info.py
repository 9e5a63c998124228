"""``tlrdask info``."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import click
from dask.utils import format_bytes

from tlrdask.backends import Device
from tlrdask.cli._cluster import cluster_options
from tlrdask.description import describe

_KINDS = {
    "matrix": "matrix",
    "cholesky": "Cholesky factor",
    "ldl": "LDL factor",
    "lu": "LU factor",
    "checkpoint": "checkpoint",
}


@click.command()
@click.argument("path")
@click.option("--verify", is_flag=True, help="Read every tile and compare it with its checksum.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as one JSON object.")
@cluster_options
def info(connect: Callable[[], AbstractContextManager[Device]], path: str, verify: bool, as_json: bool) -> None:
    """Describe the saved matrix, saved factor or checkpoint at PATH."""
    with connect():
        facts = describe(path, verify=verify)
    if as_json:
        click.echo(json.dumps(facts))
    else:
        for label, text in _lines(facts).items():
            click.echo(f"{label:<16} {text}")


def _lines(facts: dict[str, Any]) -> dict[str, str]:
    kind = facts["kind"]
    lines = {
        "Kind": f"{_KINDS[kind]}, format version {facts['format_version']}",
        "Matrix": f"{facts['n']:,} rows in {facts['tiles']} tile rows of {facts['tile_size']}",
        "Tolerance": f"{facts['tol']:.3g}",
    }
    if "shape" in facts:
        lines["Entries"] = "{:,} x {:,}, {}".format(*facts["shape"], facts["dtype"])
    if facts.get("pivot"):
        lines["Pivoting"] = facts["pivot"]
    if kind == "checkpoint":
        lines["Progress"] = f"{facts['finished_columns']} of {facts['tiles']} columns ({facts['method']})"
    else:
        nbytes, dense = facts["nbytes"], facts["dense_nbytes"]
        lines["Memory"] = f"{format_bytes(nbytes)}, {nbytes / dense:.1%} of the dense {format_bytes(dense)}"
        lines["Ranks"] = f"mean {facts['mean_rank']:.1f}, largest {facts['max_rank']}"
    if "logdet" in facts:
        negative = " (of a negative determinant)" if facts.get("sign") == -1 else ""
        lines["Log-determinant"] = "none: singular" if facts["logdet"] is None else f"{facts['logdet']:.6f}{negative}"
    if "phase" in facts:
        lines["Phase"] = f"{facts['phase']:.6f}, of the determinant"
    if facts.get("perturbation"):
        lines["Perturbation"] = f"{facts['perturbation']:.2e}"
    if kind == "ldl" and "inertia" in facts:
        lines["Inertia"] = "{} positive, {} negative, {} zero".format(*facts["inertia"])
    lines["Checked"] = "every tile" if facts["verified"] else "metadata and file sizes; --verify reads every tile"
    return lines
