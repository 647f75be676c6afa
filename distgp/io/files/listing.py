"""The files behind a source. This module is quick to import, for jobs with nothing to do."""

from __future__ import annotations

import os
import re
from typing import Any, NamedTuple

from distgp.errors import DataError
from distgp.io.location import Location

MOST_FILES = 1_000_000


class Entry(NamedTuple):
    path: str
    size: int
    changed: float
    """Seconds since 1970."""
    tag: str


def is_glob(where: Location) -> bool:
    return bool(re.search(r"[*?\[]", where.path)) and not (
        where.local and os.path.exists(where.path)
    )


def _natural(path: str) -> tuple[list[Any], str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))], path


def _entry(path: str, about: dict[str, Any]) -> Entry:
    changed = next(
        (about[key] for key in ("mtime", "LastModified", "created") if key in about), 0.0
    )
    seconds = changed.timestamp() if hasattr(changed, "timestamp") else float(changed)
    # A copy that keeps its modification time still changes its inode's time, or its ETag.
    return Entry(path, about["size"], seconds, str(about.get("ETag", about.get("created", ""))))


def list_files(where: Location) -> list[Entry]:
    """The matches of a glob, or a file, or all within a folder; in natural order."""
    where.fs.invalidate_cache()
    if is_glob(where):
        found = where.fs.glob(where.path, detail=True)
        found = {p: about for p, about in found.items() if not p.rsplit("/", 1)[-1].startswith(".")}
    else:
        found = where.fs.find(
            os.path.realpath(where.path) if where.local else where.path, detail=True
        )
    if where.local:  # A link counts as the file that it points to.
        found = {
            p: where.fs.info(os.path.realpath(p)) if a.get("islink") and os.path.exists(p) else a
            for p, a in found.items()
        }
    if is_glob(where) and len(found) > MOST_FILES:
        raise DataError(
            f"{where} matches over {MOST_FILES:,} files, the limit. Gather them into Zarr."
        )
    return [
        _entry(path, found[path])
        for path in sorted(found, key=_natural)
        if found[path]["type"] != "directory"
    ]
