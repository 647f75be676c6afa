"""Values that stand for no value."""

import re
import shlex

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from distgp import DistGPWarning, File, fit, open_ensemble
from distgp.cli.options import source
from distgp.errors import DataError, OptionError
from distgp.io.files.missing import missing_remedy
from distgp.jobs.spec import Reading

PACKED = {"scale_factor": np.float32(0.01), "add_offset": np.float32(280)}
CONVENTIONS = {
    "range": ("f4", [0.1, 7, 7.5, 0], {"valid_range": np.array([0.1, 7], "f4")}),
    "least": ("f8", [2, 3, -1], {"valid_min": 2.0}),
    "most": ("i4", [2, 3, 99], {"valid_max": np.int32(3)}),
    "packed fill": ("i2", [-32768, -32766, 5], PACKED),
    "packed long fill": ("i4", [1, 2], PACKED),
    "packed unsigned fill": ("u2", [1, 65534], PACKED),
    "packed range": ("i2", [-7, 9, -8, 10], PACKED | {"valid_range": np.array([-7, 9], "i2")}),
    "reversed": ("i2", [3, 9, 2], {"scale_factor": -0.5, "valid_min": np.int16(3)}),
    "whole fill": ("i4", [1, 2], {}),
    "float fill": ("f4", [1, 2], {}),
}


