"""A glob of NetCDF files, one a run. Only one file is open at a time in each process."""

from __future__ import annotations

import hashlib
import os
import re
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from distgp.blocks.tasks import run, task
from distgp.errors import DataError, listing, warn
from distgp.io.files.options import File, remedy
from distgp.io.location import Location

_HDF5 = threading.Lock()  # The library beneath is not safe for threads.
_BATCH = 50


class _Scan(NamedTuple):
    fault: str
    """Why the file cannot be read, if so."""
    grid: dict[str, str]
    numbers: dict[str, float]
    labels: dict[str, float]


@contextmanager
def _opened(fs: Any, path: str, dim: str, **options: Any) -> Iterator[xr.Dataset]:
    target = path if "file" in fs.protocol else memoryview(fs.cat_file(path))
    options |= {"decode_timedelta": False, "decode_coords": "all", "create_default_indexes": False}
    with _HDF5, xr.open_dataset(target, engine="netcdf4", **options) as data:
        yield data.isel({dim: 0}) if data.sizes.get(dim) == 1 else data


def _number(value: Any) -> float | None:
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        return None


def _scan(path: str, fs: Any, dim: str) -> _Scan:
    try:
        with _opened(fs, path, dim, decode_times=False) as data:
            if "file" in fs.protocol and os.path.getsize(path) < _least_size(data):
                raise OSError("it is cut short")
            numeric = {str(n): v for n, v in data.variables.items() if v.dtype.kind in "biuf"}
            grid = {
                n: f"{dict(v.sizes)} in {v.attrs.get('units')}"
                for n, v in numeric.items()
                if n in data.data_vars or v.ndim
            }
            for name in (name for name in data.coords if name in grid):
                grid[str(name)] += hashlib.sha1(
                    np.asarray(data.variables[name], np.float32).tobytes()
                ).hexdigest()
            single = {name: float(v.values) for name, v in numeric.items() if not v.ndim}
            labels = {
                str(k): own
                for k, v in data.attrs.items()
                if (own := _number(v)) is not None and k not in data.variables
            }
            labels |= {name: single.pop(name) for name in list(single) if name in data.coords}
            return _Scan("", grid, single, labels)
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        return _Scan(getattr(error, "strerror", None) or str(error), {}, {}, {})


def _least_size(data: xr.Dataset) -> int:
    """NetCDF-3 reads a file that was cut short as zeros. It has no chunks, and no compression."""
    classic = [v for v in data.variables.values() if "contiguous" not in v.encoding]
    return sum(
        v.size * np.dtype(v.encoding.get("dtype", "u1")).itemsize
        for v in classic
        if v.dtype.kind in "biuf"
    ) + 32 * bool(classic)


def _scan_batch(paths: list[str], fs: Any, dim: str) -> list[_Scan]:
    return [_scan(path, fs, dim) for path in paths]


def _read_batch(
    paths: list[str | None], fs: Any, dim: str, name: str, shape: tuple[int, ...], dtype: Any
) -> Any:
    values = np.full((len(paths), *shape), np.nan, dtype)
    for i, path in enumerate(paths):
        try:
            if path:
                with _opened(fs, path, dim, decode_times=False) as data:
                    values[i] = data.variables[name].values
        except (OSError, ValueError, RuntimeError, KeyError) as error:
            raise DataError(
                f"Cannot read {name!r} from {path}: {error}. Mend or remove the file."
            ) from None
    return values


def _run_labels(paths: list[str], pattern: str) -> Any:
    """What the wildcards matched, with the digits beside them; as numbers if they all are."""
    before, *_, after = re.split(r"[*?]|\[[^]]*\]", pattern)
    start = len(before.rstrip("0123456789"))
    stop = len(after.lstrip("0123456789"))
    labels = [path[start : len(path) - stop] for path in paths]
    digits = [re.fullmatch(r"\D*(\d{1,18})\D*", label) for label in labels]
    numbers = [int(match[1]) for match in digits if match]
    return np.array(numbers) if len(set(numbers)) == len(paths) else np.array(labels, object)


def _faults(scans: list[_Scan]) -> list[str]:
    """The grid is that of most files."""
    grids = Counter(tuple(scan.grid.items()) for scan in scans if not scan.fault)
    usual = dict(grids.most_common(1)[0][0]) if grids else {}
    differing = (
        [n for n in {**usual, **scan.grid} if usual.get(n) != scan.grid.get(n)] for scan in scans
    )
    return [
        scan.fault
        or (
            f"its {listing(names)} differs from the other files' in shape, units or grid"
            if names
            else ""
        )
        for scan, names in zip(scans, differing, strict=True)
    ]


def open_glob(where: Location, file: File, paths: list[str], dim: str) -> xr.Dataset:
    """Numbers among the files' attributes become coordinates along the runs."""
    if not paths:
        raise DataError(f"No file matches {where}.")
    batches = [paths[i : i + _BATCH] for i in range(0, len(paths), _BATCH)]
    scans = [
        scan
        for own in run(_scan_batch, batches, where.fs, dim, name="Opening files")
        for scan in own
    ]
    root = os.path.dirname(re.split(r"[*?\[]", where.path)[0])
    names = [path[len(root) + 1 :] for path in paths]
    faults = _faults(scans)
    if bad := [f"{name} ({fault})" for name, fault in zip(names, faults, strict=True) if fault]:
        named = "; ".join(bad[:6]) + " and more" * (len(bad) > 6)
        what = f"{len(bad):,} of the {len(paths):,} files of {where} cannot be used: {named}."
        if file.unreadable == "refuse" or len(bad) == len(paths):
            raise DataError(
                f"{what} Mend or remove them, or treat them as failed runs. "
                f"{remedy('unreadable', repr('skip'))}"
            )
        warn(f"{what} They count as failed runs.")
    usable = [None if fault else path for path, fault in zip(paths, faults, strict=True)]
    first = next(filter(None, usable))
    try:
        template = _template(where, first, dim, True)
    except ValueError:  # Times that have no calendar stay numbers.
        template = _template(where, first, dim, False)
    variables: dict[Any, Any] = {}
    for name, variable in template.data_vars.items():
        if variable.ndim:
            dtype = np.result_type(variable.dtype, np.float32)
            step = min(max(4_000_000 // max(variable.size, 1), 1), 4 * _BATCH)
            pieces = [
                da.from_delayed(
                    task(_read_batch, own, where.fs, dim, name, variable.shape, dtype),
                    (len(own), *variable.shape),
                    dtype,
                )
                for own in (usable[i : i + step] for i in range(0, len(usable), step))
            ]
            variables[name] = (dim, *variable.dims), da.concatenate(pieces), variable.attrs
        else:
            values = [
                np.nan if fault else scan.numbers[str(name)]
                for scan, fault in zip(scans, faults, strict=True)
            ]
            variables[name] = dim, values, variable.attrs
    keys = dict.fromkeys(key for scan in scans for key in scan.labels)
    coords: dict[Any, Any] = {
        key: (dim, [scan.labels.get(key, np.nan) for scan in scans]) for key in keys
    }
    coords |= {name: c.variable for name, c in template.coords.items() if c.ndim}
    coords |= {dim: _run_labels(paths, where.path), "file": (dim, np.array(names, object))}
    return xr.Dataset(variables, coords)


def _template(where: Location, path: str, dim: str, decode_times: bool) -> xr.Dataset:
    with _opened(where.fs, path, dim, decode_times=decode_times) as data:
        data = data.drop_vars([n for n, v in data.data_vars.items() if v.dtype.kind not in "biuf"])
        for coordinate in data.coords.values():
            coordinate.variable.load()
        return data
