"""Arrays in a store. A chunk that is missing or damaged is an error, never a fill value."""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import ArrayLike, DTypeLike, NDArray
from zarr.codecs import Crc32cCodec
from zarr.storage import WrapperStore

from distgp.blocks.chunks import chunk_keys
from distgp.blocks.storage import Array
from distgp.blocks.tasks import run
from distgp.errors import StoreError, redact
from distgp.io.datasets import INDEX_LIMIT
from distgp.io.ensemble import coordinates
from distgp.io.location import Location
from distgp.io.writers import for_zarr
from distgp.types import Floats

# Zarr would import a plug-in for any other codec that a file names.
_CODECS = {"bytes", "crc32c", "vlen-utf8"}
_GROUP = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {}}).encode()


def damaged(where: object, fault: str) -> StoreError:
    return StoreError(
        f"The emulator at {where} is truncated or damaged: {redact(fault)}. If it was replaced "
        "since it was loaded, load it again; otherwise copy it afresh, or fit again."
    )


class _StrictStore(WrapperStore):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        if content is None and "c" in key.split("/"):
            raise FileNotFoundError(f"the chunk {key} is missing")
        if content is not None and key.endswith("zarr.json"):
            codecs = {codec["name"] for codec in json.loads(content.to_bytes()).get("codecs", ())}
            if not codecs <= _CODECS:
                raise ValueError(
                    f"it names the codecs {sorted(codecs - _CODECS)}, which distgp never writes"
                )
        return content


@contextmanager
def _reading(where: Location) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(where, str(error)) from None


def _open_reader(where: Location) -> Any:
    return zarr.open_array(_StrictStore(where.zarr_store(read_only=True)), mode="r", zarr_format=3)


