"""Device containers between workers and out of device memory, and what is said where a GPU is missing."""

import importlib.machinery
import importlib.util
import json
import sys
from types import ModuleType, SimpleNamespace

import click
import dask
import numpy as np
import pytest
from click.testing import CliRunner
from dask.sizeof import sizeof
from distributed import Client, LocalCluster, get_client
from distributed.protocol import deserialize, serialize

import tlrdask as tlr
from tests import standin
from tests.standin import DEVICE, MODULES
from tests.standin.places import need_gpu, place, running_on
from tests.support import exponential, factor_error, random_points
from tlrdask.backends import get_backend, on_device, to_host
from tlrdask.backends.cuda import runtime
from tlrdask.backends.cuda.primitives import CudaBackend
from tlrdask.cli import main
from tlrdask.cli._cluster import cluster_options
from tlrdask.cluster import link
from tlrdask.graph import supply
from tlrdask.graph.parking import ParkedPanel
from tlrdask.linalg.ara import AraState
from tlrdask.tiles.panel import Diagonal, MatrixPanel
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.rows import TileRows
from tlrdask.tiles.shard import CurrentRow, Shard

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")

POINTS = random_points(160)
FACTOR = ["factor", "--grid", "8x8", "--tile-size", "32", "--tol", "1e-6", "--json", "--gpu"]


def matrix(device="cuda"):
    return tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=1e-7, tile_size=40, device=device)


def containers(device):
    """The result of every task of a factorization whose stages are apart."""
    with dask.config.set({"tlrdask.fuse": False, "tlrdask.shards": 1}):
        graph = dict(tlr.cholesky(matrix(device)).__dask_graph__())
    return [result for result in dask.get(graph, list(graph)) if isinstance(result, Payload)]


@pytest.fixture(params=[place("standin-threads"), place("gpu-threads")])
def on_cuda(request):
    with running_on(request, request.param) as device:
        yield containers(device)


@pytest.mark.parametrize("serializers", [("cuda", "dask", "pickle"), ("dask", "pickle")], ids=["ucx", "tcp"])
def test_containers_travel(on_cuda, serializers):
    assert any(isinstance(state, AraState) and state.couplings and state.bases for state in on_cuda)
    for sent in on_cuda:
        header, frames = serialize(sent, serializers, on_error="raise")
        # Over UCX the tiles go as they are, without the rows' spare room. Over TCP all is on the host.
        tiles = sent.nbytes if isinstance(sent, AraState) else sum(x.nbytes for x in sent.arrays() if on_device(x))
        assert sum(len(frame) for frame in frames if on_device(frame)) == tiles * ("cuda" in serializers)
        for before, after in zip(sent.arrays(), deserialize(header, frames).arrays(), strict=True):
            assert on_device(before) == on_device(after) == (before.dtype.kind == "f")
            np.testing.assert_array_equal(to_host(after), to_host(before), strict=True)


def test_what_the_others_wait_for_leaves_ahead_of_later_kernels():
    with standin.installed() as xp:
        results = containers("cuda")
        awaited = [result for result in results if isinstance(result, CurrentRow | Diagonal) and result.nbytes > 1000]
        assert {type(result) for result in awaited} == {CurrentRow, Diagonal}
        for travelling in awaited:
            for _ in ("from its owner", "from a worker that has a copy"):
                xp.zeros(1)
                message = serialize(travelling, ("dask", "pickle"), on_error="raise")
                assert DEVICE.queued > 0
                travelling = deserialize(*message)
        serialize(next(result for result in results if isinstance(result, Shard) and result.tiles.tiles))
        assert DEVICE.queued == 0


def test_a_download_waits_for_the_kernels_before_its_mark():
    with standin.installed() as xp:
        early, mark, late = xp.eye(2), runtime.mark(), xp.eye(2)
        np.testing.assert_array_equal(runtime.download([early], mark)[0], np.eye(2))
        assert DEVICE.queued == 1
        with pytest.raises(RuntimeError, match="a race"):
            runtime.download([late], mark)


def test_shares_of_a_matrix_are_on_the_device_unless_it_is_parked():
    with standin.installed():
        graph = dict(matrix().__dask_graph__())
        panel = next(x for x in dask.get(graph, list(graph)) if isinstance(x, MatrixPanel) and x.low_rank.ranks.any())
        parked, odd = ParkedPanel(panel), SimpleNamespace(mask=np.arange(4) % 2 == 1)
        with DEVICE.counting() as counts:
            assert not parked.on_device and not supply._share([parked], odd).on_device
        header, frames = serialize(supply._share([panel], odd), ("cuda", "pickle"), on_error="raise")
        assert not counts and any(map(on_device, frames)) and deserialize(header, frames).on_device


