"""The manual's code runs, its links lead somewhere, and everything public explains itself."""

import contextlib
import dataclasses
import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import click
import numpy as np
import pytest

import tlrdask as tlr
from docs.pictures import follow
from tlrdask.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
IMPORTS, *EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "examples.md").read_text(), re.DOTALL)


def public(module):
    """Each public name with its object. An inherited member comes once, under the class that defines it."""
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from public(thing)
            continue
        yield name, thing
        for owner in getattr(thing, "__mro__", ()):
            for key, member in vars(owner).items() if owner.__module__.startswith("tlrdask") else ():
                is_code = inspect.isroutine(member) or isinstance(member, property)
                if is_code and not key.startswith("_") and inspect.getattr_static(thing, key) is member:
                    yield f"{owner.__name__}.{key}", getattr(thing, key)


PUBLIC = dict(public(tlr))


def section(thing, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.cleandoc(thing.__doc__), re.M | re.S)
    return found[1] if found else ""


def explained(thing, title):
    """The names in a section that have a description under them."""
    entries = re.findall(r"^([\w*, ]+?)(?: : .*)?\n    \S", section(thing, title), re.M)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_itself(name):
    thing = PUBLIC[name]
    assert thing.__doc__
    if thing in (tlr.Report, tlr.CGResult, tlr.Estimate):
        assert explained(thing, "Attributes") == {f.name for f in dataclasses.fields(thing) if f.name[0] != "_"}
    elif inspect.isfunction(thing) or inspect.ismethod(thing):
        signature = inspect.signature(thing)
        assert explained(thing, "Parameters") == set(signature.parameters) - {"self"}
        assert section(thing, "Returns") or signature.return_annotation == "None"
    # Users make matrices, factors, borders and errors by no constructor.
    elif inspect.isclass(thing) and not (issubclass(thing, Exception) or hasattr(thing, "persist")):
        assert explained(thing, "Parameters") == set(inspect.signature(thing).parameters)


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")])
def test_the_example_in_a_docstring_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"np": np, "tlr": tlr}, name, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


@pytest.mark.parametrize("command", main.commands.values(), ids=main.commands)
def test_every_option_has_help(command):
    assert [option.name for option in command.params if isinstance(option, click.Option) and not option.help] == []


@pytest.mark.parametrize(
    "number", [pytest.param(at, marks=[pytest.mark.cluster] * ("Client(" in code)) for at, code in enumerate(EXAMPLES)]
)
def test_an_example_runs(number, tmp_path, monkeypatch, request):
    names = {}
    if "Client(" in EXAMPLES[number]:
        # Starting its workers would take longer than the example.
        client = request.getfixturevalue("client")
        names["Client"] = lambda **options: contextlib.nullcontext(client)
    monkeypatch.chdir(tmp_path)
    assert "assert " in EXAMPLES[number]
    exec(IMPORTS + EXAMPLES[number].replace("from distributed import Client\n", ""), names)


def test_the_page_on_arrays_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("arrays.md")
    assert (tmp_path / "weights.zarr").exists()


@pytest.mark.parametrize(
    ("page", "files"),
    [
        pytest.param("tutorial.md", {"ranks.png", "factor.zarr"}, marks=pytest.mark.cluster),
        ("stations.md", {"fit.html", "grid.csv", "map.png"}),
    ],
)
def test_a_tutorial_runs(page, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(page)
    assert files <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_everything_public():
    listed = re.findall(r"^\.\. auto\w+:: (?:tlrdask\.)?(\w+)", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert sorted(listed) == sorted(tlr.__all__)


def test_the_functions_that_the_paper_is_mapped_to_exist():
    names = re.findall(r"`((?:linalg|compress|graph)\.[\w.]+)`", (ROOT / "docs" / "paper.md").read_text())
    assert names
    assert all(pkgutil.resolve_name(f"tlrdask.{name}") for name in names)
