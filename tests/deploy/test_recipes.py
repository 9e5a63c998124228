"""The GPU recipes, as far as they go without GPUs, Slurm or Kubernetes. Their Dask commands are parsed, never run."""

import http.client
import importlib
import importlib.util
import json
import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml
from distributed import LocalCluster

DEPLOY = Path(__file__).parents[2] / "deploy"
CLUSTER, POLICY = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())

FAKES = {
    "dask": """
        echo "dask $*" > "$RECORD/$1"
        if [[ $1 == scheduler ]]; then
            [[ $* =~ --scheduler-file\\ ([^ ]+) ]]
            printf '{\\n  "address": "fake://scheduler",\\n  "id": 1\\n}' > "${BASH_REMATCH[1]}"
        fi
        exec sleep 60""",
    "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"',
    "python": """
        [[ $* == *get_n_gpus* ]] && echo 8 && exit
        echo "${@: -1}" > "$RECORD/awaited"
        for _ in {1..500}; do [[ -s $RECORD/cuda ]] && exit; sleep 0.02; done""",
}


def launch(directory, script, **variables):
    """Runs a recipe on `env`, with programs that only write down how they were called."""
    (directory / "bin").mkdir()
    for name, body in FAKES.items():
        (directory / "bin" / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (directory / "bin" / name).chmod(0o755)
    job = {"SLURM_JOB_NUM_NODES": "2", "SLURM_GPUS_ON_NODE": "4", "SLURM_CPUS_ON_NODE": "8", "INTERFACE": "lo"}
    places = dict.fromkeys(["RECORD", "TMPDIR", "SLURM_SUBMIT_DIR"], directory) | {"DEPLOY": DEPLOY}
    environment = {"PATH": f"{directory / 'bin'}{os.pathsep}{os.environ['PATH']}"} | job | places | variables
    return subprocess.run(["bash", DEPLOY / script, "env"], env=environment, capture_output=True, text=True)


def parsed(arguments):
    """The options as the real command reads them. An unknown one fails."""
    if arguments[:2] == ["dask", "scheduler"]:
        command, rest = importlib.import_module("distributed.cli.dask_scheduler").main, arguments[2:]
    else:
        assert arguments[:3] == ["dask", "cuda", "worker"]
        command, rest = pytest.importorskip("dask_cuda.cli").worker, arguments[3:]
    options = command.make_context("dask", rest).params
    # Both commands hand what they do not know to preload scripts.
    assert "tlrdask.cluster.kubernetes" in options["preload"] or not options["preload_argv"]
    assert not str(options.get("scheduler")).startswith("-")
    assert options["dashboard_address"].startswith("127.0.0.1:")
    return options


RECIPES = [
    ("machine.sh", {}, "tls"),
    ("slurm.sbatch", {}, "tls"),
    ("slurm.sbatch", {"PROTOCOL": "ucx", "PRIVATE_NETWORK": "yes"}, "ucx"),
]


@pytest.mark.parametrize(("script", "variables", "protocol"), RECIPES)
def test_scripts_start_a_scheduler_and_wait_for_every_gpu(tmp_path, script, variables, protocol):
    result = launch(tmp_path, script, **variables)
    assert result.returncode == 0, result.stderr
    assert parsed((tmp_path / "scheduler").read_text().split())["protocol"] == protocol
    assert (tmp_path / "awaited").read_text() == "8\n"
    assert "DASK_SCHEDULER_ADDRESS=fake://scheduler\n" in result.stdout
    assert ("REQUIRE_ENCRYPTION=True" in result.stdout) == (protocol == "tls")
    assert not list(tmp_path.glob("tlrdask-*"))


@pytest.mark.parametrize("script", ["machine.sh", "slurm.sbatch"])
def test_scripts_give_dask_cuda_flags_that_it_has(tmp_path, script):
    pytest.importorskip("dask_cuda")
    launch(tmp_path, script)
    options = parsed((tmp_path / "cuda").read_text().split())
    assert options["scheduler"] == "fake://scheduler" and options["rmm_allocator_external_lib_list"] == ["cupy"]


def test_ucx_is_refused_unless_the_network_is_declared_private(tmp_path):
    result = launch(tmp_path, "slurm.sbatch", PROTOCOL="ucx")
    assert result.returncode == 2 and "no authentication" in result.stderr
    assert not (tmp_path / "scheduler").exists()


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_shellcheck():
    scripts = [*DEPLOY.glob("*.sh"), DEPLOY / "slurm.sbatch"]
    result = subprocess.run(["shellcheck", "-x", *scripts], cwd=DEPLOY.parent, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_kubernetes_containers_use_tls(tmp_path, role):
    (container,) = CLUSTER["spec"][role]["spec"]["containers"]
    for name in ("ca.pem", "cert.pem", "key.pem"):
        (tmp_path / name).touch()
    options = parsed([argument.replace("=/tls/", f"={tmp_path}/") for argument in container["args"]])
    assert options["tls_ca_file"] and options["tls_cert"] and options["tls_key"]
    assert {"name": "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION", "value": "True"} in container["env"]


def test_kubernetes_cluster_is_private():
    assert CLUSTER["spec"]["scheduler"]["service"]["type"] == "ClusterIP"
    assert POLICY["spec"]["podSelector"]["matchLabels"] == {"dask.org/cluster-name": CLUSTER["metadata"]["name"]}


@pytest.mark.cluster
@pytest.mark.parametrize("asked", [False, True])
def test_the_operator_gets_an_answer_and_no_dashboard(asked):
    """Its request is that of dask-kubernetes. A refusal makes it pick workers itself, and no answer stops it."""
    scheduler = CLUSTER["spec"]["scheduler"]
    (container,) = scheduler["spec"]["containers"]
    (target,) = (port["targetPort"] for port in scheduler["service"]["ports"] if port["name"] == "http-dashboard")
    (number,) = (port["containerPort"] for port in container["ports"] if port["name"] == target)
    flags = dict(argument.split("=") for argument in container["args"][2:])
    assert flags["--operator-port"] == str(number) and POLICY["spec"]["ingress"][1]["ports"][0]["port"] == number

    arguments = ["--operator-host=127.0.0.1", "--operator-port=0", *["--operator-api"] * asked]
    options = {"preload": [flags["--preload"]], "preload_argv": [arguments], "dashboard": False}
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, processes=False, scheduler_kwargs=options, **loopback) as cluster:
        connection = http.client.HTTPConnection("127.0.0.1", cluster.scheduler.services["tlrdask-operator"].port)

        def ask(method, path, body=None):
            connection.request(method, path, body)
            response = connection.getresponse()
            return response.status, response.read()

        assert {ask("GET", path)[0] for path in ("/status", "/info/main/workers.html", "/api/v1/get_workers")} == {404}
        status, answer = ask("POST", "/api/v1/retire_workers", '{"n": 1}')
        assert (status, len(cluster.scheduler.workers)) == ((200, 1) if asked else (404, 2))
        if asked:
            assert [worker["name"] for worker in json.loads(answer).values()] in ([0], [1])
        connection.close()


def closed(schema):
    """The schema, refusing the unknown fields that Kubernetes would drop in silence."""
    if not isinstance(schema, dict):
        return schema
    schema = {key: closed(value) for key, value in schema.items()}
    return (
        {"additionalProperties": False} | schema
        if schema.get("type") == "object" and "properties" in schema
        else schema
    )


def test_kubernetes_cluster_fits_the_operators_schema():
    jsonschema, operator = pytest.importorskip("jsonschema"), importlib.util.find_spec("dask_kubernetes")
    if operator is None:
        pytest.skip("needs dask-kubernetes, which has the schema")
    (file,) = Path(operator.origin).parent.glob("**/crds/daskcluster.yaml")
    definition = yaml.safe_load(file.read_text())["spec"]
    (version,) = definition["versions"]
    assert CLUSTER["apiVersion"] == f"{definition['group']}/{version['name']}"
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    validator.validate(CLUSTER["spec"])
    assert not validator.is_valid(CLUSTER["spec"] | {"workers": {}})


def test_dockerfile_names_files_and_extras_that_exist():
    text = (DEPLOY / "Dockerfile").read_text()
    project = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]
    copied = [name for line in re.findall(r"^COPY (.*)", text, re.MULTILINE) for name in line.split()[:-1]]
    assert project["readme"] in copied and all((DEPLOY.parent / name).exists() for name in copied)
    assert set(re.search(r"EXTRAS=(\S+)", text)[1].split(",")) <= set(project["optional-dependencies"])
