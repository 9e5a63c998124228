"""The pretended device's memory: what is allocated, and whether an address lies in it."""

import array
import bisect
import collections
import threading
import weakref

import numpy as np


class Memory:
    def __init__(self):
        self._lock, self._starts, self._ends = threading.RLock(), array.array("q"), array.array("q")
        # The collector may run at any moment, so what it frees is only noted, and struck off later.
        self._freed, self._known, self._used, self.peak = collections.deque(), {}, 0, 0

    def adopt(self, data):
        """Count the NumPy array's memory as the device's, for as long as it lives."""
        while isinstance(data.base, np.ndarray):
            data = data.base
        with self._lock:
            self._strike_off()
            if id(data) in self._known or not data.size:
                return
            start, end = np.lib.array_utils.byte_bounds(data)
            gone = id(data), start
            self._known[id(data)] = weakref.ref(data, lambda _: self._freed.append(gone))
            at = bisect.bisect(self._starts, start)
            self._starts.insert(at, start)
            self._ends.insert(at, end)
            self._used += end - start
            self.peak = max(self.peak, self._used)

    def _strike_off(self):
        while self._freed:
            key, start = self._freed.popleft()
            at = bisect.bisect_left(self._starts, start)
            self._used -= self._ends.pop(at) - self._starts.pop(at)
            del self._known[key]

    @property
    def used(self):
        with self._lock:
            self._strike_off()
            return self._used

    def check(self, address, rows, columns, step, itemsize):
        """Raises unless each block that has entries lies within one allocation."""
        first = address + np.minimum(0, (rows - 1) * step) * itemsize
        end = address + (np.maximum(0, (rows - 1) * step) + columns) * itemsize
        with self._lock:
            self._strike_off()
            # Copies: a profiler that holds a frame would keep a view alive, and then the arrays could not grow.
            starts, ends = (np.frombuffer(edges.tobytes(), np.int64) for edges in (self._starts, self._ends))
        ends = np.append(ends, 0)[np.searchsorted(starts, first, "right") - 1]
        if np.any(((end > ends) | (address % itemsize != 0)) & (rows * columns > 0)):
            raise RuntimeError(
                "CUDA_ERROR_ILLEGAL_ADDRESS: an operand lies on the host, out of bounds or in freed memory"
            )