def test_host_containers_are_left_to_pickle():
    assert {serialize(sent, ("cuda", "dask", "pickle"))[0]["serializer"] for sent in containers("cpu")} == {"pickle"}


def test_sizes_count_cores_but_not_the_spare_room_that_versions_share(on_cuda):
    for held in on_cuda:
        assert sizeof(held) >= sum(array.nbytes for array in held.arrays() if on_device(array))
    assert {sizeof(shard) - shard.nbytes for shard in on_cuda if isinstance(shard, Shard)} == {256}


def test_a_shard_says_where_it_is_without_building_its_rows(on_cuda, monkeypatch):
    on_host = containers("cpu")
    monkeypatch.delattr(TileRows, "row")
    for held, expected in ((on_cuda, True), (on_host, False)):
        assert {shard.on_device for shard in held if isinstance(shard, Shard) and len(shard.rows)} == {expected}


def local(**options):
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(processes=False, threads_per_worker=1, **where, **options)


@pytest.mark.cluster
def test_dask_cuda_spills_our_containers_and_brings_them_back():
    store = pytest.importorskip("dask_cuda.device_host_file").DeviceHostFile
    data = (store, {"device_memory_limit": 30_000, "memory_limit": 60_000})
    with standin.installed(), local(n_workers=2, data=data) as cluster, Client(cluster):
        with dask.config.set({"tlrdask.fuse": False}):
            F = tlr.cholesky(matrix()).persist()
        assert factor_error(F, exponential(POINTS)) <= 1e-6
        held = [worker.data for worker in cluster.workers.values()]
        assert set(F._data.panels) <= set().union(*(data.device_keys for data in held))
        assert any(key not in data.device for data in held for key in data.device_keys)


def test_shards_do_not_thrash_where_the_factor_just_fits(monkeypatch, tmp_path):
    def factor(device):
        return tlr.cholesky(tlr.problems.covariance(tlr.problems.ball(2048), tol=1e-4, tile_size=128, device=device))

    module = pytest.importorskip("dask_cuda.device_host_file")
    spilled, to_host = [], module.device_to_host
    monkeypatch.setattr(module, "device_to_host", lambda held: spilled.append(held) or to_host(held))
    nbytes = factor("cpu").compute().nbytes
    store = module.DeviceHostFile(str(tmp_path), device_memory_limit=nbytes)
    with standin.installed(), dask.config.set(num_workers=1):
        F = factor("cuda")
        dask.get(dict(F.__dask_graph__()), F.__dask_keys__(), cache=store)
    assert spilled and sum(held.nbytes for held in spilled if isinstance(held, Shard)) <= nbytes / 4


@pytest.mark.cluster
def test_batches_are_sized_from_free_device_memory(monkeypatch):
    reports = []
    with standin.installed(), local(n_workers=1) as cluster, Client(cluster), dask.config.set({"tlrdask.shards": 1}):
        for seed, free in enumerate([2**34, 2**10]):
            monkeypatch.setattr(DEVICE, "free_bytes", free)
            reports.append(tlr.cholesky(matrix(), seed=seed).persist().report)
    roomy, tight = reports
    assert roomy.batches < roomy.rounds and tight.batches == tight.rounds


@pytest.mark.cluster
def test_the_plugin_is_asked_while_the_device_works_and_is_obeyed(monkeypatch):
    queued, rounds, announce = [], [], link.announce

    def last_tile_alone(candidates, **question):
        queued.append(DEVICE.queued)
        return [candidates[0][-1]]

    with standin.installed(), local(n_workers=1) as cluster, Client(cluster):
        A = tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=1e-7, tile_size=20, device="cuda").persist()
        tlr.cholesky(A).compute()
        cluster.scheduler.handlers["tlrdask_rebatch"] = last_tile_alone
        monkeypatch.setattr(link, "announce", lambda *a, **k: (rounds.append(k.get("rounds", ())), announce(*a, **k)))
        # A fused task does not ask about tiles that fit one small batch.
        with dask.config.set({"tlrdask.workspace": "150 kB", "tlrdask.fuse": False}):
            assert factor_error(tlr.cholesky(A), exponential(POINTS)) <= 1e-6
    assert queued and min(queued) > 0
    assert max(size for column in rounds for size, _, _ in column[:1]) > 2
    assert max(size - stragglers for column in rounds for size, stragglers, _ in column[1:]) == 1


def test_a_foreign_pool_is_not_taken_for_a_full_device(monkeypatch):
    monkeypatch.setattr(DEVICE, "free_bytes", 1000)
    with standin.installed() as xp:
        assert get_backend("cuda").free_bytes() == 1000
        monkeypatch.setattr(xp.cuda, "get_allocator", lambda: print)
        assert get_backend("cuda").free_bytes() == DEVICE.total_bytes // 5


class Pool(SimpleNamespace):
    def pool_size(self):
        return self.size


