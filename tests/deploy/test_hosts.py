"""The manual's recipe for several hosts, with a network namespace and a private folder for each."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Everything in these namespaces ends with their first process, and none of it is seen from outside.
ISOLATED = ["unshare", "--map-root-user", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]


def why_no_hosts():
    if missing := [program for program in ("unshare", "ip", "mount", "openssl") if not shutil.which(program)]:
        return f"needs {' and '.join(missing)}"
    script = "mount -t tmpfs none /run; ip netns add host; ip link add type bridge; ip tuntap add mode tap"
    trial = subprocess.run([*ISOLATED, "sh", "-ec", script], capture_output=True, text=True)
    return trial.returncode and f"network namespaces cannot be made here: {trial.stderr.strip()}"


@pytest.mark.cluster
def test_four_hosts_factor_solve_and_lose_one(tmp_path):
    if reason := why_no_hosts():
        pytest.skip(reason)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
        # Dask would wait 30 seconds for a silent host, and refuses less than 11.
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
    }
    command = [*ISOLATED, sys.executable, "-m", "tests.deploy.hosts", tmp_path]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=220)
    assert result.returncode == 0 and result.stdout.endswith("ran the command\n"), result.stdout + result.stderr[-6000:]
