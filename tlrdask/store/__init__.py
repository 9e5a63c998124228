"""Panels to and from disk. docs/formats.md describes the format."""

import importlib
from typing import Any

from tlrdask.store.location import StoreError

__all__ = ["StoreError", "check_target", "load", "save"]


def __getattr__(name: str) -> Any:
    """Programs may import these from here, though they are defined in the layers above."""
    if name == "save":
        return importlib.import_module("tlrdask.collection.base").Collection.save
    if module := {"load": "tlrdask.loading", "check_target": "tlrdask.collection.saving"}.get(name):
        return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
