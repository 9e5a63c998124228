"""Reword the library's errors and warnings, whose remedies are arguments, for someone who has options."""

from __future__ import annotations

import re

import click

_PHRASES = {
    r" \(see report\)| \(--tile-size\)": "",
    r"(, or| In Python, you can also) call compute\(\) first to write from this process\.": "",
    r"Pass points so that close rows share a tile, or raise": "Raise",
    r"Start a distributed Client on a larger cluster first": "Join a larger cluster with --scheduler",
    r"call the factorization again|compute it again": "run the command again",
    r"Start workers with a larger memory_limit": "Use fewer --workers, or join workers with more memory",
    r"fix the parameters instead of optimizing them|(pass )?optimize=False": "give --no-optimize",
    r"trend='(\w+)'": r"--trend \1",
    r"leave the nugget out": "leave out --include-nugget",
    r"give two, along": "give two in --length-scale, along",
    r"leave out the angle": "leave out --angle",
    r"Optimize them": "Fit without --no-optimize",
    r"device 'cuda'": "--gpu",
    r"^coordinate_names": "--coords",
    r"Give longitude first and latitude second": r"\g<0> in --coords",
}
# A phrase, an option that only some commands have, and the wording with that option and without.
_PHRASES_BY_OPTION = [
    (r"(,| or) pass shift='auto'", "--shift", r"\1 give --shift auto", ""),
    (r"use ldl\b", "--method", "use --method ldl", "use another kernel"),
    (r" or tile_size\b", "--tile-size", r"\g<0>", ""),
    (r"Use a smaller tile_size", "--tile-size", r"\g<0>", "Use workers with more memory"),
    (r"Use a larger tile_size, fewer", "--tile-size", r"\g<0>", "Use fewer"),
    (r"check backward_error", "--method", "check the backward error", "run the command again"),
    (r"\b(a|positive|larger) nugget\b(?! of)", "--nugget", r"\1 --nugget", r"\g<0>"),
]
# Not within a path or a quoted name.
_ARGUMENT = re.compile(r"(?<![^\s(])(tol|tile_size|length_scale|max_evaluations|lonlat)(?:=|(?=[,.:;]?(?:\s|$)))")
_SETTING = re.compile(r"tlrdask\.(check_memory|shards|fuse)\b(?: to (\w+))?(?: in Dask's config)?")
_SET_BY_FIT = re.compile(r"(?i)\b(add|give|use|lower|raise) [\w ]*\b(nugget|tol)\b")


def for_command(message: str, command: click.Command) -> str:
    options = {option for parameter in command.params for option in parameter.opts}
    for phrase, wording in _PHRASES.items():
        message = re.sub(phrase, wording, message)
    for phrase, option, with_option, without in _PHRASES_BY_OPTION:
        message = re.sub(phrase, with_option if option in options else without, message)

    def as_option(found: re.Match[str]) -> str:
        option = "--" + found[1].replace("_", "-")
        return option + " " * found[0].endswith("=") if option in options else found[0]

    def as_variable(found: re.Match[str]) -> str:
        return f"DASK_TLRDASK__{found[1].upper()}" + (f"={found[2]} in the environment" if found[2] else "")

    message = _SETTING.sub(as_variable, _ARGUMENT.sub(as_option, message))
    if "--tol" not in options and _SET_BY_FIT.search(message):
        maker = "fit" if "--include-nugget" in options else "factor"
        message = f"{message.rstrip('.')}. For that, run `tlrdask {maker}` again with --nugget or --tol."
    return message
