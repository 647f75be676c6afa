"""The root of a store, which says what it is and which subgroup holds the emulator.

A save writes a new subgroup, and then replaces the root's one small file. That step is atomic on a
POSIX file system and on object stores alike, so a reader sees the old emulator or the new one.
Saves may overlap: each holds a lease on its subgroup, and they take turns to change the root.
"""

import contextlib
import json
import logging
import os
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from distgp.errors import OptionError, StoreError, reaching, storage_failure
from distgp.io import disk, leases
from distgp.io.location import Location
from distgp.store import drafts
from distgp.store.arrays import Content, ZarrArrayStore
from distgp.store.checks import checksum
from distgp.store.readers import is_being_read
from distgp.store.root import (
    CONTENT,
    FORMAT,
    FORMAT_VERSION,
    check_manifest,
    is_vacant,
    read_manifest,
    reading,
    root_attributes,
)
from distgp.types import JSON

log = logging.getLogger("distgp")

_T = TypeVar("_T")
_ATTEMPTS = 20


def _current(where: Location) -> str | None:
    return (root_attributes(where) or {}).get("content")


def _content(where: Location, manifest: JSON) -> Content:
    folder = where / manifest["content"]
    if manifest["format_version"] == 1 and "checksum" not in manifest:
        return Content(folder, None)
    check_manifest(where, manifest)
    return Content(folder, manifest["array_checksums"])


def read_content(where: Location, read: Callable[[JSON, ZarrArrayStore], _T]) -> _T:
    """Call ``read(manifest, group)``, and again if a save replaces the emulator meanwhile."""
    for _ in range(_ATTEMPTS):
        manifest = read_manifest(where)
        try:
            with reading(where):
                content = _content(where, manifest)
                result = read(manifest, ZarrArrayStore(content.where, content))
                # A hold counts only if it was taken before the save looked for one.
                if not content.held or _current(where) == manifest["content"]:
                    return result
        except StoreError:
            if read_manifest(where)["content"] == manifest["content"]:
                raise
    raise StoreError(f"{where} is replaced faster than it can be read. Try again later.")


def check_replaceable(where: Location, overwrite: bool) -> bool:
    """Refuse a path where something would be lost. Say whether an emulator is there."""
    with reading(where):
        if is_vacant(where.writable()):
            return False
        attrs = root_attributes(where)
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
    attrs["checksum"] = checksum(attrs)
    root = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    (where / "zarr.json").commit(json.dumps(root, indent=1).encode())


@dataclass
class Draft:
    """An emulator being written. It is published once `manifest` is set and its block ends."""

    folder: ZarrArrayStore
    manifest: JSON | None = None


def _take_over(
    where: Location, key: str, stack: contextlib.ExitStack
) -> tuple[str, Location] | None:
    """The name of the content that a killed fit with this key left, and a new lease on it."""
    for name in filter(CONTENT.fullmatch, sorted(where.children())):
        if (began := drafts.started(where / name, key)) is None:
            continue
        drafts.await_lapse(where, name, began)
        with leases.exclusive(where):
            if not leases.holders(where, name) and drafts.started(where / name, key):
                return name, stack.enter_context(leases.lease(where, name))
    return None


@contextlib.contextmanager
def atomic_save(where: Location, overwrite: bool, key: str = "") -> Iterator[Draft]:
    """Yield a draft that replaces the stored emulator in one step.

    With a ``key``, a draft that is interrupted stays, for the next save with that key.
    """
    replacing = check_replaceable(where, overwrite)
    name = f"content-{uuid.uuid4().hex[:12]}"
    try:
        if where.local:
            disk.make_folders(where.path)
        with reaching(where), contextlib.ExitStack() as stack:
            earlier = _take_over(where, key, stack) if key else None
            name, lease = earlier or (name, stack.enter_context(leases.lease(where, name)))
            if not replacing:
                with leases.exclusive(where):
                    if is_vacant(where):
                        _write_root(where, {})
            progress = where / name / drafts.PROGRESS if key else None
            draft = Draft(ZarrArrayStore(where / name, progress=progress, resumed=bool(earlier)))
            if earlier:
                log.warning("Going on from the finished parts of an earlier fit in %s.", where)
                drafts.tidy(where / name)
            elif key:
                drafts.write_plan(where / name, key)
            yield draft
            assert draft.manifest is not None
            if progress:
                drafts.remove_plan(where / name)
                progress.remove()
            arrays = {"array_checksums": draft.folder.make().checksums()}
            draft.folder.where.flush()
            with leases.exclusive(where):
                if not lease.exists():
                    raise StoreError(
                        f"This save stood still for so long that another removed its work from "
                        f"{where}. Save again."
                    )
                check_replaceable(where, overwrite)
                _write_root(where, {"content": name} | draft.manifest | arrays)
    except BaseException as error:
        with contextlib.suppress(OSError):
            if not (key and drafts.is_interruption(error) and drafts.has_progress(where / name)):
                _discard(where, name)
        if isinstance(error, OSError):
            raise storage_failure(where, error) from None
        raise
    with contextlib.suppress(OSError):  # The next save tries again.
        _remove_unused(where)


def _discard(where: Location, name: str) -> None:
    """Remove a failed draft, and the root too if nothing else is there."""
    if _current(where) == name or not where.exists() or leases.holders(where, name):
        return
    (where / name).remove()
    if _current(where) is None:
        with leases.exclusive(where):
            alone = not any(map(CONTENT.match, where.children()))
            root = root_attributes(where)
            if alone and root and "content" not in root:
                (where / "zarr.json").remove()
        if where.local:
            os.rmdir(where.path)


def _remove_unused(where: Location) -> None:
    """Remove earlier and abandoned contents, unless they are being written or read."""
    with leases.exclusive(where):
        children = where.children()
        current = _current(where)
        names = {match[0] for match in map(CONTENT.match, children) if match}
        unheld = [name for name in names if not leases.holders(where, name)]
        # A lease that is still being written can be missed, but its folder comes only after it.
        unused = [name for name in unheld if name in children and name != current]
        for child in children:
            if child.startswith("zarr.json.") and leases.is_bookkeeping(child):
                (where / child).remove()
        for name in unused if current in names else ():
            drafts.remove_plan(where / name)  # No fit may take it over while it is removed.
    for name in unused if current in names else ():
        if not is_being_read(where / name):
            (where / name).remove()
