"""The files behind a source. This module is quick to import, for jobs with nothing to do."""

import contextlib
import fnmatch
import os
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from distgp.errors import DataError, listing, reaching, warn
from distgp.io.location import Location

MAX_FILES = 1_000_000
_WILDCARD = re.compile(r"[*?\[]")


class Entry(NamedTuple):
    path: str
    size: int
    changed: float
    """The time of the file's last change, in seconds since 1970."""
    tag: str


def _is_web(where: Location) -> bool:
    return where.path.startswith(("http://", "https://"))


def is_glob(where: Location) -> bool:
    # On the web, "?" starts a query, such as a signature, and brackets may enclose a host.
    wildcard = _WILDCARD.search(urlsplit(where.path).path if _is_web(where) else where.path)
    return bool(wildcard) and not (where.local and os.path.exists(where.path))


def _natural_key(path: str) -> tuple[list[int | str], str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))], path


def _entry(path: str, info: dict[str, Any]) -> Entry:
    changed = next((info[key] for key in ("mtime", "LastModified", "created") if key in info), 0.0)
    seconds = changed.timestamp() if hasattr(changed, "timestamp") else float(changed)
    # A copy that keeps its modification time still changes its inode's time, or its ETag.
    return Entry(path, info["size"], seconds, str(info.get("ETag", info.get("created", ""))))


def stamp(where: Location) -> tuple[int, float]:
    """A file's size, and the time of its last change."""
    entry = _entry(
        where.path, where.fs.info(os.path.realpath(where.path) if where.local else where.path)
    )
    return entry.size, entry.changed


def _children(folder: str, lost: list[str]) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except PermissionError:
        lost.append(folder)
        return []


def _folders_within(top: str, lost: list[str]) -> Iterator[str]:
    """Yield ``top`` and all folders below it, through links.

    Each comes once, by a real path if any.
    """
    seen = set()
    waiting = deque([top])
    while waiting:
        folder = waiting.popleft()
        if (real := os.path.realpath(folder)) in seen:
            continue
        seen.add(real)
        yield folder
        for child in sorted(_children(folder, lost), key=lambda child: child.name):
            if os.path.isdir(child.path):
                (waiting.append if child.is_symlink() else waiting.appendleft)(child.path)


def _matches(path: str, parts: list[str], lost: list[str]) -> Iterator[str]:
    """The paths below ``path`` that match ``parts``. ``lost`` gains what cannot be entered."""
    if not parts:
        if os.path.lexists(path):
            yield path
        return
    part, *rest = parts
    if os.path.islink(path) and not os.path.exists(path):
        lost.append(path)
    elif part == "**":
        for folder in _folders_within(path, lost):
            yield from _matches(folder, rest or ["*"], lost)
    elif _WILDCARD.search(part):
        for child in _children(path, lost):
            if fnmatch.fnmatchcase(child.name, part):
                yield from _matches(child.path, rest, lost)
    else:
        yield from _matches(os.path.join(path, part), rest, lost)


def _without_aliases(paths: list[str]) -> list[str]:
    """Drop a second way to the same folder, such as a link named ``latest``."""
    folders = {os.path.dirname(path) for path in paths}
    real = {folder: os.path.realpath(folder) for folder in folders}
    ranked = sorted(folders, key=lambda f: (os.path.islink(f), real[f] != f, f), reverse=True)
    kept = set({real[folder]: folder for folder in ranked}.values())
    return [path for path in paths if os.path.dirname(path) in kept]


def _local_files(where: Location) -> dict[str, dict[str, Any]]:
    """List local files, through links.

    fsspec does not enter folders that are links, and runs are often kept behind them.
    """
    lost: list[str] = []
    if is_glob(where):
        root, *parts = Path(where.path).parts
    else:
        root = os.path.realpath(where.path)
        parts = ["**"] if os.path.isdir(root) else []
    matches = _matches(root, parts, lost)
    paths = list(islice(matches, MAX_FILES + 1) if is_glob(where) else matches)
    if lost:
        warn(
            f"Cannot enter {listing(dict.fromkeys(lost), 4)}, so any runs of {where} there are "
            "left out. Mend the links or the permissions."
        )
    files = {}
    for path in _without_aliases(paths):
        with contextlib.suppress(FileNotFoundError):  # It was removed since it was listed.
            if os.path.islink(path) and not os.path.exists(path):
                files[path] = {"type": "other", "size": 0, "mtime": os.lstat(path).st_mtime}
            else:  # A link counts as the file that it points to.
                files[path] = where.fs.info(
                    os.path.realpath(path) if os.path.islink(path) else path
                )
    return files


def _remote_files(where: Location) -> dict[str, dict[str, Any]]:
    where.fs.invalidate_cache()
    with reaching(where):
        if is_glob(where):
            return where.fs.glob(where.path, detail=True)
        if _is_web(where) and urlsplit(where.path).query:
            return {where.path: where.fs.info(where.path)}
        return where.fs.find(where.path, detail=True)


def list_files(where: Location) -> list[Entry]:
    """The matches of a glob, or a file, or all within a folder; in natural order."""
    files = _local_files(where) if where.local else _remote_files(where)
    if is_glob(where):
        if len(files) > MAX_FILES:
            raise DataError(
                f"{where} matches over {MAX_FILES:,} files, the limit. Gather them into Zarr."
            )
        files = {p: info for p, info in files.items() if not p.rsplit("/", 1)[-1].startswith(".")}
    paths = sorted(files, key=_natural_key)
    return [_entry(path, files[path]) for path in paths if files[path]["type"] != "directory"]
