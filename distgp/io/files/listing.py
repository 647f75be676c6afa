"""The files behind a source. This module is quick to import, for jobs with nothing to do."""

import os
import re
from typing import Any, NamedTuple

from distgp.errors import DataError
from distgp.io.location import Location

MAX_FILES = 1_000_000


class Entry(NamedTuple):
    path: str
    size: int
    changed: float
    """Seconds since 1970."""
    tag: str


def is_glob(where: Location) -> bool:
    wildcard = re.search(r"[*?\[]", where.path)
    return bool(wildcard) and not (where.local and os.path.exists(where.path))


def _natural_key(path: str) -> tuple[list[int | str], str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))], path


def _entry(path: str, info: dict[str, Any]) -> Entry:
    changed = next((info[key] for key in ("mtime", "LastModified", "created") if key in info), 0.0)
    seconds = changed.timestamp() if hasattr(changed, "timestamp") else float(changed)
    # A copy that keeps its modification time still changes its inode's time, or its ETag.
    return Entry(path, info["size"], seconds, str(info.get("ETag", info.get("created", ""))))


def list_files(where: Location) -> list[Entry]:
    """The matches of a glob, or a file, or all within a folder; in natural order."""
    where.fs.invalidate_cache()
    if is_glob(where):
        files = where.fs.glob(where.path, detail=True)
        files = {p: info for p, info in files.items() if not p.rsplit("/", 1)[-1].startswith(".")}
    else:
        root = os.path.realpath(where.path) if where.local else where.path
        files = where.fs.find(root, detail=True)
    if where.local:  # A link counts as the file that it points to.
        links = [p for p, info in files.items() if info.get("islink") and os.path.exists(p)]
        files |= {p: where.fs.info(os.path.realpath(p)) for p in links}
    if is_glob(where) and len(files) > MAX_FILES:
        raise DataError(
            f"{where} matches over {MAX_FILES:,} files, the limit. Gather them into Zarr."
        )
    paths = sorted(files, key=_natural_key)
    return [_entry(path, files[path]) for path in paths if files[path]["type"] != "directory"]