class StoredArray:
    """A picklable handle. Writes must cover whole chunks."""

    def __init__(
        self, where: Location, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: DTypeLike
    ) -> None:
        self.where = where
        self.shape = shape
        self.chunks = chunks
        self.dtype = np.dtype(dtype)
        self.ndim = len(shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (self.where, self.shape, self.chunks, self.dtype)

    @cached_property
    def reader(self) -> Any:
        return _open_reader(self.where)

    @cached_property
    def _writer(self) -> Any:
        array = zarr.open_array(self.where.zarr_store(), mode="r+", zarr_format=3)
        return array.with_config({"write_empty_chunks": True})

    def __getitem__(self, key: Any) -> Any:
        with _reading(self.where):
            return self.reader[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._writer[key] = value


def _copy_chunk(key: tuple[slice, ...], source: Array, target: Array) -> None:
    target[key] = source[key]


@dataclass(frozen=True)
class ZarrArrayStore:
    """A Zarr group in a store: the `ArrayStore` of an emulator that is kept on disk."""

    where: Location
    shared = True

    def child(self, name: str) -> ZarrArrayStore:
        return ZarrArrayStore(self.where / name)

    def scratch(self) -> ZarrArrayStore:
        return self.child(f"scratch-{uuid.uuid4().hex[:8]}")

    def make(self) -> ZarrArrayStore:
        (self.where / "zarr.json").write(_GROUP)
        return self

    def create(
        self,
        name: str,
        sizes: dict[str, int],
        chunks: tuple[int, ...],
        dtype: DTypeLike = np.float64,
    ) -> StoredArray:
        self.make()
        where = self.where / name
        shape = tuple(sizes.values())
        chunks = tuple(max(int(c), 1) for c in chunks)
        # Simulation output in float64 hardly compresses, and blocks are read many times.
        zarr.create_array(
            where.zarr_store(),
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            compressors=Crc32cCodec(),
            dimension_names=list(sizes),
            zarr_format=3,
        )
        return StoredArray(where, shape, chunks, dtype)

    def keep(
        self, name: str, values: Array, dims: tuple[str, ...], chunks: tuple[int, ...] | None = None
    ) -> None:
        """Copy an array here, unless it is here already."""
        if isinstance(values, StoredArray):
            if values.where.path == (self.where / name).path:
                return
            chunks = values.chunks
        sizes = dict(zip(dims, values.shape, strict=True))
        target = self.create(name, sizes, chunks or values.shape, values.dtype)
        keys = chunk_keys(target.shape, target.chunks)
        local = isinstance(values, np.ndarray)
        run(_copy_chunk, keys, values, target, local=local)

    def extend(
        self,
        name: str,
        dims: tuple[str, ...],
        old: Array,
        new: NDArray[Any],
        chunks: tuple[int, ...],
    ) -> StoredArray:
        sizes = dict(zip(dims, (old.shape[0] + len(new), *old.shape[1:]), strict=True))
        target = self.create(name, sizes, chunks, old.dtype)
        count = old.shape[0]
        fs = self.where.fs
        keys = chunk_keys(target.shape, target.chunks)
        whole = [key for key in keys if key[0].stop <= count]
        if isinstance(old, StoredArray) and (old.chunks, old.where.fs) == (target.chunks, fs):
            for key in whole:
                numbers = (str(s.start // c) for s, c in zip(key, old.chunks, strict=True))
                path = "/".join(["c", *numbers])
                if not (old.where / path).share(target.where / path):
                    raise damaged(old.where, f"the chunk {path} is missing")
        else:
            run(_copy_chunk, whole, old, target, local=isinstance(old, np.ndarray))
        if start := [key[0].start for key in keys if key[0].stop > count]:
            target[start[0] :] = np.concatenate([old[start[0] :], new])
        return target

    def array(self, name: str) -> StoredArray:
        where = self.where / name
        with _reading(where):
            reader = _open_reader(where)
        handle = StoredArray(where, reader.shape, reader.chunks, reader.dtype)
        handle.reader = reader
        return handle

    def keep_labels(self, labels: xr.Coordinates) -> list[str]:
        """Write coordinates under numbers, as a name may be no valid key. Return the names."""
        self.make()
        variables = (labels[name].variable.to_base_variable() for name in labels)
        data = for_zarr(xr.Dataset({f"v{i}": variable for i, variable in enumerate(variables)}))
        for variable in data.variables.values():
            if variable.chunks is not None:
                variable.data = variable.data.rechunk(INDEX_LIMIT)
            variable.encoding |= {"compressors": [Crc32cCodec()]}
        store = self.where.zarr_store()
        data.to_zarr(store, mode="a", zarr_format=3, consolidated=False, write_empty_chunks=True)
        return [str(name) for name in labels]

    def labels(self, names: list[str]) -> xr.Coordinates:
        if not names:
            return xr.Coordinates()
        store = _StrictStore(self.where.zarr_store(read_only=True))
        with _reading(self.where):
            data = xr.open_zarr(store, consolidated=False, zarr_format=3, decode_timedelta=None)
            variables = {name: data[f"v{i}"].variable for i, name in enumerate(names)}
            for name, variable in variables.items():
                if variable.size <= INDEX_LIMIT:
                    variable.load(scheduler="synchronous")
                if variable.dtype.kind == "T":
                    variables[name] = variable.astype(object)
        return coordinates(variables)

    def put(self, name: str, values: ArrayLike, dtype: DTypeLike = np.float64) -> None:
        flat = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<")).reshape(-1)
        (self.where / name).write(flat.view(np.uint8).data)

    def get(self, name: str, start: int, stop: int, dtype: DTypeLike = np.float64) -> Floats:
        kind = np.dtype(dtype).newbyteorder("<")
        path = (self.where / name).path
        first = kind.itemsize * int(start)
        last = kind.itemsize * int(stop)
        with _reading(self.where):
            content = self.where.fs.cat_file(path, start=first, end=last)
            return np.frombuffer(content, kind, stop - start)

    def clear(self) -> None:
        self.where.remove()