@pytest.mark.parametrize("pooled", [True, False], ids=["pool", "async"])
def test_free_memory_follows_what_rmm_has_handed_out(monkeypatch, pooled):
    def rmm_cupy_allocator(nbytes):
        raise MemoryError("the stand-in's arrays are NumPy's")

    def enable_statistics():
        statistics.get_statistics = lambda: counts

    counts, rmm = SimpleNamespace(current_bytes=0, peak_bytes=9000), ModuleType("rmm")
    top = SimpleNamespace(upstream_mr=Pool(size=10_000) if pooled else SimpleNamespace())
    rmm.mr = SimpleNamespace(PoolMemoryResource=Pool, get_current_device_resource=lambda: top)
    rmm.statistics = statistics = SimpleNamespace(enable_statistics=enable_statistics, get_statistics=lambda: None)
    for name, module in {"rmm": rmm, "rmm.mr": rmm.mr, "rmm.statistics": statistics}.items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(DEVICE, "free_bytes", 100)
    found = []
    with standin.installed() as xp:
        monkeypatch.setattr(xp.cuda, "get_allocator", lambda: rmm_cupy_allocator)
        for counts.current_bytes in (1000, 9000):
            found.append(runtime.free_bytes())
    assert found == ([9100, 1100] if pooled else [8000, 100])


def test_the_client_needs_no_gpu(client):
    client.run(standin.install)
    try:
        result = CliRunner().invoke(main, [*FACTOR, "--scheduler", client.scheduler.address])
        (F,) = dask.compute(tlr.cholesky(matrix()))
        launches = client.run(lambda: standin.DEVICE.totals["launches"])
    finally:
        client.run(standin.uninstall)
    assert result.exit_code == 0, result.output
    assert json.loads(result.stdout)["backward_error"] <= 1e-5
    assert factor_error(F, exponential(POINTS)) <= 1e-6
    assert all(launches.values())


def test_a_device_array_reaches_the_workers_through_a_scheduler_without_one(client):
    with standin.installed() as xp:
        A = tlr.from_array(xp.asarray(exponential(POINTS)), POINTS, tol=1e-7, tile_size=80)
    client.run(standin.install)
    try:
        assert A.device == "cuda" and factor_error(tlr.cholesky(A), exponential(POINTS)) <= 1e-6
    finally:
        client.run(standin.uninstall)


def test_workers_without_a_gpu_say_what_they_lack(client):
    try:
        get_backend("cuda")
        pytest.skip("these workers have a GPU")
    except RuntimeError:
        lack = "needs a GPU" if importlib.util.find_spec("cupy") else "needs CuPy"
    with pytest.raises(RuntimeError, match=f"{lack}.*Every worker"):
        matrix().compute()
    result = CliRunner().invoke(main, [*FACTOR, "--scheduler", client.scheduler.address])
    assert result.exit_code == 1
    assert (
        "2 of the 2 workers cannot use a GPU. The first is tcp://127.0.0.1" in result.stderr and lack in result.stderr
    )


def no_driver():
    raise RuntimeError("cudaErrorInsufficientDriver")


def lose_cusolver(patch):
    def load(name):
        raise ImportError(f'Failure finding "lib{name}.so"')

    # CuPy loads it when the attribute is first asked for.
    patch.delattr(MODULES["cupy.cuda"], "cusolver")
    patch.setitem(vars(MODULES["cupy.cuda"]), "__getattr__", load)


@pytest.mark.parametrize(
    ("sabotage", "message"),
    [
        (lambda patch: patch.setitem(sys.modules, "cupy", None), "needs CuPy"),
        (lambda patch: patch.setattr(MODULES["cupy.cuda.runtime"], "getDeviceCount", no_driver), "InsufficientDriver"),
        (lambda patch: patch.setattr(MODULES["cupy.cuda.runtime"], "getDeviceCount", lambda: 0), "needs a GPU"),
        (lambda patch: patch.setitem(sys.modules, "dask_cuda", None), "needs dask-cuda"),
        (lambda patch: patch.setitem(sys.modules, "cupyx.scipy.linalg", None), "cannot load cuBLAS"),
        (lose_cusolver, "cannot load cuSOLVER"),
        (lambda patch: patch.setattr(MODULES["cupy.cuda.nvrtc"], "getVersion", no_driver), "cannot load NVRTC"),
        (lambda patch: patch.setenv("CUPY_CUDA_PER_THREAD_DEFAULT_STREAM", "1"), "still writing"),
        (lambda patch: patch.setenv("CUPY_ENABLE_UMP", "1"), "CUPY_ENABLE_UMP"),
        (lambda patch: patch.setenv("CUPY_TF32", "1"), "CUPY_TF32"),
    ],
)
def test_the_command_says_what_is_missing(sabotage, message):
    runtime._checked.cache_clear()
    with standin.installed(), pytest.MonkeyPatch.context() as patch:
        sabotage(patch)
        result = CliRunner().invoke(main, FACTOR)
    assert result.exit_code == 1 and message in result.stderr


