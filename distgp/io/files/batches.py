"""A glob of tables, each a batch of runs. Their rows are stacked in the order of the files."""

from collections import Counter

import xarray as xr

from distgp.errors import DataError, listing, redact, warn
from distgp.io.datasets import Source, table_source
from distgp.io.files.formats import read_file
from distgp.io.files.globs import describe_faults
from distgp.io.files.options import File, remedy
from distgp.io.location import Location

Columns = frozenset[tuple[str, str]]
"""The name and the units of each column."""


def _columns(table: xr.Dataset) -> Columns:
    return frozenset((str(name), v.attrs.get("units", "")) for name, v in table.data_vars.items())


def _read_tables(
    where: Location, file: File, paths: list[str], run_dim: str | None
) -> tuple[list[xr.Dataset], dict[str, str]]:
    """The tables with the columns that most have, and by path why each other one cannot be used."""
    tables = {}
    faults = {}
    for path in paths:
        try:
            tables[path] = read_file(Location(where.fs, path, redact(path)), file, run_dim).data
        except DataError as error:
            faults[path] = str(error).rstrip(".")
    counts = Counter(map(_columns, tables.values()))
    usual = max(counts, key=counts.__getitem__, default=frozenset())
    for path, table in tables.items():
        if odd := sorted({name for name, _ in _columns(table) ^ usual}):
            faults[path] = (
                f"it differs from the other files in the columns or units of {listing(odd)}"
            )
    return [table for path, table in tables.items() if path not in faults], faults


def _stacked(tables: list[xr.Dataset]) -> xr.Dataset:
    # The columns of a table with no rows have no type, and would turn numbers into objects.
    tables = [table for table in tables if all(table.sizes.values())] or tables[:1]
    first = tables[0]
    dim = next(iter(first.dims))
    variables = {}
    for name, column in first.variables.items():
        # Row labels that only some files have identify nothing.
        if all(name in table.variables for table in tables):
            parts = [xr.Variable(dim, table.variables[name].data) for table in tables]
            values = xr.Variable.concat(parts, dim).data
            variables[name] = xr.Variable(dim, values, column.attrs, column.encoding)
    return xr.Dataset(variables)


def open_batches(where: Location, file: File, paths: list[str], run_dim: str | None) -> Source:
    tables, faults = _read_tables(where, file, paths, run_dim)
    if faults:
        what = describe_faults(where, paths, [faults.get(path, "") for path in paths])
        if file.unreadable == "refuse" or not tables:
            raise DataError(
                f"{what} Mend or remove them, or leave them out. "
                f"{remedy('unreadable', repr('skip'))}"
            )
        warn(f"{what} Their runs are left out.")
    return table_source(_stacked(tables), str(where))
