"""Checks of a store's metadata. Zarr's own checksums cover only the chunks."""

import hashlib
import json
import math
import re
from typing import Any

import numpy as np

from distgp.io.location import Location
from distgp.types import JSON

# Zarr would import a plug-in for any other codec that a file names.
_CODECS = {"bytes", "crc32c", "vlen-utf8"}
_KEYS = {"name": "default", "configuration": {"separator": "/"}}
_CRC_BYTES = 4
_SMALL_BYTES = 1_000_000
_CHUNKED_IN_VERSION_1 = re.compile(r"run|scalar|mode|block|(cell|checks)_\d+")


def checksum(value: Any) -> str:
    """A checksum of what a JSON document says, however it is laid out."""
    text = json.dumps(json.loads(json.dumps(value)), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def chunk_shape(metadata: JSON) -> tuple[int, ...]:
    return tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])


def check_encoding(metadata: JSON) -> None:
    """Raise ValueError unless distgp could have written an array in this way."""
    unknown = sorted({codec["name"] for codec in metadata["codecs"]} - _CODECS)
    if unknown:
        raise ValueError(f"it names the codecs {unknown}, which distgp never writes")
    kind = metadata["data_type"]
    orders = {
        codec.get("configuration", {}).get("endian", "little") for codec in metadata["codecs"]
    }
    sizes = [*metadata["shape"], *(size - 1 for size in chunk_shape(metadata))]
    fill = metadata["fill_value"]
    usual = (
        isinstance(kind, str)
        and kind.startswith("float") == (type(fill) is float or fill == "NaN"),
        orders == {"little"},
        metadata["codecs"][-1]["name"] == "crc32c",
        metadata["chunk_key_encoding"] == _KEYS and not metadata.get("storage_transformers"),
        all(type(size) is int and size >= 0 for size in sizes),
    )
    if not all(usual):
        raise ValueError("an array's metadata are not as distgp writes them")


def check_extent(where: Location, metadata: JSON) -> None:
    """Raise ValueError if the files cannot hold a large array, before memory is taken for it."""
    shape = metadata["shape"]
    chunks = chunk_shape(metadata)
    text = metadata["data_type"] == "string"
    item = (
        4 if text else np.dtype(metadata["data_type"]).itemsize
    )  # A string starts with its length.
    if 0 in shape or item * max(math.prod(shape), math.prod(chunks)) < _SMALL_BYTES:
        return
    last = [str((size - 1) // chunk) for size, chunk in zip(shape, chunks, strict=True)]
    file = where / "/".join(["c", *last])
    if not file.exists() or file.size() < item * math.prod(chunks) + _CRC_BYTES:
        raise ValueError(f"chunks are missing for an array of the shape {tuple(shape)}")


def check_version_1(path: str, metadata: JSON, sizes: dict[tuple[str, str], int]) -> None:
    """Compare each size with the chunks and with other arrays, as version 1 has no checksums.

    ``sizes`` collects the size of each dimension in each group.
    """
    group = path.rpartition("/")[0]
    dims = metadata.get("dimension_names") or ()
    for dim, size, chunk in zip(dims, metadata["shape"], chunk_shape(metadata), strict=True):
        chunked = group.endswith("labels") or _CHUNKED_IN_VERSION_1.fullmatch(dim)
        place = ("", dim) if dim == "run" and not group.endswith("labels") else (group, dim)
        if sizes.setdefault(place, size) != size or not (chunked or max(size, 1) == chunk):
            raise ValueError(f"the shape of {path} does not fit the other arrays")
