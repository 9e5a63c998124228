"""Tells Dask how large our containers are. Without it they count as a few bytes, and never spill."""

from __future__ import annotations

from dask.sizeof import sizeof

from tlrdask.tiles.payload import Payload


@sizeof.register(Payload)
def _sizeof_payload(payload: Payload) -> int:
    return payload.nbytes + 256
