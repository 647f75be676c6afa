"""Files under any name, arrays without dimensions, Parquet, URLs, and codecs."""

import bz2
import gzip
import http.server
import json
import pickle
import re
import threading
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from distgp import File, open_ensemble
from distgp.errors import DataError
from distgp.io.files.listing import list_files
from distgp.io.location import Location

RNG = np.random.default_rng(8)
TABLE = pd.DataFrame({"mach": RNG.random(35), "lift": RNG.random(35), "steps": RNG.poisson(40, 35)})
TEXT = TABLE.to_csv(sep=" ", index=False).encode()
CURVES = RNG.random((35, 6))


def assert_table(runs):
    for name in TABLE:
        np.testing.assert_array_equal(runs[name], TABLE[name])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("fort.21", TEXT),
        ("SUMMARY", TEXT),
        ("polar.out.gz", gzip.compress(TEXT)),
        ("POLAR.CSV.BZ2", bz2.compress(TEXT)),
        ("part-0", TABLE.to_parquet()),
    ],
    ids=range(5),
)
def test_a_file_is_known_by_its_content(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert_table(open_ensemble(tmp_path / name))


def test_an_unknown_binary_file(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(range(256)))
    with pytest.raises(DataError, match="not text.*Save the table as CSV"):
        open_ensemble(tmp_path / "old.xls")


def test_npz_with_a_matrix_of_inputs_and_a_curve(tmp_path):
    arrays = {"X": TABLE[["mach", "lift"]], "steps": TABLE[["steps"]], "cp": CURVES}
    np.savez_compressed(tmp_path / "r.npz", **arrays, chord=np.arange(6) / 5, version=3)
    runs = open_ensemble(File(tmp_path / "r.npz", columns=["mach", "lift"]))
    assert_table(runs)
    np.testing.assert_array_equal(runs.cp.sel(chord=0.2), CURVES[:, 1])


def test_npz_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "r.npz", **TABLE, settings=np.array([{}]))
    with pytest.raises(DataError, match="'settings'.*variables="):
        open_ensemble(tmp_path / "r.npz")
    assert_table(open_ensemble(File(tmp_path / "r.npz", variables=list(TABLE))))


def test_hdf5_with_groups_and_records(tmp_path, monkeypatch):
    monkeypatch.setattr("distgp.io.files.hdf5._CHUNK_CELLS", 100)
    with h5py.File(tmp_path / "r.h5", "w", userblock_size=512) as file:
        file["design/table"] = TABLE.to_records(index=False)
        file["design/mesh"] = ["fine", "coarse"] * 17 + ["fine"]
        file["upper/cp"] = CURVES
        file["lower/cp"] = -CURVES
        file["lower/cp"].attrs["units"] = np.bytes_("Pa")
    runs = open_ensemble(tmp_path / "r.h5")
    assert_table(runs)
    assert runs.mesh.values[1] == "coarse"
    assert runs.lower_cp.units == "Pa"
    assert len(runs.lower_cp.chunks[0]) > 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(runs)).lower_cp, -CURVES)


def test_hdf5_in_a_compression_that_netcdf_lacks(tmp_path):
    with h5py.File(tmp_path / "r.h5", "w") as file:
        for name, values in TABLE.items():
            file.create_dataset(name, data=values, compression="lzf")
    assert_table(open_ensemble(tmp_path / "r.h5"))


def test_hdf5_with_a_group_for_each_run(tmp_path):
    with h5py.File(tmp_path / "r.h5", "w") as file:
        for i, mach, lift, steps in TABLE.itertuples():
            group = file.create_group(f"case{i + 1}")
            group.attrs["mach"] = mach
            group.update(lift=lift, steps=steps, cp=CURVES[i])
    runs = open_ensemble(tmp_path / "r.h5")
    assert_table(runs)
    np.testing.assert_array_equal(runs.cp.sel(run=10), CURVES[9])
    with h5py.File(tmp_path / "r.h5", "a") as file:
        del file["case7/lift"]
    with pytest.raises(DataError, match="case7"):
        open_ensemble(tmp_path / "r.h5")


@pytest.mark.parametrize("stated", ["A1:B9", "A1", "A1:XFD1048576"])
def test_a_workbooks_stated_size_is_ignored(tmp_path, stated):
    TABLE.round(9).to_excel(tmp_path / "a.xlsx", index=False)
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(
                name, re.sub(rb'(?<=dimension ref=")[^"]*', stated.encode(), old.read(name))
            )
    np.testing.assert_allclose(open_ensemble(tmp_path / "b.xlsx").to_dataframe(), TABLE, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"row_group_size": 4}, {"partition_cols": ["mesh"]}])
