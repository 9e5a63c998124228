import contextlib
import shlex

import click
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

from tests.gp.dense import KERNEL, Dense, field
from tlrdask.cli import main
from tlrdask.cli._fit import fit
from tlrdask.cli._map import unwrapped
from tlrdask.cli._predict import predict
from tlrdask.cli._sample import sample
from tlrdask.gp import GaussianProcess
from tlrdask.kernels import Exponential, Matern, Rotated

X, Y = field(120)
NEW = np.random.default_rng(1).random((30, 2))
FIT = "fit data.csv --coords lon,lat --value temp"
FIXED = "--no-optimize --kernel matern32 --length-scale 0.2 --variance 2 --nugget 0.05"
COMMANDS: click.Group = type(main)(commands=[fit, predict, sample])


def run(line, status=0):
    result = CliRunner().invoke(COMMANDS, shlex.split(line))
    assert (result.exit_code == 0) == (status == 0), result.output
    return result


def results(path="out.csv"):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


@pytest.fixture(autouse=True)
def folder(tmp_path):
    with contextlib.chdir(tmp_path):
        np.savetxt("data.csv", np.column_stack([X, Y]), delimiter=",", header="lon,lat,temp", comments="")
        (tmp_path / "new.csv").write_text("Lat,site,Lon\n" + "".join(f"{y},=A1,{x}\n" for x, y in NEW))
        GaussianProcess(KERNEL, 0.05, "constant", optimize=False).fit(X, Y).save("model", ["lon", "lat"])
        yield tmp_path


def test_fit_maximizes_the_likelihood_and_reports_it():
    result = run(f"{FIT} --output fitted --progress")
    loaded, direct = GaussianProcess.load("fitted"), GaussianProcess(Exponential(), 1.0, "constant").fit(X, Y)
    assert loaded.log_likelihood_ == pytest.approx(direct.log_likelihood_, abs=1e-3)
    assert f"Log-likelihood  {loaded.log_likelihood_:.4f}" in result.stdout
    assert "evaluation" in result.stderr


def test_fixed_parameters_predict_as_dense_kriging_does():
    run(f"{FIT} --output model {FIXED} --kernel exponential --length-scale 1,2 --variance 0.5 --trend linear")
    run("predict model new.csv --output out.csv --include-nugget")
    mean, covariance = Dense(KERNEL + Matern(0.5, (1, 2), 0.5), 0.05, "linear", X, Y).mean_and_covariance(NEW)
    table = results()
    assert table.dtype.names == ("Lat", "site", "Lon", "mean", "std") and set(table["site"]) == {"'=A1"}
    assert_allclose([table["mean"], table["std"] ** 2], [mean, covariance.diagonal() + 0.05], atol=1e-7)


def test_means_alone_on_a_cluster(shared_cluster):
    where = f"--scheduler {shared_cluster.scheduler_address}"
    run(f"{FIT} --output fitted {FIXED} --lonlat --trend none {where}")
    run(f"predict fitted new.csv --output out.npy --no-std {where}")
    assert_allclose(np.load("out.npy"), GaussianProcess(KERNEL, 0.05, None, False, lonlat=True).fit(X, Y).predict(NEW))


def test_sample_writes_the_draws_of_its_seed():
    run("sample model new.csv --output out.csv --samples 2 --seed 7")
    table = results()
    assert_array_equal([table["sample_1"], table["sample_2"]], GaussianProcess.load("model").sample_y(NEW, 2, 7).T)


def test_covariates_and_reml_match_dense_kriging(folder):
    height, new_height = 900 * np.sin(30 * X[:, 0]), 900 * np.sin(30 * NEW[:, 0])
    np.savetxt("data.csv", np.column_stack([height, X, Y]), delimiter=",", header="height,lon,lat,temp", comments="")
    np.savetxt("high.csv", np.column_stack([NEW, new_height]), delimiter=",", header="lon,lat,Height", comments="")
    printed = run(f"{FIT} --output model {FIXED} --covariates 1 --reml").stdout
    dense = Dense(KERNEL, 0.05, "constant", X, Y, height)
    assert f"height: {dense.coefficients[1]:.6g}" in printed
    assert f"{dense.restricted_log_likelihood():.4f} (restricted)" in printed
    run("predict model high.csv --output out.csv --map map.png")
    mean, covariance = dense.mean_and_covariance(NEW, new_height)
    assert_allclose([results()["mean"], results()["std"] ** 2], [mean, covariance.diagonal()], atol=1e-7)
    run("sample model high.csv --output out.npy --covariates 3")
    assert_array_equal(np.load("out.npy"), GaussianProcess.load("model").sample_y(NEW, covariates=new_height)[:, 0])
    assert "Use --covariates" in run("predict model new.csv --output out.csv", 1).stderr
    assert "a --grid lacks" in run("predict model --grid 5x5 --output out.csv", 1).stderr


