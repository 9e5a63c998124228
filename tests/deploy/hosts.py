"""The client's side of `test_hosts`. It runs in new namespaces, where it makes a network that leads nowhere else."""

import collections
import contextlib
import fcntl
import os
import re
import select
import shlex
import shutil
import signal
import struct
import subprocess
import sys
import time
import warnings
from pathlib import Path

ROOT, SCRATCH = Path(__file__).parents[2], Path(sys.argv[1])
HOME = SCRATCH / "home"
"""Each host has its own folder at this path."""
ADDRESS = "10.77.0.{}".format
SCHEDULER, WORKERS, CLIENT = 1, range(2, 6), 9
DELAY = 1e-3
"""Of each host's cable, in either direction."""


def recipe():
    section = (ROOT / "docs" / "clusters.md").read_text().partition("## Several hosts")[2]
    lines = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1].replace("\\\n", "").splitlines()
    return [line for line in lines if not line.startswith("#")]


def shell(script):
    subprocess.run(["sh", "-ec", script], check=True)


def open_tap(name):
    tap, set_interface, ethernet_frames = os.open("/dev/net/tun", os.O_RDWR), 0x400454CA, 0x1002
    fcntl.ioctl(tap, set_interface, struct.pack("16sH22x", name.encode(), ethernet_frames))
    return tap


def lay_cable(first, second):
    """Two interfaces, and a process that passes frames between them late. Not every kernel has netem."""
    ends, frames = (open_tap(first), open_tap(second)), collections.deque()
    if os.fork():
        return
    while True:
        timeout = max(frames[0][0] - time.monotonic(), 0) if frames else None
        for end in select.select(ends, [], [], timeout)[0]:
            frames.append((time.monotonic() + DELAY, ends[end == ends[0]], os.read(end, 2048)))
        while frames and frames[0][0] <= time.monotonic():
            with contextlib.suppress(OSError):  # The link is down.
                os.write(*frames.popleft()[1:])


def start_host(number, command):
    name = f"host{number}"
    lay_cable(name, "eth0")
    shell(f"""
        ip netns add {name}
        ip link set eth0 netns {name}
        ip link set {name} master switch up
        ip -n {name} address add {ADDRESS(number)}/24 dev eth0
        ip -n {name} link set eth0 up
        ip -n {name} link set lo up""")
    home, keys = shlex.quote(str(HOME)), shlex.quote(str(SCRATCH / "tls"))
    script = f"mount -t tmpfs none {home}; cd {home}; cp -r {keys} .; export TMPDIR={home}; exec {command}"
    return subprocess.Popen(["ip", "netns", "exec", name, "sh", "-ec", script], start_new_session=True)


def start_cluster(scheduler, worker):
    shell(f"""
        mount -t tmpfs none /run
        ip link set lo up
        ip link add switch type bridge
        ip address add {ADDRESS(CLIENT)}/24 dev switch
        ip link set switch up""")
    subprocess.run([ROOT / "deploy" / "certificates.sh", SCRATCH / "tls"], check=True)
    shutil.copytree(SCRATCH / "tls", HOME / "tls")
    os.chdir(HOME)
    os.environ.update(INTERFACE="eth0", SCHEDULER=ADDRESS(SCHEDULER))
    start_host(SCHEDULER, scheduler)
    return {number: start_host(number, worker) for number in WORKERS}


def use_cluster(hosts, command):
    # Imported while the hosts start.
    import dask
    import distributed
    import numpy as np
    import pytest
    from click.testing import CliRunner

    import tlrdask as tlr
    from tests.support import exponential, factor_error, random_points
    from tlrdask.cli import main

    warnings.simplefilter("ignore", tlr.CompressionWarning)
    keys = {"tls_ca_file": "tls/ca.pem", "tls_client_cert": "tls/cert.pem", "tls_client_key": "tls/key.pem"}
    security = distributed.Security(require_encryption=True, **keys)
    client = distributed.Client(f"tls://{ADDRESS(SCHEDULER)}:8786", security=security, timeout=60)
    client.wait_for_workers(len(WORKERS), timeout=60)
    homes = client.run(lambda home: os.stat(home).st_dev, HOME)
    assert all(address.startswith("tls://") for address in homes) and len({*homes.values(), HOME.stat().st_dev}) == 5

    points, b, tol = random_points(800), np.ones(800), 1e-6
    dense, A = exponential(points), tlr.from_kernel(tlr.kernels.Exponential(0.2), points, tol=tol, tile_size=100)
    F = tlr.cholesky(A).persist()
    x = F.solve(b).compute()
    assert np.linalg.norm(dense @ x - b) <= 10 * tol * np.linalg.norm(x)
    holders = {address for addresses in client.who_has(F).values() for address in addresses}
    assert holders == set(homes)
    print("factored and solved", flush=True)

    shell(f"ip link set host{WORKERS[0]} down")
    again = client.compute(tlr.cholesky(A, shift=1.0).logdet())
    time.sleep(2)
    assert not again.done()
    shell(f"ip link set host{WORKERS[0]} up")
    assert again.result() == pytest.approx(np.linalg.slogdet(dense + np.eye(800))[1], abs=1e-4)
    print("waited for a host that was cut off", flush=True)

    F.compute().save("kept.zarr")
    for refused in (F.save, lambda path: tlr.cholesky(A, checkpoint=path + ".run").compute()):
        for path in ("new.zarr", "kept.zarr"):
            with pytest.raises(tlr.StoreError, match="a worker cannot see"):
                refused(path)
    with pytest.raises(tlr.StoreError, match="a worker cannot see"):
        tlr.load("kept.zarr").compute()
    arguments = shlex.split(os.path.expandvars(command))[1:]
    result = CliRunner().invoke(main, [*arguments, "--output", "new.zarr"])
    assert result.exit_code == 1 and "a worker cannot see" in result.stderr, result.output
    assert not os.path.exists("new.zarr") and len(os.listdir("kept.zarr")) == 2
    assert not any(client.run(lambda home: list(home.glob("*.zarr*")), HOME).values())
    with dask.config.set(scheduler="threads"):
        assert factor_error(tlr.load("kept.zarr"), dense) <= 10 * tol
        assert factor_error(tlr.cholesky(A, checkpoint="new.zarr.run"), dense) <= 10 * tol
    print("refused paths that are not shared", flush=True)

    # The cable first, so that the host cannot even close its connections.
    lost = WORKERS[1]
    shell(f"ip link set host{lost} down")
    os.killpg(hosts[lost].pid, signal.SIGKILL)
    np.testing.assert_array_equal(F.solve(b).compute(), x)
    assert len(client.nthreads()) == 3
    print("lost a host", flush=True)

    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    print("ran the command", flush=True)


if __name__ == "__main__":
    scheduler_command, worker_command, client_command = recipe()
    use_cluster(start_cluster(scheduler_command, worker_command), client_command)
