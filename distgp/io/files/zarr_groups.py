"""Zarr groups. Zarr runs any codec that a store names, and reads an absent chunk as a value."""

import json
import math
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore, WrapperStore

from distgp.errors import DataError, listing, warn
from distgp.io.datasets import INDEX_LIMIT, USUAL_RUN_DIMS, Source
from distgp.io.files.lazy import open_lazily
from distgp.io.files.limits import check_shape
from distgp.io.files.options import File, number_markers, remedy
from distgp.io.location import Location
from distgp.types import Bools

_KNOWN_CODECS = frozenset(
    {"blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd"}
    | {"adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"}
    | {"astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"}
    | {"base64", "bytes", "categorize", "sharding_indexed", "transpose", "vlen-bytes", "vlen-utf8"}
)
"""The codecs that turn bytes into numbers or text, and do nothing else."""

_ABSENT = 2**64 - 1
"""The offset of a chunk that was never written, in a shard's index."""


def _codec_names(metadata: Any) -> Iterator[str]:
    """The codecs of an array in either format, with those inside its shards."""
    for key in "compressor", "filters", "codecs", "index_codecs":
        listed = metadata.get(key) or [] if isinstance(metadata, dict) else []
        for codec in listed if isinstance(listed, list) else [listed]:
            if isinstance(codec, dict):
                yield from (str(codec[field]) for field in ("id", "name") if field in codec)
                yield from _codec_names(codec.get("configuration"))
                yield from _codec_names({"codecs": _inner_id(codec)})
            else:
                yield str(codec)


def _inner_id(codec: dict[str, Any]) -> Any:
    """The id within a codec's configuration, if any.

    Format 3 passes a numcodecs configuration on whole, and an id in it picks the codec.
    """
    configuration = codec.get("configuration")
    return configuration.get("id") if isinstance(configuration, dict) else None


class _CheckedStore(WrapperStore):
    """A store that refuses unknown codecs before Zarr sees them, and a missing local folder."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        local = isinstance(self._store, LocalStore)
        if content is None and local and not os.path.isdir(self._store.root):
            raise DataError(
                f"{self._store.root} is gone, or a worker cannot see it. Keep it on a file system "
                "that the workers share, or at a URL."
            )
        array, _, name = key.rpartition("/")
        if content is not None and name in (".zarray", "zarr.json"):
            names = _codec_names(json.loads(content.to_bytes()))
            if unknown := [n for n in names if n.removeprefix("numcodecs.") not in _KNOWN_CODECS]:
                raise DataError(
                    f"The Zarr array {array!r} uses the codec {listing(unknown)}, which is not "
                    "known to be safe: a codec may execute code. Write it with a usual one such "
                    "as zstd; or, if you trust it, open it with xarray and pass the Dataset."
                )
        return content


def _chunk_files(where: Location, array: Any) -> dict[tuple[int, ...], str]:
    """The files of an array's chunks or shards, by their position in its grid."""
    grid = _grid(array.shape, array.shards or array.chunks)
    folder = (where / array.path).path
    folder = os.path.realpath(folder) if where.local else folder
    files: dict[tuple[int, ...], str] = {}
    for path in where.fs.find(folder):
        key = re.fullmatch(r"(?:c[./])?(\d+(?:[./]\d+)*)", path[len(folder) + 1 :])
        position = tuple(map(int, re.split("[./]", key[1]))) if key else ()
        if not grid and path[len(folder) + 1 :] in ("c", "0"):
            files[()] = path
        elif key and len(position) == len(grid) and all(np.less(position, grid)):
            files[position] = path
    return files


def absent_chunks(where: Location, array: Any) -> int:
    """The number of chunk files that are missing from one of the group's arrays."""
    where.fs.invalidate_cache()
    expected = math.prod(_grid(array.shape, array.shards or array.chunks))
    return expected - len(_chunk_files(where, array))


