import json

import dask
import numpy as np
import pytest
from click.testing import CliRunner

import tlrdask as tlr
from tests.support import random_points
from tlrdask.cli import main
from tlrdask.cost import estimate as estimate_module
from tlrdask.cost import survey
from tlrdask.cost.survey import Rates

POINTS = random_points(1500, 3)


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr(estimate_module, "_SAMPLING_SECONDS", 0.0)


@pytest.fixture
def slow_machine(monkeypatch):
    """Figures that do not depend on this one."""
    monkeypatch.setattr(survey, "measure_rates", lambda backend: Rates(thin=1e8, dense=1e8))
    monkeypatch.setattr(survey, "_time_building", lambda source, spec, classes: 10.0)


def small(tol=1e-3, n=1000):
    return tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS[:n, :2], tol=tol, tile_size=128)


def decaying(rows, columns):
    return 1 / (1.0 + abs(rows[:, None] - columns))


@pytest.mark.parametrize(
    "make",
    [
        lambda: tlr.from_kernel(tlr.kernels.Exponential(0.3), POINTS, tol=1e-2, tile_size=128),
        lambda: tlr.from_kernel(tlr.kernels.Gaussian(0.2), POINTS[:, :2], 1e-2, tile_size=128),
        lambda: tlr.from_function(decaying, 1100, tol=1e-6, tile_size=64),
    ],
    ids=["rough", "smooth", "no points"],
)
def test_the_bytes_and_the_ranks_are_the_factors(make):
    plan, factor = tlr.estimate(make()), tlr.cholesky(make()).compute()
    assert plan.nbytes == pytest.approx(factor.nbytes, rel=0.3)
    assert plan.mean_rank == pytest.approx(factor.ranks[np.tril_indices(len(factor.ranks), -1)].mean(), rel=0.3)
    assert all(low < getattr(plan, name) < high for name, (low, high) in plan.ranges.items())


def test_a_long_column_is_timed_by_a_few_tiles_that_stand_for_all():
    classes = np.tril(np.subtract.outer(np.arange(200), np.arange(200)) // 10)
    (near, near_weight), (far, far_weight) = survey._parts_to_build(classes, 20)
    assert len(near) * near_weight + len(far) * far_weight == pytest.approx(179)
    assert 20 < near.min() < near.max() < far.min()


def test_one_tile_is_a_dense_triangle():
    assert tlr.estimate(small(n=100)).nbytes == 8 * 100 * 101 // 2


def test_a_built_matrix_needs_no_time_to_build(slow_machine):
    lazy = small()
    with dask.config.set(num_workers=1):
        before, after = tlr.estimate(lazy), tlr.estimate(lazy.persist())
    assert after.nbytes == before.nbytes
    assert before.seconds - after.seconds >= 10


def test_a_matrix_without_entries_must_be_persisted_and_has_wider_ranges():
    doubled = 2 * small()
    with pytest.raises(ValueError, match="Persist it first"):
        tlr.estimate(doubled)
    built = doubled.compute()
    plan = tlr.estimate(built)
    assert plan.nbytes == pytest.approx(built.nbytes, rel=0.01)
    assert plan.ranges["nbytes"][1] > 2 * plan.nbytes


def test_a_described_cluster_shares_the_time_and_the_memory(slow_machine):
    one, two = (tlr.estimate(small(), workers=count, threads=1, memory="1 TiB") for count in (1, 2))
    assert one.seconds / 2 < two.seconds < one.seconds
    assert two.peak_nbytes < one.peak_nbytes
    assert one.workers == two.workers > 1
    assert "on 2 workers with 1 thread\n" in repr(two)


def test_the_cluster_at_hand_does_the_sampling(client):
    def entries(rows, columns):
        from distributed import get_worker

        return get_worker() and 0.5 ** abs(rows[:, None] - columns)

    plan = tlr.estimate(tlr.from_function(entries, 256, tol=1e-6, tile_size=64))
    assert "on 2 workers with 1 thread\n" in repr(plan)
    assert plan.mean_rank == pytest.approx(0.5, abs=0.01)


def test_too_little_memory_comes_with_the_workers_that_would_do(slow_machine, monkeypatch):
    monkeypatch.setattr(estimate_module, "_FRESH_WORKER_BYTES", 0)
    memory = tlr.estimate(small(), workers=1).peak_nbytes
    plan = tlr.estimate(small(), workers=1, memory=memory + 1)
    assert "will spill to disk" in plan.concerns[0]
    assert "workers of that size" in plan.concerns[0]
    assert not tlr.estimate(small(), workers=plan.workers, memory=memory + 1).concerns


@pytest.mark.parametrize(
    ("options", "message"),
    [({"workers": 0}, "at least 1"), ({"threads": 1.5}, "an integer"), ({"memory": "much"}, "such as '64 GiB'")],
)
def test_a_bad_description_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tlr.estimate(small(), **options)


def test_a_factor_is_refused():
    with pytest.raises(TypeError, match="not CholeskyFactor"):
        tlr.estimate(tlr.cholesky(small()))


def factor_command(*options):
    result = CliRunner().invoke(main, ["factor", "--grid", "24x24", "--tile-size", "96", "--tol", "1e-4", *options])
    assert result.exit_code == 0, result.output
    return result


def test_a_dry_run_writes_nothing_and_takes_a_job_that_cannot_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("tlrdask.collection.sizing.MEMORY_LIMIT", 100_000)
    paths = "--output", str(tmp_path / "factor"), "--checkpoint", str(tmp_path / "run")
    assert "The factor will not fit" in factor_command("--dry-run", *paths).stdout
    assert not list(tmp_path.iterdir())
    figures = json.loads(factor_command("--dry-run", "--json").stdout)
    assert figures["ranges"]["nbytes"][0] < figures["nbytes"] < 8 * 576**2


@pytest.mark.filterwarnings("default::dask.array.PerformanceWarning")
def test_a_run_warns_and_goes_on(slow_machine, monkeypatch):
    assert "Warning" not in factor_command().stderr
    monkeypatch.setattr("tlrdask.cli._factor._FEWEST_ESTIMATED", 0)
    result = factor_command()
    assert "Warning: Dense Cholesky would probably be faster" in result.stderr
    assert "Log-determinant" in result.stdout
    monkeypatch.setattr("tlrdask.collection.sizing.MEMORY_LIMIT", 2**21)
    assert "Warning: The factor will not fit" in factor_command().stderr
