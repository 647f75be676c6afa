"""Small files that ask for all of the memory."""

import gzip
import sys

import h5py
import netCDF4
import numpy as np
import openpyxl
import pytest
import xarray as xr
import zarr
from examples import python

from distgp import open_ensemble
from distgp.errors import DataError

CAPPED = """
import resource, sys
import distgp
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
for path in sys.argv[1:]:
    try:
        distgp.open_ensemble(path)
    except distgp.DistGPError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_each_is_refused_under_a_cap_on_memory(tmp_path):
    rows = gzip.compress(b"0.25,0.5\n" * 2_000_000)
    (tmp_path / "long.csv.gz").write_bytes(gzip.compress(b"a,b\n") + rows * 200)
    (tmp_path / "line.csv.gz").write_bytes(gzip.compress(b"7" * 20_000_000) * 200)
    (tmp_path / "wide.csv.gz").write_bytes(gzip.compress(b"1," * 5_000_000))
    book = openpyxl.Workbook()
    book.active.append(["a", "b"])
    book.active["XFD900000"] = 1
    book.save(tmp_path / "sparse.xlsx")
    for name, chunk in ("many.zarr", 5), ("one.zarr", 10**13):
        zarr.open_group(tmp_path / name).create_array(
            "y", shape=(10**13,), chunks=(chunk,), dtype="f8", dimension_names=["run"]
        )
    with netCDF4.Dataset(tmp_path / "vast.nc", "w") as file:
        file.createDimension("run", 3 * 10**9)
        file.createVariable("y", "f8", "run", chunksizes=[8])
    with h5py.File(tmp_path / "vast.h5", "w") as file:
        file.create_dataset("out/y", (10**7, 10**7), "f8", chunks=(4, 4))
    causes = {
        "long.csv.gz": "needs over",
        "line.csv.gz": "needs over",
        "wide.csv.gz": "columns, the limit",
        "sparse.xlsx": "empty cells between its values, holds over 2 GB",
        **dict.fromkeys(["many.zarr", "one.zarr", "vast.nc", "vast.h5", "vast*.nc"], "the shape"),
    }
    said = python("-c", CAPPED, *(str(tmp_path / name) for name in causes)).stdout.splitlines()
    for (name, cause), message in zip(causes.items(), said, strict=True):
        assert name in message
        assert cause in message


def test_netcdf_3_that_was_cut_short(tmp_path):
    path = tmp_path / "r.nc"
    xr.Dataset({"y": ("run", np.ones(500))}).to_netcdf(path, format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(DataError, match="cut short"):
        open_ensemble(path)
