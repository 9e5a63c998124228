"""A strict stand-in for CuPy, which computes with NumPy. It checks how CuPy is used, and proves nothing of a GPU.

It refuses implicit conversion and mixed host and device operands, offers only what CuPy offers, returns finite garbage
from a failed Cholesky, fills new memory with NaN, and counts launches, synchronizations and transfers.
"""

import contextlib
import sys

from tests.standin.device import DEVICE
from tests.standin.library import MODULES

__all__ = ["DEVICE", "MODULES", "install", "installed", "uninstall"]

_displaced = {}


def install(compiles=False):
    """Give this process a device: ``import cupy`` finds the stand-in."""
    DEVICE.compiles = compiles
    if not DEVICE.present:
        _displaced.update({name: sys.modules[name] for name in MODULES if name in sys.modules})
        sys.modules.update(MODULES)
        DEVICE.present = True


def uninstall():
    if DEVICE.present:
        for name in MODULES:
            del sys.modules[name]
        sys.modules.update(_displaced)
        _displaced.clear()
        DEVICE.present = False


@contextlib.contextmanager
def installed(compiles=False):
    install(compiles)
    try:
        yield MODULES["cupy"]
    finally:
        uninstall()
