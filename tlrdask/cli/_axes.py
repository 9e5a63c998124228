"""What the names of columns say about the order of the coordinates."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

from tlrdask.cli._tables import Table, name_key

LONLAT = ("longitude", "latitude")
_WORDS = {
    "east": r"lon|long|lng|longitude|longitud|länge|laenge|east|easting|eastings|rechtswert",
    "north": r"lat|latitude|latitud|breite|north|northing|northings|hochwert",
    "x": r"x|xc|xloc|xlocation|xcoord|xpos|utmx|utme|e",
    "y": r"y|yc|yloc|ylocation|ycoord|ypos|utmy|utmn|n",
    "z": r"z|zc|zloc|zlocation|zcoord|zpos|elev|elevation|alt|altitude|height|depth",
}
# Surveyors in some countries call the northing x, so this is only likely.
_LIKELY = {"x": "east", "y": "north"}


def _axis(name: str) -> str:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return next((axis for axis, known in _WORDS.items() if any(re.fullmatch(known, word) for word in words)), "")


def _places(names: Sequence[str], expected: Sequence[str]) -> dict[int, int]:
    """For each expected name that shows once on both sides, its place and the one it has in ``names``."""
    unique = [name for name in expected if name and expected.count(name) == names.count(name) == 1]
    return {expected.index(name): names.index(name) for name in unique}


def in_order(table: Table, expected: Sequence[str], whose: str) -> Table:
    """Put the first columns in the ``expected`` order where their names prove another, and warn where they hint it."""
    names = table.names[: len(expected)]
    if any(re.fullmatch(r"column_\d+", name) for name in names):
        return table
    axes, expected_axes = list(map(_axis, names)), list(map(_axis, expected))
    places = _places(list(map(name_key, names)), list(map(name_key, expected)))
    places |= {
        to: at for to, at in _places(axes, expected_axes).items() if to not in places and at not in places.values()
    }
    mismatch = f"the coordinates are given as ({', '.join(names)}), but {whose} ({', '.join(expected)})"
    unplaced = [at for at in range(len(names)) if at not in places.values()]
    if len(unplaced) <= 1:
        order = [places[to] if to in places else unplaced[0] for to in range(len(names))]
        if order != sorted(order):
            warnings.warn(f"{mismatch}. They are reordered to match.", stacklevel=2)
            order += range(len(names), len(table.names))
            return table._replace(values=table.values[:, order], names=tuple(table.names[at] for at in order))
        return table
    places |= _places(*([_LIKELY.get(axis, axis) for axis in side] for side in (axes, expected_axes)))
    if any(to != at for to, at in places.items()):
        warnings.warn(f"{mismatch}. They are used as given: check the order of --coords.", stacklevel=2)
    return table
