"""Put a finished result in its place, so that a kill or a power cut leaves the old or the new."""

import contextlib
import json
import os
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import xarray as xr
import zarr

from distgp.errors import DataError
from distgp.io import disk, leases
from distgp.io.location import Location
from distgp.types import JSON

_CODECS = {"bytes", "zstd", "vlen-utf8"}
_UNFINISHED = "distgp-unfinished"
"""The name of the file that marks a folder as being filled.

By it the folder is known as a result before it has a root.
"""


def is_unfinished(where: Location) -> bool:
    """Whether a folder holds only what an interrupted first write left."""
    names = [name for name in where.children() if not leases.is_bookkeeping(name)]
    return where.is_folder() and (not names or (_UNFINISHED in names and "zarr.json" not in names))


def publish(finished: Location, where: Location) -> None:
    """Move a local file, or a Zarr group. The caller removes what is left at ``finished``."""
    finished.flush()
    if where.local and not where.is_folder():
        os.replace(finished.path, where.path)
    elif not (where.local and disk.exchange(finished.path, where.path)):
        with leases.exclusive(where):
            _replace_in_place(finished, where)
    if where.local:
        disk.flush(os.path.dirname(where.path))


def _read_root(where: Location) -> JSON | None:
    try:
        root: JSON = json.loads((where / "zarr.json").read())
    except (FileNotFoundError, ValueError):
        return None
    return root


def _nodes(root: JSON | None) -> dict[str, JSON]:
    return dict(((root or {}).get("consolidated_metadata") or {}).get("metadata", {}))


def open_interrupted(where: Location) -> xr.Dataset | None:
    """A result whose replacement has not finished, by its root alone. None for anything else."""
    try:
        names = where.children() if where.name.lower().endswith(".zarr") else []
    except OSError:  # The reader says what is wrong.
        return None
    if not any(name == _UNFINISHED or leases.is_bookkeeping(name) for name in names):
        return None
    try:
        root = _read_root(where)
        nodes = _nodes(root).values()
        codecs = {codec["name"] for node in nodes for codec in node.get("codecs", ())}
        if root and nodes and "distgp_result" in root["attributes"] and codecs <= _CODECS:
            return xr.open_zarr(where.zarr_store(read_only=True), consolidated=True)
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    else:
        if _UNFINISHED not in names:
            return None
    raise DataError(f"{where} is a result that has not been written to its end. Write it again.")


def _replace_in_place(finished: Location, where: Location) -> None:
    """Replace a group where folders cannot be exchanged, as on NFS and object stores.

    Zarr has two ways to name chunks, so the new ones can lie beside the old. The root describes
    every array, and replacing it is the one step from old to new.
    """
    old = _read_root(where)
    if old and not old.get("consolidated_metadata"):
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(where.zarr_store(), zarr_format=3)
        old = _read_root(where)
    old_nodes = _nodes(old)
    root = json.loads((finished / "zarr.json").read())
    nodes = _nodes(root)
    moves = {name: name for name in finished.files() if name.rpartition("/")[2] != "zarr.json"}
    for path, node in nodes.items():
        encoding = old_nodes.get(path, {}).get("chunk_key_encoding", {})
        if node["node_type"] == "array" and encoding.get("name") == "default":
            node["chunk_key_encoding"] = {"name": "v2", "configuration": {"separator": "."}}
    for name in moves:
        path, key = re.fullmatch(r"(.*)/c((?:/\d+)*)", name).groups()  # type: ignore[union-attr]
        if nodes[path]["chunk_key_encoding"]["name"] == "v2":
            moves[name] = f"{path}/{key[1:].replace('/', '.') or 0}"
    (where / _UNFINISHED).commit(b"")
    _move(finished, where, moves)
    # A reader that ignores the root's description may miss arrays, but never mixes old and new.
    for path in old_nodes:
        (where / path / "zarr.json").remove()
    where.flush()
    (where / "zarr.json").commit(json.dumps(root, indent=1).encode())
    for path, node in nodes.items():
        node = {key: value for key, value in node.items() if key != "consolidated_metadata"}
        (where / path / "zarr.json").commit(json.dumps(node, indent=1).encode())
    with contextlib.suppress(OSError):  # The next write tries again.
        _remove_others(where, {"zarr.json", *moves.values(), *(f"{p}/zarr.json" for p in nodes)})


def _move(source: Location, target: Location, moves: dict[str, str]) -> None:
    if target.local:
        for old, new in moves.items():
            os.makedirs(os.path.dirname((target / new).path), exist_ok=True)
            os.replace((source / old).path, (target / new).path)
        return
    # One call a file: for a list, fsspec would take a name with brackets for a pattern.
    sources = [(source / name).path for name in moves]
    targets = [(target / name).path for name in moves.values()]
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(target.fs.cp_file, sources, targets))


def _remove_others(where: Location, kept: set[str]) -> None:
    others = [name for name in where.files() if name not in kept and not name.endswith(".lease")]
    with ThreadPoolExecutor(1 if where.local else 16) as pool:
        list(pool.map(where.fs.rm_file, [(where / name).path for name in others]))
    for entry in disk.walk(where.path) if where.local else ():
        if entry.is_dir() and not os.listdir(entry.path):
            os.rmdir(entry.path)
