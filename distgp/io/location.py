"""Local paths and fsspec URLs."""

from __future__ import annotations

import contextlib
import os
import shutil
import stat
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from distgp.errors import DistGPError, OptionError, missing_extra, reaching, redact, unreachable
from distgp.io import disk


@dataclass(frozen=True)
class Location:
    """A place on a file system. It can be sent to a worker, and it prints without secrets."""

    fs: fsspec.AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)
    shown: str

    @staticmethod
    def of(url: str | os.PathLike[str] | Location) -> Location:
        if isinstance(url, Location):
            return url
        if not isinstance(url, str | os.PathLike) or not os.fspath(url):
            raise OptionError(
                f"Expected a path or a URL, and got {type(url).__name__} {url!r:.60}."
            )
        text = os.fspath(url)
        if "\0" in text:
            raise OptionError(f"The path {redact(text)!r:.80} holds a NUL character. Remove it.")
        if "://" not in text:
            return Location(LocalFileSystem(), os.path.abspath(os.path.expanduser(text)), text)
        try:
            fs, path = fsspec.core.url_to_fs(text)
        except (ImportError, ValueError) as error:
            if isinstance(error, ImportError) and text.startswith("s3"):
                raise missing_extra("s3fs", "cloud", f"Opening {redact(text)}") from None
            raise OptionError(f"Cannot open {redact(text)}: {redact(error)}") from None
        return Location(fs, path.rstrip("/"), redact(text))

    def __str__(self) -> str:
        return self.shown

    def __truediv__(self, name: str) -> Location:
        return Location(self.fs, f"{self.path}/{name}", f"{self.shown.rstrip('/')}/{name}")

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return self.shown.rstrip("/").rsplit("/", 1)[-1]

    def same(self, other: Location) -> bool:
        if self.local and other.local:
            return os.path.realpath(self.path) == os.path.realpath(other.path)
        return (self.fs.protocol, self.path) == (other.fs.protocol, other.path)

    def sibling(self, name: str) -> Location:
        return Location(self.fs, f"{self.path.rsplit('/', 1)[0]}/{name}", self.shown)

    def _kind(self) -> str | None:
        """Ask in a way that hides no error: fsspec's `exists` and `isdir` take any for a "no"."""
        try:
            if self.local:
                return "directory" if stat.S_ISDIR(os.stat(self.path).st_mode) else "file"
            self.fs.invalidate_cache()
            return str(self.fs.info(self.path)["type"])
        except (FileNotFoundError, NotADirectoryError):
            return None
        except DistGPError:
            raise
        except Exception as error:
            raise unreachable(self, error) from None

    def exists(self) -> bool:
        """Whether the place exists. Only "not found" means no. Any other error is raised."""
        self.fs.invalidate_cache()
        with reaching(self):  # A web server may hand out a file that it does not describe.
            return (not self.local and bool(self.fs.exists(self.path))) or self._kind() is not None

    def is_folder(self) -> bool:
        return self._kind() == "directory"

    def size(self) -> int:
        with reaching(self):
            return int(self.fs.size(self.path))

    def writable(self) -> Location:
        """Refuse a URL with wildcards: to replace it, fsspec would remove every match."""
        if not self.local and set("*?[") & set(self.path):
            raise OptionError(f"Cannot write to {self}: a URL to write may hold no *, ? or [.")
        return self

    def children(self) -> list[str]:
        """The names in a folder; none if it does not exist."""
        try:
            if self.local:
                return os.listdir(self.path)
            self.fs.invalidate_cache()
            with reaching(self):
                paths = self.fs.ls(self.path, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [p.rstrip("/").rsplit("/", 1)[-1] for p in paths if p.rstrip("/") != self.path]

    def files(self) -> list[str]:
        """The paths of all files under a folder, relative to it."""
        if self.local:
            paths = [e.path for e in disk.walk(self.path) if not e.is_dir(follow_symlinks=False)]
        else:
            self.fs.invalidate_cache()
            with reaching(self):
                paths = self.fs.find(self.path)
        return [path[len(self.path) + 1 :].replace(os.sep, "/") for path in paths]

    def read(self) -> bytes:
        with reaching(self):
            return self.fs.cat_file(self.path)

    def read_into(self, buffer: memoryview, start: int = 0) -> int:
        """Fill a buffer of bytes from an offset, as far as the file goes. Return the count."""
        if self.local:
            with open(self.path, "rb") as file:
                file.seek(start)
                return file.readinto(buffer)
        with reaching(self):
            content = self.fs.cat_file(self.path, start=start, end=start + len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def write(self, *pieces: bytes | memoryview, write_back: bool = False) -> None:
        """Write a file that readers see whole or not at all.

        With ``write_back``, the disk begins to take it now, and not at the next `flush`.
        """
        self._write(pieces, flush=False, write_back=write_back)

    def commit(self, content: bytes | memoryview) -> None:
        """Write a file as `write` does, in a way that also outlasts a power cut."""
        self._write([content], flush=True, write_back=False)

    def _write(self, pieces: Sequence[bytes | memoryview], flush: bool, write_back: bool) -> None:
        if not self.local:
            with reaching(self):
                self.fs.pipe_file(self.path, b"".join(pieces))
            return
        folder = os.path.dirname(self.path)
        disk.make_folders(folder) if flush else os.makedirs(folder, exist_ok=True)
        partial = f"{self.path}.{os.urandom(4).hex()}.partial"
        try:
            with open(partial, "wb") as file:
                file.writelines(pieces)
            if flush:
                disk.flush(partial)
            os.replace(partial, self.path)
        except BaseException:
            with contextlib.suppress(OSError):
                os.remove(partial)
            raise
        if flush:
            disk.flush(folder)
        elif write_back:
            disk.start_writing(self.path)

    def flush(self) -> None:
        """Wait until a file, or a folder with all that it holds, is on the disk under its name."""
        if self.local:
            for entry in disk.walk(self.path) if self.is_folder() else ():
                disk.flush(entry.path)
            disk.flush(self.path)
            disk.flush(os.path.dirname(self.path))

    def create(self, content: bytes) -> bool:
        """Write a file unless it exists, and say whether this call did. Only one caller can win.

        On a file system, others may see the file empty for a moment.
        """
        try:
            if self.local:
                disk.make_folders(os.path.dirname(self.path))
                with open(self.path, "xb") as file:
                    file.write(content)
            else:
                with reaching(self):
                    self.fs.pipe_file(self.path, content, mode="create")
        except FileExistsError:
            return False
        return True

    def share(self, target: Location) -> bool:
        """Hard-link or else copy a file that never changes. Return False if it is missing."""
        try:
            if self.local:
                os.makedirs(os.path.dirname(target.path), exist_ok=True)
                with contextlib.suppress(OSError):  # Not every file system has hard links.
                    os.link(self.path, target.path)
                    return True
            with reaching(target):
                self.fs.cp_file(self.path, target.path)
        except FileNotFoundError:
            return False
        return True

    def remove(self) -> None:
        """Remove a file or a folder, if it is there. Another process may be removing it too."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError), reaching(self):
            if not self.local:
                if self.exists():
                    self.fs.rm(self.writable().path, recursive=True)
            elif stat.S_ISDIR(os.lstat(self.path).st_mode):
                shutil.rmtree(self.path)
            else:
                os.remove(self.path)

    def zarr_store(self, *, read_only: bool = False) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        if self.local:
            return LocalStore(self.path, read_only=read_only)
        store = FsspecStore.from_mapper(self.fs.get_mapper(self.path), read_only=read_only)
        store.fs.invalidate_cache()  # Zarr makes a separate file system, which caches listings.
        return store
