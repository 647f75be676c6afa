"""What a local file system offers against power cuts: flushing, and exchanging two names."""

import contextlib
import ctypes
import errno
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP}
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2  # macOS calls it RENAME_SWAP.
_writer = ThreadPoolExecutor(1, "distgp-write-back")


def flush(path: str) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:
        if os.path.isdir(path):  # A folder may be writable and not readable.
            return
        raise
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def _write_back(path: str) -> None:
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            # This drops only pages that are on the disk already, so new ones stay in the cache.
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        finally:
            os.close(descriptor)


def start_writing(path: str) -> None:
    """Have the system begin to put a file on the disk. A busy disk holds up only another thread."""
    if hasattr(os, "posix_fadvise"):
        _writer.submit(_write_back, path)


def walk(folder: str) -> Iterator[os.DirEntry[str]]:
    """Everything under a folder, children first. Unlike `os.walk`, it hides no error."""
    with os.scandir(folder) as listing:
        entries = list(listing)
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from walk(entry.path)
        yield entry


def make_folders(path: str) -> None:
    """Make folders as `os.makedirs` does, with each new name flushed."""
    if not os.path.isdir(path):
        parent = os.path.dirname(path)
        if parent != path:
            make_folders(parent)
        os.makedirs(path, exist_ok=True)
        flush(parent)


def exchange(first: str, second: str) -> bool:
    """Swap two names in one step. Return False where that cannot be done, as on NFS."""
    if os.name != "posix":
        return False
    libc = ctypes.CDLL(None, use_errno=True)
    source = os.fsencode(first)
    target = os.fsencode(second)
    if hasattr(libc, "renameat2"):
        status = libc.renameat2(_AT_FDCWD, source, _AT_FDCWD, target, _RENAME_EXCHANGE)
    elif hasattr(libc, "renamex_np"):
        status = libc.renamex_np(source, target, _RENAME_EXCHANGE)
    else:
        return False
    code = ctypes.get_errno()
    if status and code not in _UNSUPPORTED:
        raise OSError(code, os.strerror(code), second)
    return not status
