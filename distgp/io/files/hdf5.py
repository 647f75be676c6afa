"""HDF5 files. Those that the NetCDF library reads in full, such as NetCDF-4, are left to it."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from distgp.blocks.chunks import box_shape
from distgp.errors import DataError
from distgp.io.datasets import Source
from distgp.io.files.limits import check_memory, check_shape
from distgp.io.files.missing import RANGE_ATTRS
from distgp.io.files.named_arrays import from_named_arrays
from distgp.io.files.netcdf import read_netcdf
from distgp.io.files.options import File
from distgp.io.location import Location

_ATTRS = (
    "units",
    "long_name",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    *RANGE_ATTRS,
)
_CHUNK_CELLS = 4_000_000


@contextlib.contextmanager
def _opened(where: Location) -> Iterator[Any]:
    import h5py

    with where.fs.open(where.path, "rb") as stream, h5py.File(stream, "r") as root:
        yield root


@dataclass(frozen=True)
class _StoredArray:
    """An HDF5 array that opens its file for each read, so that it can be sent to a worker."""

    where: Location
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int

    def __getitem__(self, box: Any) -> Any:
        with _opened(self.where) as root:
            return root[self.path][box]


def _datasets(root: Any, scalars: bool = False) -> dict[str, Any]:
    """The file's datasets, by path. Links to other files are not followed."""
    import h5py

    members: dict[str, Any] = {}
    root.visititems(members.__setitem__)
    datasets = {path: v for path, v in members.items() if isinstance(v, h5py.Dataset)}
    return {path: v for path, v in datasets.items() if v.shape or (scalars and v.shape == ())}


def has_virtual_datasets(where: Location) -> bool:
    """Whether a local file is HDF5, and takes values from other files."""
    import h5py

    if not h5py.is_hdf5(where.path):
        return False
    with _opened(where) as root:
        return any(dataset.is_virtual for dataset in _datasets(root).values())


def _loaded(dataset: Any) -> Any:
    import h5py

    text = h5py.check_string_dtype(dataset.dtype)
    return dataset.asstr("utf-8", "replace")[()] if text else dataset[()]


def _values(dataset: Any, where: Location) -> Any:
    if dataset.dtype.kind in "biuf" and dataset.size > _CHUNK_CELLS:
        stored = _StoredArray(where, dataset.name, dataset.shape, dataset.dtype, dataset.ndim)
        meta = np.empty((0,) * dataset.ndim, dataset.dtype)
        return da.from_array(stored, box_shape(dataset.shape, _CHUNK_CELLS), name=False, meta=meta)
    return _loaded(dataset)


def _attrs(dataset: Any) -> dict[str, Any]:
    values = {key: dataset.attrs[key] for key in _ATTRS if key in dataset.attrs}
    return {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in values.items()}


def _is_flat(datasets: dict[str, Any]) -> bool:
    """Whether all datasets are numbers in NetCDF's types and compression, outside any group."""
    return all(
        "/" not in path
        and dataset.dtype.kind in "iuf"
        and dataset.dtype != np.float16
        and dataset.compression in (None, "gzip")
        and dataset.scaleoffset is None
        for path, dataset in datasets.items()
    )


def read_hdf5(where: Location, file: File, run_dim: str | None) -> Source:
    """Read an HDF5 file.

    A dataset keeps its own name, or its path with underscores if that name is used twice.
    """
    with _opened(where) as root:
        datasets = _datasets(root)
        size = where.fs.size(where.path)
        for path, v in datasets.items():
            if not (v.is_virtual or "/" in path or _is_bare_dimension(v)):
                check_shape(path, v.shape, v.chunks, v.dtype.itemsize, size, where)
        grouped = any("/" in path for path in datasets)
        scales = [v.is_scale for path, v in datasets.items() if "/" not in path]
        is_netcdf = "_NCProperties" in root.attrs or (any(scales) and not (all(scales) and grouped))
        # NetCDF names the dimensions of such a file, and emulators were saved with those names.
        flat = datasets and _is_flat(datasets) and not file.columns
        flat = flat and (run_dim is None or run_dim.startswith("phony_dim"))
    if is_netcdf:
        return read_netcdf(where, file, run_dim)
    if flat:
        with contextlib.suppress(OSError):  # The NetCDF library does not know every HDF5 layout.
            return read_netcdf(where, file, run_dim)
    return _read_plain(where, file, run_dim)


