"""Arrays in a store. A chunk that is missing or damaged is an error, never a fill value."""

from __future__ import annotations

import json
import math
import uuid
import weakref
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from numpy.typing import ArrayLike, DTypeLike, NDArray
from zarr.codecs import Crc32cCodec
from zarr.storage import WrapperStore

from distgp.blocks.chunks import as_dask, box_shape, chunk_keys
from distgp.blocks.journal import Journal, NoJournal, digest
from distgp.blocks.storage import Array
from distgp.blocks.tasks import compute, run
from distgp.errors import reaching
from distgp.io.datasets import INDEX_LIMIT
from distgp.io.ensemble import coordinates
from distgp.io.location import Location
from distgp.store import checks
from distgp.store.chunks import ChunkSelection, read_chunk, select_chunk, write_chunk
from distgp.store.journal import FolderJournal
from distgp.store.labels import decode, decode_version_1, encode
from distgp.store.readers import start_reading, stop_reading
from distgp.store.root import damaged, reading
from distgp.types import JSON, Floats

SCRATCH = "scratch-"
_GROUP = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {}}).encode()


class _StrictStore(WrapperStore):
    """The store of one array, whose metadata have been checked and are not read again."""

    metadata: JSON

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key == "zarr.json":
            return prototype.buffer.from_bytes(json.dumps(self.metadata).encode())
        content = await super().get(key, prototype, byte_range)
        if content is None:
            raise FileNotFoundError(f"the chunk {key} is missing")
        return content


def _read_metadata(where: Location) -> JSON:
    metadata: JSON = json.loads((where / "zarr.json").read())
    checks.check_encoding(metadata)
    return metadata


class Content:
    """The saved group that an emulator is read from, and what its manifest says of the arrays."""

    def __init__(self, where: Location, checksums: dict[str, str] | None) -> None:
        self.where = where
        self.held = False
        self._checksums = checksums
        self._sizes: dict[tuple[str, str], int] = {}

    def check(self, array: Location, metadata: JSON) -> None:
        path = array.path.removeprefix(f"{self.where.path}/")
        if self._checksums is None:
            checks.check_version_1(path, metadata, self._sizes)
            if 0 in metadata["shape"] and (array / "c").exists():
                raise ValueError("it has chunks, though its shape is empty")
        elif self._checksums.get(path) != checks.checksum(metadata):
            raise ValueError("its metadata do not match their checksum")

    def hold(self) -> None:
        """Keep saves from removing the group, for as long as any of its arrays is in use."""
        if not self.held:
            weakref.finalize(self, stop_reading, start_reading(self.where))
            self.held = True


class StoredArray:
    """A picklable handle to a stored array. Writes must cover whole chunks."""

    def __init__(
        self,
        where: Location,
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        dtype: DTypeLike,
        metadata: JSON | None = None,
        content: Content | None = None,
        durable: bool = True,
    ) -> None:
        self.where = where
        self.durable = durable
        self.shape = shape
        self.chunks = chunks
        self.dtype = np.dtype(dtype)
        self.ndim = len(shape)
        self.metadata = metadata
        self._content = content  # Keeps it held.

    def __reduce__(self) -> tuple[Any, ...]:
        layout = self.shape, self.chunks, self.dtype
        return StoredArray, (self.where, *layout, self.metadata, None, self.durable)

    def _one_chunk(self, key: Any) -> ChunkSelection | None:
        return select_chunk(key, self.shape, self.chunks) if self.dtype.kind in "iuf" else None

    @cached_property
    def reader(self) -> Any:
        store = _StrictStore(self.where.zarr_store(read_only=True))
        store.metadata = self.metadata or _read_metadata(self.where)
        return zarr.open_array(store, mode="r", zarr_format=3)

    @cached_property
    def _writer(self) -> Any:
        array = zarr.open_array(self.where.zarr_store(), mode="r+", zarr_format=3)
        return array.with_config({"write_empty_chunks": True})

    def __getitem__(self, key: Any) -> Any:
        with reading(self.where):
            if not math.prod(self.shape):  # Zarr would visit each chunk of the other dimensions.
                return np.empty(self.shape, self.dtype)[key]
            if (chosen := self._one_chunk(key)) is None:
                return np.asarray(self.reader[key], self.dtype)
            try:
                chunk = read_chunk(self.where / chosen.path, self.chunks, self.dtype)
            except FileNotFoundError:
                raise FileNotFoundError(f"the chunk {chosen.path} is missing") from None
            # A small part is copied, so that it does not keep the whole chunk in memory.
            return np.array(chunk[chosen.within], self.dtype, copy=None if chosen.whole else True)

    def __setitem__(self, key: Any, value: Any) -> None:
        chosen = self._one_chunk(key)
        with reaching(self.where):
            if chosen and chosen.whole:
                file = self.where / chosen.path
                write_chunk(
                    file, self.chunks, self.dtype, chosen.within, value, durable=self.durable
                )
            else:
                self._writer[key] = value


def _copy_chunk(key: tuple[slice, ...], source: Array, target: Array) -> None:
    target[key] = source[key]


def _remove_files(names: list[str], folder: Location) -> None:
    for name in names:
        (folder / name).remove()


