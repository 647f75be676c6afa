"""Fail the file operations under a folder, one at a time."""

import builtins
import contextlib
import errno
import io
import os
import shutil
import sys
import threading

import pytest

from distgp.io import disk

LONG = bool(os.environ.get("DISTGP_LONG_TESTS"))
"""Whether to fail every operation, and to fuzz for longer."""

CHANGES = {"replace", "rename", "remove", "unlink", "rmdir", "link", "symlink", "exchange"}
_OTHERS = {"stat", "lstat", "listdir", "scandir", "mkdir"}
_OPERATIONS = [(os, name) for name in (CHANGES | _OTHERS) - {"exchange"}]
_OPERATIONS += [(builtins, "open"), (io, "open"), (disk, "exchange"), (disk, "flush")]


def _call_site(depth, modules="distgp."):
    """The innermost lines of distgp that led to this operation."""
    frame = sys._getframe()
    lines = []
    while frame := frame.f_back:
        if frame.f_globals["__name__"].startswith(modules):
            lines.append((frame.f_globals["__name__"], frame.f_lineno))
    return tuple(lines[:depth])


@contextlib.contextmanager
def intercepted(folder, before):
    """Call ``before(operation, *arguments)`` ahead of each operation under ``folder``."""
    lock = threading.RLock()
    inside = []

    def wrap(name, function):
        def wrapper(*arguments, **options):
            paths = [str(a) for a in arguments[:2] if isinstance(a, str | os.PathLike)]
            if options.get("dir_fd") is None and not any(p.startswith(str(folder)) for p in paths):
                return function(*arguments, **options)
            with lock:
                if not inside:
                    inside.append(name)
                    try:
                        before(name, *arguments)
                    finally:
                        inside.clear()
                return function(*arguments, **options)

        return wrapper

    with pytest.MonkeyPatch.context() as patch:
        for module, name in _OPERATIONS:
            patch.setattr(module, name, wrap(name, getattr(module, name)))
        yield


def each_failure(folder, action, depth=99, modules="distgp."):
    """Yield whether ``action`` went through, once for each operation that is made to fail.

    Each attempt starts from the folder as it is now. The quick mode fails one operation for each
    call site, told apart by ``depth`` frames of ``modules``.
    """
    start = shutil.copytree(folder, f"{folder}.start", symlinks=True)
    tried = set()
    while True:
        seen = []
        failed = []

        def fail(name, *arguments, seen=seen, failed=failed):
            seen.append(name)
            key = len(seen) if LONG else (name in CHANGES and depth > 1, _call_site(depth, modules))
            if not failed and key not in tried:
                tried.add(key)
                failed.append(key)
                raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))

        with intercepted(folder, fail):
            succeeded = action()
        if not failed:
            return
        yield succeeded
        shutil.rmtree(folder)
        shutil.copytree(start, folder, symlinks=True)


def each_kill(folder, action, depth=99):
    """Copies of the folder as a kill before each change that ``action`` makes would leave it."""
    copies = {}

    def copy(name, *arguments):
        key = len(copies) if LONG or depth is None else (name, _call_site(depth))
        if name in CHANGES and key not in copies:
            target = folder.with_name(f"killed-{len(copies)}")
            copies[key] = shutil.copytree(folder, target, symlinks=True)

    with intercepted(folder, copy):
        assert action()
    return list(copies.values())


def assert_flushed_first(folder, action, published, contents):
    """All of ``contents()`` reaches the disk before ``published`` is replaced, and then it does."""
    flushed = set()
    before = []

    def note(name, *arguments):
        if name == "flush":
            flushed.add(os.stat(arguments[0]).st_ino)
        elif name in CHANGES and str(arguments[-1]) == str(published):
            before[:] = [flushed.copy()]
            flushed.discard(published.parent.stat().st_ino)

    with intercepted(folder, note):
        assert action()
    assert [path for path in contents() if path.stat().st_ino not in before[0]] == []
    assert published.parent.stat().st_ino in flushed
