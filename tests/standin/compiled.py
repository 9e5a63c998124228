"""Runs CUDA C++ as it is written, compiled for the host with host.h.

STANDIN_CXXFLAGS adds to the compiler's flags, and STANDIN_SOURCE names a file to compile in the text's place.
"""

import ctypes
import functools
import getpass
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path

COMPILER = shutil.which(os.environ.get("CXX", "g++")) if platform.system() == "Linux" else None
_FLAGS = ("-std=c++17", "-O2", "-shared", "-fPIC", "-fno-strict-aliasing", "-fno-gnu-unique", "-Wl,-Bsymbolic")
# One launch runs at a time, as in a stream.
_launching = threading.Lock()


@functools.cache
def library(code, names):
    """Compiled once for each text, and kept among the temporary files."""
    code = Path(other).read_text() if (other := os.environ.get("STANDIN_SOURCE")) else code
    flags = os.environ.get("STANDIN_CXXFLAGS", "").split()
    text = (Path(__file__).parent / "host.h").read_text() + code + "".join(f"EXPORT({name})\n" for name in names)
    folder = Path(tempfile.gettempdir()) / f"tlrdask-kernels-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    path = folder / f"{hashlib.sha256(repr((text, _FLAGS, flags)).encode()).hexdigest()[:24]}.so"
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            command = [COMPILER, *_FLAGS, *flags, "-x", "c++", "-", "-o", f"{scratch}/built.so"]
            done = subprocess.run(command, input=text, text=True, capture_output=True)
            if done.returncode:
                raise RuntimeError(done.stderr)
            os.replace(f"{scratch}/built.so", path)
    # PyDLL keeps the GIL: handing it over would take longer than most launches.
    return ctypes.PyDLL(str(path))


def run(library, name, blocks, threads, values):
    """Each value is a NumPy array that holds an argument's bytes."""
    sizes = (ctypes.c_int * len(values))(*(value.nbytes for value in values))
    places = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    with _launching:
        status = getattr(library, f"launch_{name}")(blocks, threads, len(values), sizes, places)
    if status == 1:
        raise TypeError(f"{name} does not take arguments of {list(sizes)} bytes")
    if status:
        raise RuntimeError(f"the threads of {name} diverge at a barrier or a shuffle")
