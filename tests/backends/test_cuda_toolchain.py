"""The kernels under NVIDIA's compiler and under the sanitizers, and whether the tests notice a broken one.

Run with ``pytest -m toolchain``. Nothing is skipped for want of a tool: it takes g++, cuda-bindings, NVRTC and
nvidia-cuda-nvdisasm.
"""

import ctypes
import functools
import importlib.metadata
import os
import re
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from tests import standin
from tests.standin import compiled
from tests.standin.compiled import COMPILER
from tests.standin.raw import signatures
from tlrdask.backends import get_backend
from tlrdask.backends.cuda.launching import OPTIONS, THREADS, source

pytestmark = [pytest.mark.toolchain, pytest.mark.timeout(900)]

PRIMITIVES = "tests/backends/test_primitives.py"
EVERY_KERNEL = PRIMITIVES, "tests/backends/test_construction_primitives.py"
BARRIER = "__syncthreads();"


@functools.cache
def compiled_for(architecture):
    """The compiler's log, and the machine code."""
    from cuda.bindings import nvrtc

    _, major, _ = nvrtc.nvrtcVersion()
    if major > 12 and architecture < 75:
        pytest.skip("CUDA 13 has no Volta")
    # CuPy adds -ftz.
    options = [x.encode() for x in (*OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v")]
    _, program = nvrtc.nvrtcCreateProgram(source().encode(), b"kernels.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    raw = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
    nvrtc.nvrtcGetProgramLog(program, raw)
    log = re.sub(r".*Architectures prior to.*", "", raw.decode())
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS and "warning" not in log, log
    cubin = bytearray(nvrtc.nvrtcGetCUBINSize(program)[1])
    nvrtc.nvrtcGetCUBIN(program, cubin)
    return log, cubin


@pytest.mark.parametrize("architecture", [70, 80, 90, 120])
def test_nvrtc_compiles_every_kernel_without_spills(architecture):
    log, cubin = compiled_for(architecture)
    assert cubin
    reports = dict(part.split("'", 1) for part in log.split("Compiling entry function '")[1:])
    assert set(reports) == set(signatures(source()))
    for name, report in reports.items():
        registers, shared = (int(x[1]) if (x := re.search(rf"(\d+) {w}", report)) else 0 for w in ("reg", "bytes smem"))
        print(f"sm_{architecture} {name:16} {registers:3} registers {shared:5} bytes shared")
        assert set(re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", report)) == {"0"}, report
        # Two blocks fit a multiprocessor of each of these architectures, or one of the elimination's, which is double.
        assert 0 < 2 * THREADS * registers <= 65536 and shared <= 48 * 1024, report


def disassembled(cubin, folder):
    """The text of each kernel."""
    (program,) = (x.locate() for x in importlib.metadata.files("nvidia-cuda-nvdisasm") if x.name == "nvdisasm")
    (folder / "kernels.cubin").write_bytes(cubin)
    text = subprocess.check_output([program, "--print-code", folder / "kernels.cubin"], text=True)
    return dict(part.split(":", 1) for part in text.split("\n.text.")[1:])


def loops_of(text):
    """How often each instruction occurs between a label and a branch back to it."""
    names, labels = [], {}
    for label, name, operands in re.findall(r"^(\.L_x_\d+):|^\s+/\*\w+\*/\s+(?:@\S+ )?(\w+)(.*)", text, re.M):
        if label:
            labels[label] = len(names)
            continue
        # On consumer cards the compiler pads the wait for float64 with these.
        if name != "NOP":
            names.append(name)
        target = re.search(r"\.L_x_\d+", operands)
        if name == "BRA" and target and target[0] in labels:
            yield Counter(names[labels[target[0]] :])


# A patch's loop is known by its multiplications. Each has one for every pair of operand types, in either direction.
PATCHES = {256: ("64 x 64", 4), 128: ("16 x 64", 8), 64: ("16 x 16", 4)}
LEAST_FMA_SHARES = {
    "multiply_single": {256: 0.7, 128: 0.6, 64: 0.45},
    "multiply_double": {256: 0.6, 128: 0.55, 64: 0.45},
}


@pytest.mark.parametrize("architecture", [80, 90, 120])
def test_nvrtc_fills_the_products_loops_with_multiplications(architecture, tmp_path):
    kernels = disassembled(compiled_for(architecture)[1], tmp_path)
    for name, least in LEAST_FMA_SHARES.items():
        fma = "FFMA" if name == "multiply_single" else "DFMA"
        for count, (patch, versions) in PATCHES.items():
            loops = [loop for loop in loops_of(kernels[name]) if loop[fma] == count]
            shares = [count / loop.total() for loop in loops]
            assert len(loops) == versions
            print(f"sm_{architecture} {name} {patch}: FMA is {min(shares):.0%} to {max(shares):.0%} of the loop")
            assert min(shares) >= least[count]
            # Operands of the result's type are not converted, and the others in one instruction an entry.
            assert sum(not loop["F2F"] for loop in loops) == versions // 4
            assert all(loop["F2F"] <= loop["LDG"] for loop in loops)
        assert "DSETP" not in kernels[name]


# With these flags g++ calls a function for each load and store. This one counts those of G, F and T.
WATCHING = "-fsanitize=kernel-address --param asan-instrumentation-with-call-threshold=0"
WATCHER = """
extern "C" {
unsigned long long watched[3];
__attribute__((no_sanitize("kernel-address"))) void watch(unsigned long long at, long bytes) {
    if (at >= watched[0] && at < watched[1]) watched[2] += bytes;
}
#define WATCH(kind, bytes) void __asan_##kind##bytes##_noabort(unsigned long long at) { watch(at, bytes); }
#define WATCH_SIZES(kind) WATCH(kind, 1) WATCH(kind, 2) WATCH(kind, 4) WATCH(kind, 8) WATCH(kind, 16) \\
    void __asan_##kind##N_noabort(unsigned long long at, long bytes) { watch(at, bytes); }
WATCH_SIZES(load) WATCH_SIZES(store)
void __asan_handle_no_return() {}
void __asan_before_dynamic_init() {}
void __asan_after_dynamic_init() {}
}
"""


@pytest.mark.parametrize(("size", "most_passes"), [(64, 8), (256, 20), (480, 40)])
def test_elimination_makes_few_passes_over_global_memory(monkeypatch, tmp_path, size, most_passes):
    """A pass loads or stores as many entries as G has. Without panels, there would be at least ``size`` passes."""
    (tmp_path / "kernels.cu").write_text(source() + WATCHER)
    monkeypatch.setenv("STANDIN_SOURCE", str(tmp_path / "kernels.cu"))
    monkeypatch.setenv("STANDIN_CXXFLAGS", WATCHING)
    library = compiled.library.__wrapped__(source(), tuple(signatures(source())))
    monkeypatch.setattr(compiled, "library", lambda *_: library)
    watched = (ctypes.c_uint64 * 3).in_dll(library, "watched")
    root = np.random.default_rng(0).standard_normal((size, 2 * size))
    with standin.installed(compiles=True) as xp:
        matrices = xp.asarray(np.array([root @ root.T] * 3))
        watched[:] = matrices.data.ptr, matrices.data.ptr + matrices.nbytes, 0
        table = np.array([[size], [size], *([matrix.data.ptr] for matrix in matrices)])
        assert get_backend("cuda").eliminate(table, np.zeros(1), 0.0, size).get().all()
    passes = watched[2] / (8 * size * size)
    print(f"{passes:.1f} passes for {size} rows")
    assert 3 <= passes <= most_passes


def run_compiled_tests(*paths, **environment):
    options = ["-xqs", "--numprocesses=0", "-k", "compiled", "--hypothesis-profile=unshrunk"]
    command = [sys.executable, "-m", "pytest", *options, *paths]
    root, environment = Path(__file__).parents[2], os.environ | environment
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def replaced(folder, old, new, occurrence=0):
    parts = source().split(old)
    assert len(parts) > occurrence + 1
    path = folder / "kernels.cu"
    path.write_text(old.join(parts[: occurrence + 1]) + new + old.join(parts[occurrence + 1 :]))
    return str(path)


@pytest.mark.parametrize(
    "change",
    [*((BARRIER, "", i) for i in range(source().count(BARRIER))), ("of_warps[rank % 2]", "of_warps[0]")],
    ids=str,
)
def test_the_tests_fail_without_any_one_barrier(tmp_path, change):
    status, output = run_compiled_tests(*EVERY_KERNEL, STANDIN_SOURCE=replaced(tmp_path, *change))
    is_wrong = re.search(
        r"^E +(assert|AssertionError|.*RuntimeError: the threads|.*known-answer test.*off by)", output, re.M
    )
    # A thread that reads an index before another has written it may stray anywhere.
    assert (status == 1 and is_wrong) or status == -signal.SIGSEGV, output


@pytest.fixture
def sanitizers():
    runtimes = (
        subprocess.check_output([COMPILER, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    return {
        "STANDIN_CXXFLAGS": "-g -fsanitize=address,alignment,bounds,signed-integer-overflow -fno-sanitize-recover=all",
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
    }


def test_the_sanitizers_find_nothing(sanitizers):
    status, output = run_compiled_tests(*EVERY_KERNEL, "tests/backends/test_cuda_kernels.py", **sanitizers)
    assert status == 0 and " passed" in output and "skipped" not in output, output


@pytest.mark.parametrize(
    "change",
    [
        ("rows[s] < op.rows ? load", "rows[s] <= op.rows ? load"),
        ("square[SIDE][SIDE + 1]", "square[SIDE - 1][SIDE + 1]"),
    ],
    ids=["global", "shared"],
)
def test_the_sanitizers_find_a_stray_access(tmp_path, sanitizers, change):
    broken = replaced(tmp_path, *change)
    status, output = run_compiled_tests(f"{PRIMITIVES}::test_ragged_copies", STANDIN_SOURCE=broken, **sanitizers)
    assert status and re.search("AddressSanitizer: .*overflow|out of bounds", output), output