@dataclass(frozen=True)
class ZarrArrayStore:
    """A Zarr group in a store: the `ArrayStore` of an emulator that is kept on disk."""

    where: Location
    content: Content | None = field(default=None, compare=False)
    """The saved group that is read, or None while the group is being written."""
    progress: Location | None = field(default=None, compare=False)
    """The folder in which a fit that can be resumed keeps its journals."""
    resumed: bool = False
    """Whether the group may hold what a killed fit left."""
    temporary: bool = False
    shared = True

    @property
    def remote(self) -> bool:
        return not self.where.local

    def child(self, name: str) -> ZarrArrayStore:
        return replace(self, where=self.where / name)

    def scratch(self) -> ZarrArrayStore:
        return ZarrArrayStore(self.where / f"{SCRATCH}{uuid.uuid4().hex[:8]}", temporary=True)

    def resumable(self, key: str) -> tuple[ZarrArrayStore, Journal]:
        if self.progress is None:
            return self.scratch(), NoJournal()
        folder = self.progress / digest(self.where.name, key)
        return ZarrArrayStore(folder, temporary=True), FolderJournal(folder / "journal")

    def reopen(self, name: str, sizes: dict[str, int], chunks: tuple[int, ...]) -> StoredArray:
        where = self.where / name
        shape = tuple(sizes.values())
        with suppress(FileNotFoundError, NotADirectoryError, ValueError):
            metadata = _read_metadata(where)
            if (tuple(metadata["shape"]), checks.chunk_shape(metadata)) == (shape, chunks):
                return StoredArray(where, shape, chunks, np.float64, durable=not self.temporary)
        where.remove()
        return self.create(name, sizes, chunks)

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
        if self.resumed:
            where.remove()
        # Simulation output in float64 hardly compresses, and blocks are read many times.
        zarr.create_array(
            where.zarr_store(),
            shape=shape,
            chunks=chunks,
            dtype=str if dtype == np.dtype(object) else dtype,
            compressors=Crc32cCodec(),
            dimension_names=list(sizes),
            zarr_format=3,
        )
        return StoredArray(where, shape, chunks, dtype, durable=not self.temporary)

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
        with reading(where):
            metadata = _read_metadata(where)
            if self.content:
                self.content.check(where, metadata)
            checks.check_extent(where, metadata)
            shape = tuple(metadata["shape"])
            dtype = object if metadata["data_type"] == "string" else metadata["data_type"]
            chunks = checks.chunk_shape(metadata)
            return StoredArray(where, shape, chunks, dtype, metadata, self.content)

    def hold(self) -> None:
        """Say that arrays will be read later, so that no save removes them."""
        if self.content:
            self.content.hold()

    def checksums(self) -> dict[str, str]:
        """The checksum of the metadata of each array in this group and below it, by path."""
        found = {}
        for name in self.where.children():
            with suppress(FileNotFoundError, NotADirectoryError):
                metadata = json.loads((self.where / name / "zarr.json").read())
                if metadata["node_type"] == "array":
                    found[name] = checks.checksum(metadata)
                    continue
            if name != "zarr.json":
                below = self.child(name).checksums()
                found |= {f"{name}/{path}": value for path, value in below.items()}
        return found

    def keep_labels(self, labels: xr.Coordinates) -> list[JSON]:
        """Write coordinates under numbers, as a name may be no valid key. Describe them."""
        self.make()
        entries = []
        for i, name in enumerate(labels):
            values, entry = encode(name, labels[name].variable)
            sizes = {f"v{i}_{axis}": size for axis, size in enumerate(values.shape)}
            target = self.create(f"v{i}", sizes, box_shape(values.shape, INDEX_LIMIT), values.dtype)
            if isinstance(values, da.Array):
                compute(values.rechunk(target.chunks).store(target, lock=False, compute=False))
            else:
                target[...] = values
            entries.append(entry)
        return entries

    def labels(self, entries: list[Any]) -> xr.Coordinates:
        variables = {}
        for i, entry in enumerate(entries):
            array = self.array(f"v{i}")
            if math.prod(array.shape) <= INDEX_LIMIT:
                values = array[...]
            else:
                self.hold()
                values = as_dask(array, array.chunks)
            if isinstance(entry, str):
                metadata = array.metadata or {}
                dims = metadata.get("dimension_names") or ()
                variable = xr.Variable(dims, values, metadata["attributes"])
                variables[entry] = decode_version_1(variable)
            else:
                variables[entry["name"]] = decode(values, entry)
        return coordinates(variables)

    def put(self, name: str, values: ArrayLike, dtype: DTypeLike = np.float64) -> None:
        flat = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<")).reshape(-1)
        (self.where / name).write(flat.view(np.uint8).data)

    def get(self, name: str, start: int, stop: int, dtype: DTypeLike = np.float64) -> Floats:
        kind = np.dtype(dtype).newbyteorder("<")
        values = np.empty(stop - start, kind)
        with reading(self.where):
            buffer = values.view(np.uint8).data
            if (self.where / name).read_into(buffer, kind.itemsize * int(start)) < len(buffer):
                raise ValueError(f"the temporary file {name} is too short")
        return values

    def clear(self) -> None:
        if self.temporary and self.where.local and len(files := self.where.children()) > 16:
            # Freeing gigabytes takes seconds, which the workers can share.
            batches = [files[start : start + 4] for start in range(0, len(files), 4)]
            run(_remove_files, batches, self.where)
        self.where.remove()
