"""Local paths and fsspec URLs."""

from __future__ import annotations

import contextlib
import os
from dataclasses import dataclass, field
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from distgp.errors import OptionError, StoreError, missing_extra, redact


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

    def exists(self) -> bool:
        self.fs.invalidate_cache()
        try:
            return bool(self.fs.exists(self.path))
        except OSError:
            raise
        except Exception as error:  # Cloud clients have their own error classes.
            raise StoreError(
                f"Cannot reach {self}: {redact(error)}. Check the address and the credentials."
            ) from None

    def writable(self) -> Location:
        """Refuse a URL with wildcards: to replace it, fsspec would remove every match."""
        if not self.local and set("*?[") & set(self.path):
            raise OptionError(f"Cannot write to {self}: a URL to write may hold no *, ? or [.")
        return self

    def children(self) -> list[str]:
        self.fs.invalidate_cache()
        paths = self.fs.ls(self.path, detail=False)
        return [p.rstrip("/").rsplit("/", 1)[-1] for p in paths if p.rstrip("/") != self.path]

    def read(self) -> bytes:
        return self.fs.cat_file(self.path)

    def write(self, content: bytes | memoryview) -> None:
        """Write a file that readers see whole or not at all."""
        if not self.local:
            self.fs.pipe_file(self.path, bytes(content))
            return
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        partial = f"{self.path}.{os.urandom(4).hex()}.partial"
        try:
            with open(partial, "wb") as file:
                file.write(content)
            os.replace(partial, self.path)
        finally:
            if os.path.exists(partial):
                os.remove(partial)

    def create(self, content: bytes) -> bool:
        """Write a file unless it exists, and say whether this call did. Only one caller can win."""
        try:
            if not self.local:
                self.fs.pipe_file(self.path, content, mode="create")
                return True
            draft = self.sibling(f".{os.urandom(4).hex()}")
            draft.write(content)
            try:
                os.link(draft.path, self.path)
            finally:
                os.remove(draft.path)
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
            self.fs.cp_file(self.path, target.path)
        except FileNotFoundError:
            return False
        return True

    def remove(self) -> None:
        if self.exists():
            self.fs.rm(self.writable().path, recursive=True)

    def zarr_store(self, *, read_only: bool = False) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        if self.local:
            return LocalStore(self.path, read_only=read_only)
        store = FsspecStore.from_mapper(self.fs.get_mapper(self.path), read_only=read_only)
        store.fs.invalidate_cache()  # Zarr makes a separate file system, which caches listings.
        return store