def write(path, dtype, stored, attrs):
    """The last two values are never written."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("cell", len(stored) + 2)
        variable = file.createVariable("t", dtype, "cell")
        variable.set_auto_maskandscale(False)
        variable[: len(stored)] = np.array(stored, dtype)
        variable.setncatts(attrs)


@pytest.mark.parametrize("kind", CONVENTIONS)
def test_netcdf_is_masked_as_its_own_library_masks_it(tmp_path, kind):
    path = tmp_path / "m_1.nc"
    write(path, *CONVENTIONS[kind])
    with netCDF4.Dataset(path) as file:
        expected = file["t"][:].astype(float).filled(np.nan)
    sources = [path, tmp_path / "m_*.nc"]
    if kind != "float fill":  # The fit masks that one.
        sources += [xr.load_dataset(path), xr.load_dataset(path, mask_and_scale=False)]
    for given in sources:
        np.testing.assert_allclose(open_ensemble(given).t.squeeze(), expected, rtol=1e-6)


def test_a_range_in_physical_units_beside_packed_values(tmp_path):
    write(tmp_path / "r.nc", "i2", [0, 100, 101], PACKED | {"valid_range": [200.0, 281.0]})
    np.testing.assert_allclose(open_ensemble(tmp_path / "r.nc").t[:3], [280, 281, np.nan])


def test_a_range_is_stale_after_arithmetic(tmp_path):
    xr.Dataset({"t": ("run", [280.0, 290], {"valid_min": 200.0})}).to_netcdf(tmp_path / "r.nc")
    with xr.set_options(keep_attrs=True):
        celsius = xr.load_dataset(tmp_path / "r.nc") - 273
    assert open_ensemble(celsius).t.values.tolist() == [7, 17]


def test_integers_stay_integers_and_a_users_arrays_stay_lazy(tmp_path):
    xr.Dataset({"layers": ("run", [3, 4])}).to_netcdf(tmp_path / "whole.nc")
    assert open_ensemble(open_ensemble(tmp_path / "whole.nc")).layers.dtype == np.int64
    write(tmp_path / "r.nc", *CONVENTIONS["whole fill"])
    with xr.open_dataset(tmp_path / "r.nc", chunks={}) as opened:
        runs = open_ensemble(opened)
        assert runs.t.chunks
        np.testing.assert_array_equal(runs.t, [1, 2, np.nan, np.nan])


def test_a_default_fill_is_not_scaled_into_data(tmp_path):
    write(tmp_path / "r.nc", "f8", [1.0], {})
    scaled = open_ensemble(File(tmp_path / "r.nc", scale={"t": 1e-3}))
    np.testing.assert_array_equal(scaled.t, [1e-3, np.nan, np.nan])


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": "f4"},
        {"dtype": "i4"},
        {"dtype": "f8", "shards": (60, 2)},
        {"dtype": "f8", "zarr_format": 2, "fill_value": None},
    ],
)
def test_the_runs_of_unwritten_chunks_are_named(tmp_path, options):
    options = dict(options)
    group = zarr.open_group(tmp_path, zarr_format=options.pop("zarr_format", 3))
    dims = {"dimension_names": ["member", "cell"]}
    if group.metadata.zarr_format == 2:
        dims = {"attributes": {"_ARRAY_DIMENSIONS": ["member", "cell"]}}
    flux = group.create_array("flux", shape=(58, 2), chunks=(6, 2), **dims, **options)
    flux[:12] = 3
    flux[18:54] = 4
    with pytest.warns(DistGPWarning, match="'flux'.*'member' 12 to 17, 54 to 57 .*missing="):
        open_ensemble(tmp_path)
    assert open_ensemble(File(tmp_path, missing={"flux": 0})).flux.isnull().sum() == 20


def test_unwritten_runs_are_named_by_label(tmp_path):
    data = xr.Dataset({"q": (("depth", "run"), np.ones((2, 6)))}, {"run": range(10, 70, 10)})
    encoding = {"q": {"chunks": (2, 2), "fill_value": 0.0}}
    data.where(data.run < 50, 0).to_zarr(tmp_path, encoding=encoding, consolidated=False)
    with pytest.warns(DistGPWarning, match="'run' 50 to 60 \\(labels"):
        open_ensemble(tmp_path)


TABLE = pd.DataFrame(
    {"run_id": [-7, 1, 2], "k": [0.5, 1, 2], "q": [3.5, -7, -99.9], "n": [-7, 4, 5]}
)
WRITERS = {
    "t.csv": lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=","),
    "t.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "t.parquet": lambda path: TABLE.astype({"q": "f4"}).to_parquet(path),
    "t.npz": lambda path: np.savez(path, **TABLE),
    "t.nc": lambda path: TABLE.to_xarray().to_netcdf(
        path, encoding={"q": {"dtype": "i2", "scale_factor": 0.35, "_FillValue": 9999}}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_users_markers_in_every_format(tmp_path, name):
    WRITERS[name](tmp_path / name)
    runs = open_ensemble(File(tmp_path / name, missing=[-7, -99.9], scale={"q": 2}))
    np.testing.assert_allclose(runs.q, [7, np.nan, np.nan])
    np.testing.assert_array_equal(runs.n, [np.nan, 4, 5])
    assert runs.run_id.values.tolist() == [-7, 1, 2]
    assert open_ensemble(File(tmp_path / name, missing={"q": -7})).n[0] == -7


def test_markers_in_a_glob(tmp_path):
    for i in 1, 2:
        xr.Dataset({"peak": -float(i), "h": ("t", [-1.0, i])}).to_netcdf(tmp_path / f"{i}.nc")
    runs = open_ensemble(File(tmp_path / "*.nc", missing=-1))
    np.testing.assert_array_equal(runs.peak, [np.nan, -2])
    np.testing.assert_array_equal(runs.h, [[np.nan, 1], [np.nan, 2]])


def test_words_as_markers(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("v_1;v_2\nDiverged;diverged\n1,5;2\n3;-4\n")
    expected = [[np.nan, np.nan], [1.5, 2], [3, np.nan]]
    curves = {"v": "v_*"}
    for missing in ["diverged", -4], {"v": ["diverged", -4]}:
        runs = open_ensemble(File(path, missing=missing, curves=curves))
        np.testing.assert_array_equal(runs.v, expected)
    for file in (
        source(str(path), ["missing=diverged,-4"]),
        Reading(path=str(path), missing=["diverged", -4]).file(),
    ):
        np.testing.assert_array_equal(open_ensemble(file).v_2, [np.nan, 2, np.nan])


def test_a_job_without_markers_keeps_its_digest():
    assert "missing" not in Reading(path="runs.csv").model_dump()
    assert Reading(path="runs.csv", missing=0).model_dump()["missing"] == 0


def test_wrong_markers(tmp_path):
    with pytest.raises(OptionError, match="missing must be a number"):
        File("t.csv", missing=[[1]])
    TABLE.to_csv(tmp_path / "t.csv")
    with pytest.raises(DataError, match="missing names 'Q'.*Did you mean 'q'"):
        open_ensemble(File(tmp_path / "t.csv", missing={"Q": -7}))


def offered(message):
    """The options that a message offers, as Python and as the shell would take them."""
    python, shell = re.search(r"missing=(.*)\) or --read (.*); in memory", message).groups()
    return eval(python), shlex.split(shell)


@pytest.mark.parametrize("name", [None, "flow (m³/s)"])
@pytest.mark.parametrize(
    "markers",
    [["FAILED"], ["no mesh", "didn't end"], ["failed, twice"], [-9999999.0], [-999.9, 1e20]],
)
def test_the_remedy_works_as_it_is_written(tmp_path, markers, name):
    path = tmp_path / "runs.csv"
    flows = [1.5, 2.5, 3.5, *markers]
    pd.DataFrame({"a": np.arange(len(flows)) / 2, "flow (m³/s)": flows}).to_csv(path, index=False)
    python, shell = offered(missing_remedy(markers, name))
    for file in File(path, missing=python), source(str(path), shell):
        expected = [1.5, 2.5, 3.5] + [np.nan] * len(markers)
        np.testing.assert_array_equal(open_ensemble(file)["flow (m³/s)"], expected)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("column", ["a", "y"])
def test_words_are_refused_with_the_names_that_their_runs_later_have(tmp_path, column, labelled):
    runs = pd.DataFrame({"a": np.linspace(0, 1, 12), "y": np.linspace(1, 2, 12) ** 2})
    runs = runs.map(lambda value: f"{value:.6f}".replace(".", ","))
    runs.loc[[3, 5, 7], column] = ["FAILED", "failed", "crashed"]
    runs.index = pd.Index(runs.index + 100, name="run")
    path = tmp_path / "runs.csv"
    runs.to_csv(path, sep=";", index=labelled)
    named = "Their labels: 103, 105, 107." if labelled else "Their positions, from 0: 3, 5, 7."
    with pytest.raises(DataError, match=f"'{column}'.*'FAILED', 'crashed'.*{named}") as refusal:
        fit(path, inputs="a", run_dim="run")
    with pytest.warns(DistGPWarning, match=named):
        fit(File(path, missing=offered(str(refusal.value))[0]), inputs="a", run_dim="run")


@pytest.mark.parametrize("word", ["FAILED", b"\xe9chec "])
def test_a_word_in_a_field_is_placed_by_its_dimensions(word):
    cells = np.arange(12.0).reshape(4, 3).astype(object)
    cells[2, 1] = word
    runs = xr.Dataset({"a": ("run", [0.0, 1, 2, 3]), "y": (("x", "run"), cells.T)})
    with pytest.raises(DataError, match="from 0: {'x': 1, 'run': 2}"):
        fit(runs, inputs="a")
    with pytest.raises(DataError, match="Their labels: 'r'"):
        fit(runs.assign_coords(run=list("pqrs")), inputs="a")


@pytest.mark.parametrize("options", [{"curves": {"v": "v_*"}}, {"scale": {"v_1": 2}}])
def test_options_that_need_numbers_offer_missing(tmp_path, options):
    path = tmp_path / "runs.csv"
    path.write_text("a,v_1,v_2\n1,2,3\n4,FAILED,6\n7,8,9\n")
    with pytest.raises(DataError, match="--read missing=FAILED;"):
        open_ensemble(File(path, **options))


@pytest.mark.parametrize("cells", [(), (3,)])
@pytest.mark.parametrize("fill", ["-999", "999", "-999.9", "1e+20"])
def test_a_usual_fill_is_shown_with_its_sign(fill, cells):
    a = np.linspace(0, 1, 12)
    y = np.multiply.outer(1 + a, np.ones(cells)).astype(np.float32)
    y[4] = float(fill)
    said = re.escape(f"is that of {fill}, which") + ".*" + re.escape(f"--read missing={fill};")
    with pytest.warns(DistGPWarning) as caught:
        fit({"a": a, "y": y}, inputs="a")
    assert any(re.search(said, str(warning.message)) for warning in caught)
