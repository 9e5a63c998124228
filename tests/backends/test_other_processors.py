"""The CPU's kernels, compiled for a processor that is not here. They are not run."""

import os
import platform
import subprocess
import sys

import pytest

FOR_ARM = r"""
import re, sys
from llvmlite import binding
from numba.core.dispatcher import Dispatcher
import tlrdask.backends.cpu
from tlrdask.backends.cpu import compiling, intrinsics

binding.initialize_all_targets()
binding.initialize_all_asmprinters()
triple = "aarch64-unknown-linux-gnu"
machine = binding.Target.from_triple(triple).create_target_machine(cpu="generic", features="+neon")
modules = [module for name, module in sys.modules.items() if name.startswith("tlrdask.backends.cpu.")]
entries = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
texts = [function.inspect_llvm() for function in compiling._linked]
texts += [text for entry in entries for text in entry.inspect_llvm().values()]
name, hint = intrinsics._PAUSES["aarch64"]
for text in texts:
    text = text.replace("declare void @llvm.x86.sse2.pause()", f"declare void @{name}(i32)")
    text = text.replace("@llvm.x86.sse2.pause()", f"@{name}({hint})")
    # Emitting the code for x86 has put this into Numba's counting of references.
    text = text.replace("llvm.x86.atomic.sub.cc.i64", "count_down").replace("i64, i32 immarg)", "i64, i32)")
    module = binding.parse_assembly(re.sub(r"target (triple|datalayout) = .*", "", text))
    module.triple, module.data_layout = triple, str(machine.target_data)
    module.verify()
    print(machine.emit_assembly(module))
"""


@pytest.mark.toolchain
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it starts from the code for x86")
def test_the_kernels_compile_for_arm_with_vector_products(tmp_path):
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path), "TLRDASK_CHECK_BLOCKS": "1"}
    ran = subprocess.run([sys.executable, "-c", FOR_ARM], env=os.environ | settings, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert ran.stdout.count("\tfmla\t") > 100 and "\tyield" in ran.stdout and "\tldar\t" in ran.stdout
