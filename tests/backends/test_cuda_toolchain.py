"""The kernels under NVIDIA's compiler and under the sanitizers, and whether the tests notice a broken one.

Run with ``pytest -m toolchain``. Nothing is skipped for want of a tool: it takes g++, cuda-bindings and NVRTC.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.standin.compiled import COMPILER
from tests.standin.raw import signatures
from tlrdask.backends.cuda.launching import OPTIONS, THREADS, source

pytestmark = [pytest.mark.toolchain, pytest.mark.timeout(900)]

PRIMITIVES = "tests/backends/test_primitives.py"
EVERY_KERNEL = PRIMITIVES, "tests/backends/test_construction_primitives.py"
BARRIER = "__syncthreads();"


@pytest.mark.parametrize("architecture", [70, 80, 90, 120])
def test_nvrtc_compiles_every_kernel_without_spills(architecture):
    from cuda.bindings import nvrtc

    _, major, minor = nvrtc.nvrtcVersion()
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
    assert nvrtc.nvrtcGetCUBINSize(program)[1] > 0

    reports = dict(part.split("'", 1) for part in log.split("Compiling entry function '")[1:])
    assert set(reports) == set(signatures(source()))
    for name, report in reports.items():
        registers, shared = (int(x[1]) if (x := re.search(rf"(\d+) {w}", report)) else 0 for w in ("reg", "bytes smem"))
        print(f"NVRTC {major}.{minor} sm_{architecture} {name:16} {registers:3} registers {shared:5} bytes shared")
        assert set(re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", report)) == {"0"}, report
        # Two blocks fit a multiprocessor of each of these architectures.
        assert 0 < 2 * THREADS * registers <= 65536 and shared <= 48 * 1024, report


def run_compiled_tests(*paths, **environment):
    command = [sys.executable, "-m", "pytest", "-xqs", "-k", "compiled", "--hypothesis-profile=unshrunk", *paths]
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
    assert status == 1 and re.search(r"^E +(assert|AssertionError|RuntimeError: the threads)", output, re.M), output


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
