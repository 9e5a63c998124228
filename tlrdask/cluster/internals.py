"""The parts of Dask that it does not promise to keep. One that has moved costs a feature and a warning."""

from __future__ import annotations

import contextlib
import importlib
import logging
from collections.abc import Iterator
from typing import Any

logger = logging.getLogger("tlrdask")

_reported: set[str] = set()


@contextlib.contextmanager
def at_the_cost_of(feature: str) -> Iterator[None]:
    """Turn a failure into one warning for each process. It is logged, since a filter could raise a Python warning."""
    try:
        yield
    except Exception as error:
        if feature not in _reported:
            _reported.add(feature)
            logger.warning(
                "with this version of Dask, tlrdask goes without %s (%r). Upgrade tlrdask, or use an earlier Dask.",
                feature,
                error,
            )


def internal(module: str, name: str, feature: str) -> Any:
    """None where it has moved."""
    with at_the_cost_of(feature):
        return getattr(importlib.import_module(module), name)
    return None