def test_an_old_gpu_and_a_failed_compilation_are_named(monkeypatch):
    with standin.installed() as xp:
        monkeypatch.setattr(xp.RawModule, "compile", lambda self: no_driver())
        with pytest.raises(RuntimeError, match=r"cannot be compiled or loaded .*InsufficientDriver"):
            CudaBackend(xp)
        monkeypatch.setattr(xp.cuda.Device, "compute_capability", "61")
        with pytest.raises(RuntimeError, match=r"capability 6\.1, and tlrdask needs 7\.0"):
            CudaBackend(xp)


@click.command()
@click.option("--points", type=(int, int))
@cluster_options
def count_workers(connect, points):
    with connect(points) as device:
        click.echo(f"{len(get_client().nthreads())} on {device}")


class Asked(Exception):
    pass


@pytest.fixture
def four_gpus(monkeypatch):
    """Gives a function of the command's arguments: what it asks of dask-cuda, and what it says."""

    def refuse(**options):
        raise Asked(options)

    def run(*arguments):
        result = CliRunner().invoke(count_workers, ["--gpu", *map(str, arguments)])
        return result.exception.args[0] if isinstance(result.exception, Asked) else None, result.stderr

    for name in ("dask_cuda", "rmm", "distributed_ucxx"):
        monkeypatch.setitem(sys.modules, name, ModuleType(name))
        sys.modules[name].__spec__ = importlib.machinery.ModuleSpec(name, None)
    sys.modules["dask_cuda"].LocalCUDACluster = refuse
    monkeypatch.setattr(MODULES["cupy.cuda.runtime"], "getDeviceCount", lambda: 4)
    with standin.installed():
        yield run


@pytest.mark.cluster
def test_the_command_starts_a_cuda_cluster(four_gpus):
    sys.modules["dask_cuda"].LocalCUDACluster = lambda **options: local(n_workers=1)
    assert CliRunner().invoke(count_workers, ["--gpu"]).stdout == "1 on cuda\n"


@pytest.mark.parametrize(
    ("arguments", "gpus", "said"),
    [
        ([], 4, ""),
        (["--points", 1, 1], 1, "Using 1 of 4 GPUs"),
        (["--points", 65536, 3, "--workers", 3], 3, ""),
        (["--points", 65536, 3], 1, "roughly 0.8 s, and passing the rows on over TCP would take 1.9 s. --workers"),
        (["--points", 131072, 3], 1, "If only you can reach this machine, --ucx"),
        (["--points", 131072, 3, "--ucx"], 3, "over UCX"),
        (["--points", 131072, 2, "--ucx"], 1, "over UCX"),
        (["--points", 2**18, 3], 2, "Using 2 of 4 GPUs: the matrix and its factor will take roughly 16.77 GiB"),
        (["--points", 2**22, 3], 4, "Using 4 of 4"),
    ],
)
def test_the_command_takes_as_many_gpus_as_pay_and_says_why(four_gpus, arguments, gpus, said):
    asked, stderr = four_gpus(*arguments)
    assert asked["n_workers"] == gpus and asked["host"] == "127.0.0.1"
    assert said in stderr and bool(stderr) == bool(said)
    # UCX opens ports to the network, and RMM pays only with it.
    assert ("protocol" in asked) == ("rmm_pool_size" in asked) == ("--ucx" in arguments and gpus > 1)


def test_the_command_refuses_what_the_machine_lacks(four_gpus, monkeypatch):
    assert "this machine shows 4" in four_gpus("--workers", 5)[1]
    assert "with no scheduler" in four_gpus("--ucx", "--scheduler", "tcp://127.0.0.1:1")[1]
    assert "give it with --gpu" in CliRunner().invoke(count_workers, ["--ucx"]).stderr
    monkeypatch.setitem(sys.modules, "distributed_ucxx", None)
    assert "--ucx needs RMM and distributed-ucxx" in four_gpus("--ucx")[1]
    assert "--ucx" not in four_gpus("--points", 131072, 3)[1]


def test_dask_cuda_has_the_commands_options(request):
    real = pytest.importorskip("dask_cuda").LocalCUDACluster
    asked, _ = request.getfixturevalue("four_gpus")("--ucx")
    assert set(asked) <= {name for kind in (real, LocalCluster) for name in kind.__init__.__code__.co_varnames}


@pytest.mark.gpu
def test_the_command_on_real_devices(request):
    need_gpu(request)
    result = CliRunner().invoke(main, FACTOR)
    assert result.exit_code == 0, result.output
    assert json.loads(result.stdout)["backward_error"] <= 1e-5