def _is_bare_dimension(dataset: Any) -> bool:
    """Whether a dataset only stands for a dimension.

    NetCDF-4 keeps a dimension that has no coordinate as a dataset that is never written.
    """
    name = dataset.attrs.get("NAME") if dataset.is_scale else None
    return isinstance(name, bytes) and name.startswith(b"This is a netCDF dimension but not")


def _run_groups(root: Any) -> dict[int, Any]:
    """The groups by number, if the file holds only groups named like ``run_1`` and ``run_2``."""
    import h5py

    local = all(isinstance(root.get(name, getlink=True), h5py.HardLink) for name in root)
    names = [re.fullmatch(r"(\D*)(\d{1,18})", name) for name in root]
    if not local or len(names) < 2 or len({name and name[1] for name in names}) > 1:
        return {}
    groups = {int(name[2]): root[name[0]] for name in names if name}
    whole = len(groups) == len(names) and all(isinstance(g, h5py.Group) for g in groups.values())
    return dict(sorted(groups.items())) if whole else {}


def _read_run_groups(
    groups: dict[int, Any], where: Location, file: File, run_dim: str | None
) -> Source:
    """Stack the runs' datasets, and the numbers among their attributes."""
    runs: list[dict[str, Any]] = []
    attrs = {}
    loaded = 0
    for group in groups.values():
        run: dict[str, Any] = {
            k: v for k, v in group.attrs.items() if isinstance(v, np.integer | np.floating)
        }
        for path, dataset in _datasets(group, scalars=True).items():
            loaded += dataset.nbytes
            check_memory(2 * loaded, where)
            run[path.replace("/", "_")] = np.asarray(_loaded(dataset))
            attrs[path.replace("/", "_")] = _attrs(dataset)
        if runs and {k: v.shape for k, v in run.items()} != {
            k: v.shape for k, v in runs[0].items()
        }:
            raise DataError(
                f"In {where}, the group {group.name!r} differs from the first in the names or "
                "shapes of its arrays. Mend or remove it."
            )
        runs.append(run)
    arrays = {name: np.stack([run[name] for run in runs]) for name in runs[0]}
    source = from_named_arrays(arrays, attrs, where, file, run_dim)
    return source._replace(data=source.data.assign_coords({source.rows: list(groups)}))


def _read_plain(where: Location, file: File, run_dim: str | None) -> Source:
    arrays = {}
    attrs = {}
    with _opened(where) as root:
        if groups := _run_groups(root):
            return _read_run_groups(groups, where, file, run_dim)
        datasets = {p: v for p, v in _datasets(root).items() if not _is_bare_dimension(v)}
        size = where.fs.size(where.path)
        uses = Counter(path.rsplit("/", 1)[-1] for path in datasets)
        loaded = 0
        for path, v in datasets.items():
            if not v.is_virtual:
                check_shape(path, v.shape, v.chunks, v.dtype.itemsize, size, where)
            loaded += 0 if v.dtype.kind in "biuf" and v.size > _CHUNK_CELLS else v.nbytes
            check_memory(loaded, where)
            name = path.rsplit("/", 1)[-1]
            name = name if uses[name] == 1 else path.replace("/", "_")
            name = path if name in arrays else name
            arrays[name] = _values(v, where)
            attrs[name] = _attrs(v)
    return from_named_arrays(arrays, attrs, where, file, run_dim)
