"""Saved matrices and factors, and checkpoints. docs/storage.md describes their use and their format."""

from tlrdask.store.loading import load
from tlrdask.store.location import StoreError
from tlrdask.store.saving import check_target, save

__all__ = ["StoreError", "check_target", "load", "save"]