def _grid(shape: tuple[int, ...], chunks: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-(-size // max(chunk, 1)) for size, chunk in zip(shape, chunks, strict=True))


def _written_chunks(where: Location, array: Any, files: dict[tuple[int, ...], str]) -> Bools:
    """Whether each chunk of the array's grid was written."""
    written = np.zeros(_grid(array.shape, array.chunks), bool)
    inner = _grid(array.shards or array.chunks, array.chunks)
    for position, path in files.items():
        box = written[
            tuple(slice(i * n, (i + 1) * n) for i, n in zip(position, inner, strict=True))
        ]
        within = _shard_index(where, array, path, inner) if math.prod(inner) > 1 else None
        box[...] = True if within is None else within[tuple(map(slice, box.shape))]
    return written


def _shard_index(where: Location, array: Any, path: str, inner: tuple[int, ...]) -> Bools:
    """The mask of the chunks that a shard holds.

    Its index is an offset and a length for each, and a checksum.
    """
    options = array.metadata.to_dict()["codecs"][0]["configuration"]
    size = 16 * math.prod(inner)
    checksum = 4 * sum(codec["name"] == "crc32c" for codec in options["index_codecs"])
    if options["index_location"] == "start":
        index = where.fs.cat_file(path, 0, size)
    else:
        index = where.fs.cat_file(path, -size - checksum)[:size]
    return np.frombuffer(index, np.uint64)[::2].reshape(inner) != _ABSENT


def _name_runs(data: xr.Dataset, name: str, array: Any, absent: Bools, run_dim: str | None) -> str:
    """Say where the absent chunks lie along the dimension that is likeliest to count the runs."""
    dims = [str(dim) for dim in data.variables[name].dims]
    affected = [absent.any(tuple(set(range(len(dims))) - {axis})) for axis in range(len(dims))]
    axis = min(
        range(len(dims)),
        key=lambda i: (
            dims[i] != run_dim,
            dims[i].lower() not in USUAL_RUN_DIMS,
            affected[i].all(),
        ),
    )
    dim = dims[axis]
    edges = np.flatnonzero(np.diff(affected[axis], prepend=False, append=False))
    spans = np.minimum(edges * array.chunks[axis], array.shape[axis]).reshape(-1, 2) - [0, 1]
    labels = data.indexes.get(dim) if array.shape[axis] <= INDEX_LIMIT else None
    labels = labels if labels is not None and labels.is_unique else None
    ends = spans[:6] if labels is None else np.asarray(labels)[spans[:6]]
    named = ", ".join(str(a) if a == b else f"{a} to {b}" for a, b in ends)
    more = f" and {len(spans) - 6:,} more stretches" if len(spans) > 6 else ""
    return f"{dim!r} {named}{more} ({'positions, from 0' if labels is None else 'labels'})"


def _warn_of_fill_values(
    where: Location, file: File, data: xr.Dataset, arrays: dict[str, Any], run_dim: str | None
) -> None:
    """Warn where a fill value may hide or invent data.

    Zarr's default fill value, 0, masks real zeros in format 2 and invents zeros in format 3.
    """
    hidden = []
    unwritten: dict[str, list[str]] = {}
    for name, array in arrays.items():
        variable = data.variables.get(name)
        if variable is None or variable.dtype.kind not in "iuf" or not variable.ndim:
            continue
        mask = variable.encoding.get("_FillValue")
        fill = array.fill_value or 0
        masks = [
            mask,
            *np.ravel(variable.encoding.get("missing_value", [])),
            *number_markers(file, name),
        ]
        if mask == 0 and array.metadata.zarr_format == 2 and name not in data.coords:
            hidden += [name] * (0 not in number_markers(file, name))
        elif np.isfinite(fill) and fill not in masks:
            absent = ~_written_chunks(where, array, _chunk_files(where, array))
            # Zarr also omits a chunk of zeros, which is usual for an axis or a flag.
            usual = name in data.dims or (variable.dtype.kind != "f" and absent.all())
            if absent.any() and not usual:
                runs = _name_runs(data, name, array, absent, run_dim)
                unwritten.setdefault(runs, []).append(name)
    if hidden:
        warn(
            f"In {where}, the fill value of {listing(hidden)} is 0, so zeros count as missing. If "
            "they are real, pass xarray.open_zarr(path, mask_and_scale=False) instead."
        )
    for runs, names in unwritten.items():
        fill = arrays[names[0]].fill_value or 0
        warn(
            f"In {where}, chunks of {listing(names)} were never written, at {runs}. They read as "
            f"the fill value, {fill:g}, which is right only if the runs gave that value. If they "
            f"are unfinished: {remedy('missing', repr({names[0]: float(fill)}))}"
        )


def _check_shape(where: Location, name: str, array: Any) -> None:
    itemsize = array.dtype.itemsize
    check_shape(name, array.shape, array.chunks, itemsize, math.inf, where)
    if array.ndim and math.prod(array.shape) * itemsize > 1e9:
        stored = len(_chunk_files(where, array)) * math.prod(array.shards or array.chunks)
        check_shape(name, array.shape, array.chunks, itemsize, stored * itemsize, where)


def read_zarr(where: Location, file: File, run_dim: str | None) -> Source:
    if not any((where / marker).exists() for marker in ("zarr.json", ".zgroup")):
        raise DataError(f"{where} is a folder, but no Zarr group. Name a store or a file in it.")
    store = _CheckedStore(where.zarr_store(read_only=True))
    # Consolidated metadata goes stale when a writer appends runs and forgets it.
    group = zarr.open_group(store, mode="r", use_consolidated=False)
    if group.attrs.get("format") == "distgp-emulator":
        raise DataError(
            f"{where} is a saved emulator, not runs or points. Open it with distgp.load."
        )
    arrays = dict(sorted(group.arrays(), key=lambda item: item[0]))
    where.fs.invalidate_cache()
    for name, array in arrays.items():
        _check_shape(where, name, array)
    data = open_lazily(store, engine="zarr", consolidated=False)
    _warn_of_fill_values(where, file, data, arrays, run_dim)
    return Source(data, str(where), None)
