"""The stand-in's RawModule. It checks a launch against the kernel's signature, as no GPU would, and then runs it."""

import re

import numpy as np

from tests.standin import compiled
from tests.standin.array import ndarray
from tests.standin.device import DEVICE

_TYPES = {"int": np.int32, "unsigned": np.uint32, "float": np.float32, "double": np.float64}
_KERNEL = re.compile(r'extern "C" __global__ void __launch_bounds__\([^)]*\)\s*(\w+)\(([^)]*)\)')


def signatures(code):
    """The types of each kernel's parameters."""
    return {
        name: [parameter.replace("const ", "").split()[-2] for parameter in parameters.split(",")]
        for name, parameters in _KERNEL.findall(code)
    }


def _argument(value, kind):
    """Its bytes, as CuPy would pass them."""
    if kind.endswith("*"):
        if isinstance(value, np.uintp) and not value:
            return np.zeros(1, np.int64)
        if (
            isinstance(value, ndarray)
            and value.flags.c_contiguous
            and (kind == "void*" or value.dtype == _TYPES[kind[:-1]])
        ):
            return np.array([value.data.ptr], np.int64)
    elif kind in _TYPES:
        if np.isscalar(value) and np.asarray(value).dtype == _TYPES[kind]:
            return np.array([value])
    elif isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind == "V":
        return value
    raise TypeError(f"a kernel that takes {kind} would misread {value!r}")


class RawModule:
    def __init__(self, *, code=None, options=()):
        self._code, self._signatures = code, signatures(code)

    def compile(self):
        DEVICE.count()

    def get_function(self, name):
        # Imported late, since it loads the CPU's compiled kernels.
        from tests.standin import model

        kinds = self._signatures[name]

        def kernel(grid, block, args):
            if not all(type(part) is tuple for part in (grid, block, args)):
                raise TypeError("the grid, the block and the arguments are tuples")
            (blocks,), (threads,) = grid, block
            values = [_argument(value, kind) for value, kind in zip(args, kinds, strict=True)]
            if not (0 < blocks < 2**31 and 0 < threads <= 1024 and sum(value.nbytes for value in values) <= 4096):
                raise ValueError("CUDA_ERROR_INVALID_VALUE")
            DEVICE.count(launches=1)
            model.check_addresses(name, blocks, *(value.item() for value in values))
            if DEVICE.compiles:
                compiled.run(compiled.library(self._code, tuple(self._signatures)), name, blocks, threads, values)
            else:
                with np.errstate(all="ignore"):
                    getattr(model, name)(*(value.item() for value in values))

        return kernel
