"""Which reader opens which file. To add a format, write its reader and enter it in `READERS`."""

import os
from collections.abc import Callable

from distgp.errors import DataError, DistGPError, redact, suggestion
from distgp.io.datasets import Source
from distgp.io.files.npy import read_npy
from distgp.io.files.options import File
from distgp.io.files.parquet import read_parquet
from distgp.io.files.tables import read_text, read_workbook
from distgp.io.files.zarr_netcdf import read_zarr_or_netcdf
from distgp.io.location import Location

Reader = Callable[[Location, File, str | None], Source]
"""Takes the path, the user's options, and the name of the run dimension if one was given."""

_TEXT = (".csv", ".tsv", ".txt", ".dat")
_COMPRESSIONS = ("", ".gz", ".bz2", ".xz")

READERS: dict[str, Reader] = {
    **{text + compression: read_text for text in _TEXT for compression in _COMPRESSIONS},
    ".xlsx": read_workbook,
    ".xlsm": read_workbook,
    ".npy": read_npy,
    ".parquet": read_parquet,
    ".pq": read_parquet,
    "": read_zarr_or_netcdf,  # .zarr, .nc, and any suffix that is not listed.
}


def read_file(where: Location, file: File, run_dim: str | None) -> Source:
    """Open a path with the reader of its longest matching suffix."""
    suffix = max(filter(where.name.lower().endswith, READERS), key=len)
    try:
        if not where.exists():
            folder = os.path.dirname(where.path)
            siblings = os.listdir(folder) if where.local and os.path.isdir(folder) else []
            raise DataError(f"{where} does not exist.{suggestion(where.name, siblings)}")
        return READERS[suffix](where, file, run_dim)
    except DistGPError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError) as error:
        raise DataError(
            f"Cannot read {where}: {redact(error)}. distgp reads Zarr, NetCDF, Parquet, .npy, "
            ".xlsx, and text tables named .csv, .tsv, .txt or .dat."
        ) from None
