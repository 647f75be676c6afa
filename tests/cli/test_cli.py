import json

import numpy as np
import pandas as pd
import pytest
from examples import python

import distgp
from distgp import DistGPWarning
from distgp.cli.main import run


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys, runs, points, emu):
    monkeypatch.chdir(tmp_path)
    runs.to_dataframe().to_csv("runs.csv", index=False)
    points.to_dataframe().to_csv("test.csv", index=False)
    emu.save("m.zarr")

    def call(line, status=0):
        found = run(line.split())
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return call


def test_fit_predict_validate_info(shell, emu, points):
    fitted = shell("fit runs.csv --inputs a,b,c -o new.zarr")
    assert "400 runs" in fitted.out
    assert "Estimating" in fitted.err
    assert shell("predict new.zarr test.csv -o out.csv --quantiles 0.05").out == ""
    table = pd.read_csv("out.csv")
    assert list(table) == ["a", "b", "c", "y", "y_sd", "extrapolated", "y_quantile_0.05"]
    np.testing.assert_allclose(table.y, emu.predict(points).y, rtol=1e-12)
    scores = json.loads(shell("validate new.zarr test.csv --json").out)["scores"]
    assert scores["y"]["rmse"] == pytest.approx(emu.score(points).rmse.item())
    assert "coverage" in shell("validate new.zarr").out
    assert "Relevance" in shell("info new.zarr").out


def test_options_reach_the_method(shell):
    shell("fit runs.csv --inputs a,b,c -o m.zarr --force --set kernel=matern52 --set nugget=1e-6")
    options = json.loads(shell("info m.zarr --json").out)["options"]
    assert (options["kernel"], options["nugget"]) == ("matern52", 1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit run.csv --inputs a -o n", "Did you mean 'runs.csv'"),
        ("fit runs.csv --inputs A -o n", "Did you mean 'a'"),
        ("fit runs.csv --inputs a -o m.zarr", "--force"),
        ("fit runs.csv --inputs a -o n --set neighbours=9", "Did you mean 'neighbors'"),
        ("fit runs.csv --inputs a -o n --method kriging", "Choose from"),
        ("fit runs.csv --inputs a -o n --cluster nowhere.toml", "is not 'local'"),
        ("predict m.zarr test.csv -o out.xyz", "End it with"),
        ("predict m.zarr test.csv -o test.csv --force", "also the source"),
        ("predict m.zarr test.csv -o o.csv --quantiles low", "takes numbers"),
        ("predict runs.csv test.csv -o o.csv", "not a distgp emulator"),
        ("validate m.zarr --level 95", "between 0 and 1"),
        ("validate m.zarr --by A", "Did you mean 'a'"),
        ("validate m.zarr test.csv --by a", "without test runs"),
    ],
)
def test_a_mistake_exits_2_with_one_message(shell, line, message):
    printed = shell(line, 2)
    assert printed.out == ""
    assert message in printed.err.splitlines()[-1]


def test_a_failure_to_write_exits_1(shell):
    assert "Could not write" in shell("predict m.zarr test.csv -o runs.csv/out.nc", 1).err


@pytest.mark.slow
def test_the_demo_can_be_repeated(shell):
    for _ in range(2):
        assert "coverage" in shell("demo --runs 500").out


def test_help_imports_neither_numba_nor_dask():
    done = python("-X", "importtime", "-m", "distgp", "--help")
    imported = {line.rsplit("|", 1)[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "dask", "xarray"}


def test_labels_of_the_points_go_into_the_result(shell, points):
    table = points.to_dataframe().assign(site=[f"s{i}" for i in range(200)], id=range(7, 207))
    table.to_csv("sites.csv", index=False)
    shell("predict m.zarr sites.csv -o out.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv("out.csv")[["site", "id"]], table[["site", "id"]].reset_index(drop=True)
    )


def test_findings_are_shown(shell, runs):
    runs.assign(y=runs.y.where(np.arange(400) % 37 > 0, -50.0)).to_netcdf("failed.nc")
    with pytest.warns(DistGPWarning):
        distgp.fit("failed.nc", inputs=["a", "b", "c"]).save("failed.zarr")
    for command in "info", "info --diagnose", "validate":
        assert "serious  'y' is exactly -50 in 11 runs" in shell(f"{command} failed.zarr").out
        findings = json.loads(shell(f"{command} failed.zarr --json").out)["findings"]
        assert findings == distgp.load("failed.zarr").diagnose().to_dict("records")


def test_validate_says_what_was_held_out(shell, runs):
    assert "cross-validation (leave-one-out)" in shell("validate m.zarr").out
    assert json.loads(shell("validate m.zarr test.csv --json").out)["hold_out"] == "test runs"
    emu = distgp.fit(runs.assign_coords(batch=("run", np.arange(400) % 8)), inputs=["a", "b", "c"])
    emu.save("batches.zarr")
    summary = json.loads(shell("validate batches.zarr --by batch --json --report r.html").out)
    assert summary["hold_out"] == "holding out runs with the same 'batch'"
    expected = emu.score(by="batch").rmse.item()
    assert summary["scores"]["y"]["rmse"] == pytest.approx(expected, rel=0.01)
