"""Which reader opens which file. To add a format, write its reader and enter it in `READERS`."""

import os
import re
import zipfile
import zlib
from collections.abc import Callable

from distgp.errors import DataError, DistGPError, reaching, redact, suggestion
from distgp.io.datasets import Source
from distgp.io.files.hdf5 import read_hdf5
from distgp.io.files.netcdf import read_classic, read_netcdf
from distgp.io.files.npy import read_npy, read_npz
from distgp.io.files.options import File
from distgp.io.files.parquet import read_parquet
from distgp.io.files.tables import read_text
from distgp.io.files.workbooks import read_workbook
from distgp.io.files.zarr_groups import read_zarr
from distgp.io.location import Location

Reader = Callable[[Location, File, str | None], Source]
"""A reader's type: it takes the path, the user's options, and any name of the run dimension."""

READERS: dict[str, Reader] = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_text),
    **dict.fromkeys((".xlsx", ".xlsm"), read_workbook),
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
    ".npy": read_npy,
    ".npz": read_npz,
}
"""The reader of each suffix.

Any other file is known by its first bytes, or else taken for a text table.
"""

_SIGNATURES: dict[bytes, Reader] = {
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), read_classic),
    b"PAR1": read_parquet,
    b"\x93NUMPY": read_npy,
}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)  # After a user block, such as MATLAB's.
_READ_ERRORS = (
    *(OSError, ValueError, LookupError, TypeError, EOFError, ArithmeticError, RuntimeError),
    *(SyntaxError, zipfile.BadZipFile, zlib.error),
)


def is_table(path: str) -> bool:
    """Whether the suffix is that of a format with one row a run."""
    suffix = os.path.splitext(re.sub(r"\.(gz|bz2|xz)$", "", path.lower()))[1]
    return READERS.get(suffix) in (read_text, read_workbook, read_parquet)


def _reader(where: Location) -> Reader:
    suffix = os.path.splitext(where.name.lower())[1]
    if suffix in READERS:
        return READERS[suffix]
    if where.fs.isdir(where.path):
        return read_zarr
    with where.fs.open(where.path, "rb") as stream:
        head = stream.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    if any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return read_hdf5
    default = read_netcdf if suffix in (".nc", ".nc4", ".h5", ".hdf5", ".hdf") else read_text
    return next((read for mark, read in _SIGNATURES.items() if head.startswith(mark)), default)


def read_file(where: Location, file: File, run_dim: str | None) -> Source:
    try:
        if not where.exists():
            folder = os.path.dirname(where.path)
            siblings = os.listdir(folder) if where.local and os.path.isdir(folder) else []
            raise DataError(f"{where} does not exist.{suggestion(where.name, siblings)}")
        with reaching(where):
            return _reader(where)(where, file, run_dim)
    except DistGPError:
        raise
    except MemoryError:
        raise DataError(
            f"{where} is too large to read within the memory limit. Convert it to Parquet or Zarr."
        ) from None
    except _READ_ERRORS as error:
        raise DataError(
            f"Cannot read {where}: {redact(error)}. distgp reads Zarr, NetCDF, HDF5, Parquet, "
            ".npy, .npz, .xlsx and text tables."
        ) from None