def test_parquet_stays_on_disk(tmp_path, options, no_compute, monkeypatch):
    monkeypatch.setattr("distgp.io.files.parquet._BATCH_ROWS", 10)
    table = TABLE.assign(mesh=["a"] * 20 + ["b"] * 15, tries=pd.array([None, *range(34)], "Int32"))
    table.set_axis(pd.Index(range(100, 135), name="case")).to_parquet(
        tmp_path / "t.parquet", **options
    )
    with no_compute():
        runs = open_ensemble(tmp_path / "t.parquet")
    assert all(runs[name].chunks for name in [*TABLE, "tries"])
    assert_table(runs)
    assert runs.steps.dtype == np.int64
    assert runs.mesh.values.tolist() == table.mesh.tolist()
    np.testing.assert_array_equal(runs.tries, [np.nan, *range(34)])
    np.testing.assert_array_equal(runs.case, range(100, 135))


def test_a_wide_parquet_file_has_a_small_graph(tmp_path):
    table = pd.DataFrame(RNG.random((60, 100))).add_prefix("c")
    table.to_parquet(tmp_path / "t.parquet", row_group_size=2)
    runs = open_ensemble(tmp_path / "t.parquet")
    assert len(runs.__dask_graph__()) < 200
    np.testing.assert_array_equal(runs.compute().to_dataframe(), table)


def test_parquet_that_changes_after_it_was_opened(tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    runs = open_ensemble(tmp_path / "t.parquet")
    TABLE[:20].to_parquet(tmp_path / "t.parquet")
    with pytest.raises(DataError, match="changed after it was opened"):
        runs.load()


@pytest.fixture
def signed_url(tmp_path):
    """Like a presigned URL, it answers only GET, and only with its query."""
    query = "?X-Amz-Expires=60&X-Amz-Signature=5ec2e7"

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if not self.path.endswith(query):
                return self.send_error(403)
            content = (tmp_path / self.path[1 : -len(query)]).read_bytes()
            wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            part = content[int(wanted[1]) : int(wanted[2]) + 1] if wanted else content
            self.send_response(206 if wanted else 200)
            self.send_header("Content-Length", str(len(part)))
            self.end_headers()
            self.wfile.write(part)

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield lambda name: f"http://127.0.0.1:{server.server_port}/{name}{query}"
        server.shutdown()


@pytest.mark.parametrize("name", ["t.csv.gz", "t.parquet", "t.nc"])
def test_a_presigned_url_is_no_glob(tmp_path, signed_url, name):
    TABLE.to_csv(tmp_path / "t.csv.gz")
    TABLE.to_parquet(tmp_path / "t.parquet")
    TABLE.to_xarray().to_netcdf(tmp_path / "t.nc")
    runs = open_ensemble(signed_url(name))
    assert_table(runs)
    assert "5ec2e7" not in runs.encoding["source"]
    (entry,) = list_files(Location.of(signed_url(name)))
    assert entry.size == (tmp_path / name).stat().st_size
    with pytest.raises(DataError) as refusal:
        open_ensemble(signed_url(name) + "0")
    assert "5ec2e7" not in str(refusal.value)


class Marker:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


@pytest.mark.parametrize("key", ["compressor", "filters"])
def test_a_zarr_source_is_never_unpickled(tmp_path, key):
    store = tmp_path / "r.zarr"
    xr.Dataset(coords={"run": [1.0, 2]}).to_zarr(store, zarr_format=2, consolidated=False)
    metadata = json.loads((store / "run/.zarray").read_text()) | {"compressor": None}
    metadata[key] = [{"id": "pickle"}] if key == "filters" else {"id": "pickle"}
    (store / "run/.zarray").write_text(json.dumps(metadata))
    (store / "run/0").write_bytes(pickle.dumps(Marker(tmp_path / "ran")))
    with pytest.raises(DataError, match="'run' uses the codec 'pickle'"):
        open_ensemble(store)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "codec",
    [{"name": "numcodecs.pickle"}, {"name": "numcodecs.zlib", "configuration": {"id": "pickle"}}],
)
def test_an_unknown_codec_within_a_shard(tmp_path, codec):
    zarr.open_group(tmp_path).create_array("y", shape=(8,), chunks=(2,), shards=(4,), dtype="f8")
    metadata = json.loads((tmp_path / "y/zarr.json").read_text())
    metadata["codecs"][0]["configuration"]["codecs"].append(codec)
    (tmp_path / "y/zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(DataError, match="'y' uses the codec.*pickle"):
        open_ensemble(tmp_path)