def test_the_direction_nu_and_standard_errors_are_those_of_the_library():
    np.savetxt("data.csv", np.column_stack([X, Y])[:50], delimiter=",", header="lon,lat,temp", comments="")
    printed = run(f"{FIT} --output model --angle 0 --fit-nu --standard-errors").stdout
    direct = GaussianProcess(Rotated(Matern(1.5, (0.2, 0.2))), 0.1, "constant", fit_nu=True).fit(X[:50], Y[:50])
    loaded = GaussianProcess.load("model")
    assert loaded.log_likelihood_ == pytest.approx(direct.log_likelihood_, abs=1e-3)
    assert f"{loaded.kernel_.angle:.6g} ± {loaded.standard_errors()['angle']:.3g} degrees" in printed


def test_validation_matches_refitting_without_each_row():
    printed = run(f"{FIT} --output model {FIXED} --validate").stdout
    rests = (Dense(KERNEL, 0.05, "constant", np.delete(X, row, 0), np.delete(Y, row)) for row in range(len(Y)))
    means, variances = np.array(
        [[*map(np.sum, rest.mean_and_covariance(X[[row]]))] for row, rest in enumerate(rests)]
    ).T
    assert f"Left-out RMSE   {np.sqrt(np.mean((Y - means) ** 2)):.6g}" in printed
    assert f"95% coverage    {np.mean(np.abs(Y - means) < 1.96 * np.sqrt(variances + 0.05)):.1%}" in printed


@pytest.mark.parametrize(
    "options", ["--coords lon,lat --length-scale 0.3,0.1 --angle 20", "--coords lon --length-scale 1"]
)
def test_the_report_is_one_page_with_the_figures_and_two_pictures(folder, options):
    (folder / "data.csv").write_text((folder / "data.csv").read_text().replace("temp", "<b>$^$"))
    line = f"fit data.csv {options} --value 3 --no-optimize --variance 2 --nugget 0.05 --output model --report fit.html"
    printed, page = run(line).stdout, (folder / "fit.html").read_text()
    assert all(f"<td>{row[16:]}</td>" in page for row in printed.splitlines()) and "Left-out RMSE" in printed
    assert page.count('src="data:image/png') == page.count("src=") == 2 and "<b>" not in page


def test_a_grid_spans_the_data():
    run("predict model --grid 7x4 --output out.csv --map map.png")
    table, (low, high) = results(), (X.min(axis=0), X.max(axis=0))
    grid = np.array([(x, y) for y in np.linspace(low[1], high[1], 4) for x in np.linspace(low[0], high[0], 7)])
    mean, covariance = Dense(KERNEL, 0.05, "constant", X, Y).mean_and_covariance(grid)
    assert_allclose(table.tolist(), np.column_stack([grid, mean, covariance.diagonal() ** 0.5]), atol=1e-7)
    assert (np.ptp(imread("map.png")[..., :3], axis=2) > 0.1).mean() > 0.5


def test_a_grid_stays_with_data_across_the_date_line():
    GaussianProcess(Matern(1.5, 900), 0.1, None, False, lonlat=True).fit([[170, 0], [-175, 9]], [1, 2]).save("model")
    run("sample model --grid 4x1 --output out.csv")
    assert (results()["longitude"].tolist(), set(results()["latitude"])) == ([170, 175, 180, 185], {4.5})


def test_the_map_has_two_coloured_panels():
    run("predict model new.csv --output out.csv --map map.png")
    coloured = np.ptp(imread("map.png")[..., :3], axis=2) > 0.1
    assert all(half.mean() > 0.01 for half in np.array_split(coloured, 2, axis=1))


def test_a_map_keeps_a_region_across_the_date_line_together():
    assert_allclose(unwrapped(np.array([170.0, -175, 179])), [170, 185, 179])
    assert_allclose(unwrapped(np.array([350.0, 5])), [-10, 5])
    assert_allclose(unwrapped(np.array([-120.0, -60])), [-120, -60])


