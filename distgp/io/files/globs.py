"""A glob of NetCDF files, one a run. Only one file is open at a time in each process."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from fsspec import AbstractFileSystem
from numpy.typing import DTypeLike, NDArray

from distgp.blocks.tasks import run, task
from distgp.errors import DataError, listing, warn
from distgp.io.files.missing import masked
from distgp.io.files.netcdf import HDF5_LOCK, check_shapes, minimum_file_size
from distgp.io.files.options import File, number_markers, remedy
from distgp.io.location import Location

_BATCH = 50
_READ_ERRORS = (OSError, ValueError, RuntimeError, KeyError)


class _FileSummary(NamedTuple):
    fault: str
    """The reason why the file cannot be read, if there is one."""
    grid: dict[str, str]
    numbers: dict[str, float]
    labels: dict[str, float]


@contextmanager
def _opened(fs: AbstractFileSystem, path: str, dim: str, **options: Any) -> Iterator[xr.Dataset]:
    target = path if "file" in fs.protocol else memoryview(fs.cat_file(path))
    options |= {"decode_timedelta": False, "decode_coords": "all", "create_default_indexes": False}
    with HDF5_LOCK, xr.open_dataset(target, engine="netcdf4", **options) as data:
        yield data.isel({dim: 0}) if data.sizes.get(dim) == 1 else data


def _number(value: Any) -> float | None:
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        return None


def _scan(path: str, fs: AbstractFileSystem, dim: str, file: File) -> _FileSummary:
    try:
        with _opened(fs, path, dim, decode_times=False) as data:
            size = os.path.getsize(path) if "file" in fs.protocol else fs.size(path)
            if size < minimum_file_size(data):
                raise OSError("it is cut short")
            check_shapes(data, size, "it")
            if dim in data.dims:
                raise ValueError(
                    f"it holds {data.sizes[dim]:,} runs, and a glob takes one from each NetCDF "
                    "file; keep batches as tables, or append them to one Zarr store"
                )
            numeric = {str(n): v for n, v in data.variables.items() if v.dtype.kind in "biuf"}
            grid = {
                n: f"{dict(v.sizes)} in {v.attrs.get('units')}"
                for n, v in numeric.items()
                if n in data.data_vars or v.ndim
            }
            for name in (name for name in data.coords if name in grid):
                values = np.asarray(data.variables[name], np.float32)
                grid[str(name)] += hashlib.sha1(values.tobytes()).hexdigest()
            scalars = {
                name: float(masked(v, number_markers(file, name)).values)
                for name, v in numeric.items()
                if not v.ndim
            }
            attrs = {str(k): _number(v) for k, v in data.attrs.items() if k not in data.variables}
            labels = {key: number for key, number in attrs.items() if number is not None}
            labels |= {name: scalars.pop(name) for name in list(scalars) if name in data.coords}
            return _FileSummary("", grid, scalars, labels)
    except _READ_ERRORS as error:
        return _FileSummary(getattr(error, "strerror", None) or str(error), {}, {}, {})


def _scan_batch(
    paths: list[str], fs: AbstractFileSystem, dim: str, file: File
) -> list[_FileSummary]:
    return [_scan(path, fs, dim, file) for path in paths]


def _read_batch(
    paths: list[str | None],
    fs: Any,
    dim: str,
    name: str,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    markers: list[float],
) -> NDArray[Any]:
    values = np.full((len(paths), *shape), np.nan, dtype)
    for i, path in enumerate(paths):
        try:
            if path:
                with _opened(fs, path, dim, decode_times=False) as data:
                    values[i] = masked(data.variables[name].load(), markers).values
        except _READ_ERRORS as error:
            raise DataError(
                f"Cannot read {name!r} from {path}: {error}. Mend or remove the file."
            ) from None
    return values


def _run_labels(paths: list[str], pattern: str) -> NDArray[Any]:
    """Label the runs by what the wildcards matched, with the digits beside them.

    The labels are numbers if all of them can be.
    """
    before, *_, after = re.split(r"[*?]|\[[^]]*\]", pattern)
    start = len(before.rstrip("0123456789"))
    stop = len(after.lstrip("0123456789"))
    labels = [path[start : len(path) - stop] for path in paths]
    digits = [re.fullmatch(r"\D*(\d{1,18})\D*", label) for label in labels]
    numbers = [int(match[1]) for match in digits if match]
    return np.array(numbers) if len(set(numbers)) == len(paths) else np.array(labels, object)


def _faults(scans: list[_FileSummary]) -> list[str]:
    """The reason why each file cannot be used, or "".

    A file must have the grid that most files have.
    """
    grids = Counter(tuple(scan.grid.items()) for scan in scans if not scan.fault)
    usual = dict(grids.most_common(1)[0][0]) if grids else {}
    faults = []
    for scan in scans:
        names = [name for name in usual | scan.grid if usual.get(name) != scan.grid.get(name)]
        mismatch = f"its {listing(names)} differs from the other files' in shape, units or grid"
        faults.append(scan.fault or (mismatch if names else ""))
    return faults


def _short_names(where: Location, paths: list[str]) -> list[str]:
    """The paths from the folder that holds the first wildcard."""
    root = os.path.dirname(re.split(r"[*?\[]", where.path)[0])
    return [path[len(root) + 1 :] for path in paths]


def describe_faults(where: Location, paths: list[str], faults: list[str]) -> str:
    """A sentence that names the files with a fault. ``faults`` has "" for each of the others."""
    pairs = zip(_short_names(where, paths), faults, strict=True)
    bad = [f"{name} ({fault})" for name, fault in pairs if fault]
    named = "; ".join(bad[:6]) + " and more" * (len(bad) > 6)
    return f"{len(bad):,} of the {len(paths):,} files of {where} cannot be used: {named}."


def open_glob(where: Location, file: File, paths: list[str], dim: str) -> xr.Dataset:
    """Open the files of a glob as one Dataset.

    Numbers among the files' attributes become coordinates along the runs.
    """
    if not paths:
        raise DataError(f"No file matches {where}.")
    batches = [paths[i : i + _BATCH] for i in range(0, len(paths), _BATCH)]
    scanned = run(_scan_batch, batches, where.fs, dim, file, name="Opening files")
    scans = [scan for batch in scanned for scan in batch]
    faults = _faults(scans)
    if any(faults):
        what = describe_faults(where, paths, faults)
        if file.unreadable == "refuse" or all(faults):
            raise DataError(
                f"{what} Mend or remove them, or treat them as failed runs. "
                f"{remedy('unreadable', repr('skip'))}"
            )
        warn(f"{what} They count as failed runs.")
    usable = [None if fault else path for path, fault in zip(paths, faults, strict=True)]
    first = next(filter(None, usable))
    try:
        template = _template(where, first, dim, decode_times=True)
    except ValueError:  # Times that have no calendar stay numbers.
        template = _template(where, first, dim, decode_times=False)
    variables: dict[Any, Any] = {}
    for name, variable in template.data_vars.items():
        if variable.ndim:
            dtype = np.result_type(variable.dtype, np.float32)
            step = min(max(4_000_000 // max(variable.size, 1), 1), 4 * _BATCH)
            markers = number_markers(file, name)
            pieces = []
            for start in range(0, len(usable), step):
                batch = usable[start : start + step]
                read = task(_read_batch, batch, where.fs, dim, name, variable.shape, dtype, markers)
                pieces.append(da.from_delayed(read, (len(batch), *variable.shape), dtype))
            variables[name] = (dim, *variable.dims), da.concatenate(pieces), variable.attrs
        else:
            pairs = zip(scans, faults, strict=True)
            values = [np.nan if fault else scan.numbers[str(name)] for scan, fault in pairs]
            variables[name] = dim, values, variable.attrs
    keys = dict.fromkeys(key for scan in scans for key in scan.labels)
    coords: dict[Any, Any] = {k: (dim, [s.labels.get(k, np.nan) for s in scans]) for k in keys}
    coords |= {name: c.variable for name, c in template.coords.items() if c.ndim}
    names = np.array(_short_names(where, paths), object)
    coords |= {dim: _run_labels(paths, where.path), "file": (dim, names)}
    return xr.Dataset(variables, coords)


def _template(where: Location, path: str, dim: str, decode_times: bool) -> xr.Dataset:
    with _opened(where.fs, path, dim, decode_times=decode_times) as data:
        data = data.drop_vars([n for n, v in data.data_vars.items() if v.dtype.kind not in "biuf"])
        for coordinate in data.coords.values():
            coordinate.variable.load()
        return data
