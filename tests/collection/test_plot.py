"""`plot_ranks`, the HTML representation, and the command line's report."""

import base64
import re
import sys
import xml.etree.ElementTree as ET

import click
import dask
import numpy as np
import pytest

import tlrdask as tlr
from tests.support import random_points, wait_until
from tlrdask.cli._report import check_report, write_report

PNG = b"\x89PNG"


@pytest.fixture(scope="module")
def matrix():
    return tlr.from_kernel(tlr.kernels.Exponential(0.2), random_points(700), tol=1e-3, tile_size=128)


@pytest.fixture(scope="module")
def factor(matrix):
    return tlr.cholesky(matrix).compute()


@pytest.fixture
def matplotlib():
    return pytest.importorskip("matplotlib")


def test_the_figure_holds_the_ranks_and_their_distribution(matplotlib, matrix, factor):
    for collection, hidden in ((matrix, 0), (factor, 15)):
        ranks, below = np.asarray(collection.ranks), np.tril_indices(6, -1)
        heatmap, distribution, _ = collection.plot_ranks().axes
        image = heatmap.images[0].get_array()
        assert np.array_equal(np.floor(image[below]), ranks[below])
        assert np.ma.count_masked(image) == hidden
        heights, edges, _ = distribution.patches[0].get_data()
        assert np.repeat(heights, np.diff(edges).astype(int)).tolist() == sorted(ranks[below], reverse=True)


@pytest.mark.parametrize("tile_size", [8, 16], ids=["ranks of zero", "one tile"])
def test_degenerate_ranks_are_drawn(matplotlib, tile_size):
    identity = tlr.from_array(np.eye(16), tile_size=tile_size).compute()
    assert identity.plot_ranks()._repr_png_().startswith(PNG)
    assert "largest 0" in identity._repr_html_()


def test_without_matplotlib_the_error_names_the_extra(factor, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "tlrdask.collection.plot", raising=False)
    with pytest.raises(ImportError, match=r"tlrdask\[plot\]"):
        factor.plot_ranks()
    with pytest.raises(click.ClickException, match=r"tlrdask\[plot\]"):
        check_report(tmp_path / "report.html")


def test_representations_compute_nothing(matrix, factor):
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    lazy = tlr.cholesky(matrix, pivot="frobenius")
    with dask.config.set(scheduler=refuse):
        assert "lazy" in repr(lazy)
        texts = [" ".join(ET.fromstring(each._repr_html_()).itertext()) for each in (matrix, lazy, factor)]
    assert all("700 × 700" in text for text in texts)
    assert "lazy" in texts[0]
    assert "frobenius" in texts[1]
    assert f"largest {np.tril(factor.ranks, -1).max()}" in texts[2]


def test_a_persisted_factor_shows_its_bytes_and_ranks(scheduler):
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), random_points(300), tol=1e-3, tile_size=100)
    persisted = tlr.cholesky(A).persist()
    nbytes, ranks = dask.compute(persisted.nbytes, persisted.ranks)
    wait_until(lambda: "computing" not in repr(persisted))
    assert f"persisted, {dask.utils.format_bytes(nbytes)}, mean rank" in repr(persisted)
    assert f"largest {np.tril(ranks, -1).max()}" in persisted._repr_html_()


def test_a_factor_that_failed_on_a_cluster_says_so(client):
    persisted = tlr.cholesky(tlr.from_array(-np.eye(4))).persist()
    wait_until(lambda: "computing" not in repr(persisted))
    assert repr(persisted).endswith("failed>")


def test_the_html_stays_small_with_many_tiles():
    many = tlr.from_kernel(tlr.kernels.Exponential(0.2), random_points(4096), tile_size=8)
    assert len(many._repr_html_()) < 50_000


def test_the_report_is_self_contained_and_keeps_text_as_text(matplotlib, factor, tmp_path):
    path = tmp_path / "report.html"
    check_report(path)
    assert not path.exists()
    write_report(path, {"‖A − LLᵀ‖": "1.2e-03", "<b>input</b>": "<script>x</script>\udcff"}, factor)
    page = path.read_text(encoding="utf-8")
    assert "<th>‖A − LLᵀ‖</th><td>1.2e-03</td>" in page
    assert "<script" not in page
    assert "&lt;b&gt;input" in page
    assert all(f"<th>{phase}</th>" in page for phase in factor.report.seconds)
    icon, image = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert icon == "data:,"
    assert base64.b64decode(image.removeprefix("data:image/png;base64,")).startswith(PNG)


@pytest.mark.parametrize(("name", "problem"), [("missing/report.html", "there is no folder"), (".", "is a folder")])
def test_a_report_that_cannot_be_written_is_refused_early(matplotlib, name, problem, tmp_path):
    with pytest.raises(click.ClickException, match=problem):
        check_report(tmp_path / name)
