"""The pretended device: whether this process has one, and what has been asked of it."""

import contextlib
import threading
from collections import Counter

from tests.standin.memory import Memory


class Device:
    def __init__(self):
        self.present = False
        self.total_bytes = self.free_bytes = 16 * 2**30
        self.multiprocessors, self.memory = 4, Memory()
        self.finished = 0
        """How many of all launches the host has waited for."""
        self.compiles = False
        """Kernels run from their own text, compiled for the host, and not as the model has them."""
        self._lock, self.totals = threading.Lock(), Counter()

    def count(self, until=None, **events):
        """A sync waits for all launches, or ``until`` so many have run."""
        if not self.present:
            raise RuntimeError("this process has no device, and was asked to use one")
        with self._lock:
            for event, times in events.items():
                self.totals[event] += times
            if events.get("syncs"):
                self.finished = self.totals["launches"] if until is None else max(self.finished, until)

    @property
    def queued(self):
        """Launches that the host has not waited for yet."""
        return self.totals["launches"] - self.finished

    @contextlib.contextmanager
    def counting(self):
        """Yields a counter that has, after the block: launches, syncs, uploads, downloads and the bytes of both.

        The launches include the copies that CuPy makes unasked, whose size is in ``hidden_bytes``.
        """
        before, during = self.totals.copy(), Counter()
        yield during
        during.update(self.totals - before)


DEVICE = Device()
