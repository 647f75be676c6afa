"""The root of a store, which says what it is and which subgroup holds the emulator.

A save writes a new subgroup, and then replaces the root's one small file. That step is atomic on a
POSIX file system and on object stores alike, so a reader sees the old emulator or the new one.
"""

import contextlib
import json
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

from distgp.errors import OptionError, StoreError, redact, storage_failure
from distgp.io.location import Location
from distgp.store.arrays import ZarrArrayStore, damaged
from distgp.types import JSON

FORMAT = "distgp-emulator"
FORMAT_VERSION = 2

_CONTENT = re.compile(r"content-[0-9a-f]{12}")


def _root_attributes(where: Location) -> JSON | None:
    """The root's attributes, or None if this is no store of distgp."""
    marker = where / "zarr.json"
    try:
        attrs = json.loads(marker.read())["attributes"] if marker.exists() else {}
    except (ValueError, KeyError, TypeError):
        attrs = {}
    if isinstance(attrs, dict) and attrs.get("format") == FORMAT:
        return attrs
    if where.fs.isdir(where.path) and any(map(_CONTENT.fullmatch, where.children())):
        return {"format_version": FORMAT_VERSION, "content": "lost"}
    return None


def read_manifest(where: Location) -> JSON:
    try:
        if not where.exists():
            raise StoreError(f"There is no emulator at {where}: the path does not exist.")
        attrs = _root_attributes(where)
    except OSError as error:
        raise StoreError(f"Cannot read {where}: {redact(error)}.") from None
    if attrs is None:
        raise StoreError(
            f"{where} is not a distgp emulator. If it holds runs, make an emulator of them with "
            "fit."
        )
    version = attrs.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{where} was saved by a newer distgp, in format {version}. This one reads formats up "
            f"to {FORMAT_VERSION}: upgrade it."
        )
    if "content" not in attrs:
        raise StoreError(
            f"{where} is incomplete: its fit or save has not finished. Run that again."
        )
    if version not in range(1, FORMAT_VERSION + 1) or not _CONTENT.fullmatch(str(attrs["content"])):
        raise damaged(where, "its zarr.json is missing or unreadable")
    return attrs


def check_replaceable(where: Location, overwrite: bool) -> bool:
    """Refuse a path where something would be lost. Say whether an emulator is there."""
    try:
        if not where.writable().exists() or (where.fs.isdir(where.path) and not where.children()):
            return False
        attrs = _root_attributes(where)
    except OSError as error:
        raise StoreError(f"Cannot reach {where}: {redact(error)}.") from None
    if attrs is None:
        raise OptionError(
            f"{where} exists and is not a distgp emulator, so it is never replaced. Choose another "
            "path."
        )
    if "content" in attrs and not overwrite:
        raise OptionError(
            f"{where} holds an emulator. To replace it, pass overwrite=True (--force)."
        )
    return "content" in attrs


def _write_root(where: Location, attrs: JSON) -> None:
    attrs = {"format": FORMAT, "format_version": FORMAT_VERSION} | attrs
    root = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    (where / "zarr.json").write(json.dumps(root, indent=1).encode())


@dataclass
class Draft:
    """An emulator being written. It is published once `manifest` is set and its block ends."""

    folder: ZarrArrayStore
    manifest: JSON | None = None


@contextlib.contextmanager
def atomic_save(where: Location, overwrite: bool) -> Iterator[Draft]:
    replacing = check_replaceable(where, overwrite)
    name = f"content-{uuid.uuid4().hex[:12]}"
    draft = Draft(ZarrArrayStore(where / name))
    published = False
    try:
        if not replacing:
            _write_root(where, {})
        # A concurrent save that deletes this draft removes this marker first.
        (draft.folder.where / "draft").write(b"")
        yield draft
        if draft.manifest is None or not (draft.folder.where / "draft").exists():
            raise StoreError(f"Another save to {where} finished first. Save again, or elsewhere.")
        draft.folder.make()
        (draft.folder.where / "draft").remove()
        _write_root(where, {"content": name} | draft.manifest)
        published = True
    except OSError as error:
        raise storage_failure(where, error) from None
    finally:
        with contextlib.suppress(OSError):
            _remove_unused(where, name, published)


def _remove_unused(where: Location, name: str, published: bool) -> None:
    """Remove what no reader can reach: earlier and abandoned contents, or else the failed draft."""
    current = (_root_attributes(where) or {}).get("content")
    if published:
        for other in filter(_CONTENT.fullmatch, where.children()):
            if other not in (name, current):
                (where / other / "draft").remove()
                (where / other).remove()
    elif current != name:
        (where / name).remove()
        if current is None and set(where.children()) <= {"zarr.json"}:
            where.remove()
