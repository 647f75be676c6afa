"""Readers that still need a store's content. A save or a job leaves it alone while they last."""

import contextlib
import errno
import os
import threading

import portalocker

from distgp.io import leases
from distgp.io.location import Location


def _lock(content: Location, stack: contextlib.ExitStack, *, shared: bool) -> bool | None:
    """Try the system's lock on the content's group file. None if this place has no locks."""
    if not content.local or os.name != "posix":
        return None
    # NFS gives an exclusive lock only on a file that is open for writing.
    file = stack.enter_context(open((content / "zarr.json").path, "rb" if shared else "r+b"))  # noqa: SIM115
    kind = portalocker.LOCK_SH if shared else portalocker.LOCK_EX
    try:
        portalocker.lock(file, kind | portalocker.LOCK_NB)
    except portalocker.AlreadyLocked:
        return False
    except portalocker.LockException:
        return None
    return True


def start_reading(content: Location) -> contextlib.ExitStack:
    """Mark the content as in use, until `stop_reading` is given the result."""
    stack = contextlib.ExitStack()
    # One who may neither lock nor write can still read.
    with contextlib.suppress(OSError, NotImplementedError):
        if not _lock(content, stack, shared=True):
            stack.enter_context(leases.lease(content, "reading"))
    return stack


def stop_reading(stack: contextlib.ExitStack) -> None:
    if threading.current_thread() is threading.main_thread():
        stack.close()
    else:  # The garbage collector may call this from fsspec's thread, which cannot wait for itself.
        threading.Thread(target=stack.close, daemon=True).start()


def is_being_read(content: Location) -> bool:
    try:
        with contextlib.ExitStack() as stack:
            if _lock(content, stack, shared=False) is False:
                return True
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR):
            raise
    return bool(leases.holders(content, "reading"))