def test_a_table_from_a_spreadsheet_gives_the_same_model(folder):
    text = (folder / "data.csv").read_text().replace(",", ";").replace(".", ",") + "0,5;0,5;NA\n"
    (folder / "data.csv").write_text("Survey\n" + text, encoding="utf-16")
    assert "--drop-missing" in run(f"{FIT} --output fitted {FIXED}", 1).stderr
    assert "dropped 1" in run(f"{FIT} --output fitted {FIXED} --drop-missing").stderr
    assert (folder / "fitted").read_bytes() == (folder / "model").read_bytes()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --output data.csv", "is not replaced"),
        (f"{FIT} --output nowhere/model", "does not exist"),
        (f"{FIT} --output model --no-optimize", "give --length-scale, --variance and --nugget"),
        (f"{FIT} --output model --variance 1 --variance 2", "once for each --kernel"),
        (f"{FIT} --output model --kernel cubic", "there is no kernel"),
        (f"{FIT} --output model --covariates temp", "temp"),
        (f"{FIT} --output model --report data.csv", "would replace"),
        (f"{FIT} --output fitted --report ./fitted", "would replace"),
        (f"{FIT} --output model --report nowhere/fit.html", "no folder"),
        (f"{FIT} --output model --angle 0 --lonlat --length-scale 5", "leave out --angle"),
        (f"{FIT} --output model --angle 0 --length-scale 5", "give two in --length-scale"),
        (f"{FIT} --output model {FIXED} --fit-nu", "leave out --fit-nu"),
        ("predict model --output out.csv", "either a table NEW"),
        ("predict model new.csv --grid 5x5 --output out.csv", "either a table NEW"),
        ("predict model --grid 5 --output out.csv", "as in 100x100"),
        ("predict model --grid 9999999x9999999 --output out.csv", "smaller grid"),
        ("predict model new.csv --covariates lon --output out.csv", "has 0 covariates"),
        ("predict data.csv new.csv --output out.csv", "not a tlrdask model"),
        ("predict model new.csv --output new.csv", "would replace the input"),
        ("predict model new.csv --output out.csv --coords lon", "has 2 coordinates"),
        ("predict model new.csv --output out.csv --map map.doc", ".png"),
        ("predict model new.csv --output out.csv --map nowhere/map.png", "cannot be written"),
        ("sample model new.csv --output out.doc", "no known format"),
    ],
)
def test_mistakes_are_explained_and_change_no_file(folder, line, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in run(line, 1).stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_sentinel_is_warned_about_until_it_is_declared(folder):
    (folder / "data.csv").write_text((folder / "data.csv").read_text() + "0.5,0.5,-999.9999\n")
    warning = run(f"{FIT} --output fitted {FIXED}").stderr
    assert "row 122, column 'temp'" in warning and "give --missing -999.9999 --drop-missing" in warning
    assert "Warning" not in run(f"{FIT} --output fitted {FIXED} --missing -999.9999 --drop-missing").stderr
    assert (folder / "fitted").read_bytes() == (folder / "model").read_bytes()


@pytest.mark.parametrize("command", ["predict model", "sample model", "factor"])
def test_every_command_that_drops_rows_takes_missing(folder, command):
    (folder / "new.csv").write_text("lon,lat\n0.1,0.2\n?,0.3\n0.4,-1\n")
    line = f"{command} new.csv --output out.csv --missing ? --missing -1 --drop-missing"
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == 0 and "dropped 2 rows" in result.stderr


@pytest.mark.parametrize("header", ["Lat,Lon", "lat,long", "decimalLatitude,decimalLongitude", "LAT_DD,lng", "lat,b"])
@pytest.mark.parametrize("by_position", [False, True])
def test_swapped_coordinates_are_reordered(header, by_position):
    np.savetxt("new.csv", NEW[:, ::-1], delimiter=",", header=header, comments="")
    result = run(f"predict model new.csv --output out.npy --no-std --coords {'1,2' if by_position else header}")
    assert "reordered" in result.stderr
    assert_allclose(np.load("out.npy"), Dense(KERNEL, 0.05, "constant", X, Y).mean_and_covariance(NEW)[0], atol=1e-6)


@pytest.mark.parametrize(("header", "is_doubtful"), [("y,x", True), ("x,y", False), ("a,b", False), ("Long,b", False)])
def test_names_that_prove_no_other_order_are_used_as_given(header, is_doubtful):
    np.savetxt("new.csv", NEW, delimiter=",", header=header, comments="")
    result = run(f"predict model new.csv --output out.npy --no-std --coords {header}")
    assert ("check the order of --coords" in result.stderr) == is_doubtful == bool(result.stderr)
    assert_allclose(np.load("out.npy"), GaussianProcess.load("model").predict(NEW))


@pytest.mark.parametrize("coords", ["lat,lon", "2,1"])
def test_lonlat_puts_longitude_first(folder, coords):
    run(f"{FIT} --output model {FIXED} --lonlat")
    assert "reordered" in run(f"fit data.csv --coords {coords} --value 3 --output fitted {FIXED} --lonlat").stderr
    assert (folder / "fitted").read_bytes() == (folder / "model").read_bytes()


def test_positions_in_the_fit_do_not_choose_among_named_columns():
    np.savetxt("bare.txt", np.column_stack([X, Y]), header="Surveyed last spring")
    run(f"fit bare.txt --coords 1,2 --value 3 --output fitted {FIXED}")
    run("predict fitted bare.txt --output out.csv")
    np.savetxt("named.csv", X, delimiter=",", header="lat,lon", comments="")
    assert "with --coords" in run("predict fitted named.csv --output out.csv", 1).stderr
    assert "Use --coords" in run("predict model bare.txt --output out.csv", 1).stderr
