"""The launch in its CPU form, for real: a scheduler and two workers over TLS, and the command joining them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

from tlrdask.cli import main

DEPLOY = Path(__file__).parents[2] / "deploy"
FACTOR = ["factor", "--grid", "16x16", "--tile-size", "128", "--tol", "1e-6", "--json"]


def factor(*options):
    return CliRunner().invoke(main, [*FACTOR, *map(str, options)])


def tls_options(directory):
    return [
        "--tls-ca-file",
        directory / "ca.pem",
        "--tls-cert",
        directory / "cert.pem",
        "--tls-key",
        directory / "key.pem",
    ]


@pytest.mark.cluster
@pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
def test_machine_recipe(tmp_path, monkeypatch):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "CPU_WORKERS": "2", "DASHBOARD_PORT": "0", "TMPDIR": str(tmp_path)}
    with subprocess.Popen([DEPLOY / "machine.sh"], env=environment, stdout=subprocess.PIPE, text=True) as script:
        try:
            ready, _, options = script.stdout.readline().partition(" Join with: ")
            assert ready == "Ready."
            joining, started = options.split(), psutil.Process(script.pid).children(recursive=True)
            state = Path(joining[1]).parent
            assert state.stat().st_mode & 0o077 == 0
            listening = [c for process in started for c in process.net_connections() if c.status == psutil.CONN_LISTEN]
            assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}

            result = factor(*joining)
            assert result.exit_code == 0, result.output
            assert json.loads(result.stdout)["backward_error"] <= 1e-5

            assert "uses TLS: give --tls-ca-file" in factor(*joining[:2]).stderr
            # This client trusts the cluster, but its own certificate is another authority's.
            subprocess.run([DEPLOY / "certificates.sh", tmp_path / "other"], check=True)
            monkeypatch.setattr("tlrdask.cli._cluster._CONNECT_SECONDS", 0.5)
            refused = factor(*joining[:4], *tls_options(tmp_path / "other")[2:])
            assert refused.exit_code == 1 and "the certificates" in refused.stderr
        finally:
            script.terminate()
    assert not psutil.wait_procs(started, timeout=20)[1]
    assert not state.exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--scheduler-file", "missing.json"], "does not exist"),
        (["--scheduler-file", "ca.pem"], "is not a file written by"),
        (["--scheduler-file", "plain.json", "--workers", "2"], "only one"),
        (["--scheduler-file", "plain.json", "--scheduler", "127.0.0.1:0"], "only one"),
        (["--scheduler-file", "plain.json", "--tls-key", "key.pem"], "TLS needs"),
        (["--scheduler-file", "plain.json", *tls_options(Path())], "does not use TLS"),
        (tls_options(Path()), "for joining"),
    ],
)
def test_options_that_cannot_work(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    for name in ("ca.pem", "cert.pem", "key.pem"):
        Path(name).touch()
    Path("plain.json").write_text('{"address": "tcp://127.0.0.1:0"}')
    result = factor(*options)
    assert result.exit_code and message in result.stderr
