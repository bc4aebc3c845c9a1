"""The lock that makes one handle the writer of a campaign, and the note of who that is.

The system locks the file `lock`, so a kill frees it. The writer also locks `lock.writer`, which
holds its name. Onlookers test only that one, and so never stand in a writer's way.
"""

import contextlib
import errno
import io
import os
import socket
import sys
import time
import weakref
from collections.abc import Callable
from pathlib import Path

from asktell.errors import CampaignError

_BUSY = (errno.EACCES, errno.EAGAIN)
_ENOTSUPP = 524  # Linux's own, which some network file systems let through
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, _ENOTSUPP)
_POLL = 0.02  # seconds
_ONLOOKERS_WAIT = 1.0  # seconds, though each holds the note for only a moment

if sys.platform == "win32":
    import msvcrt

    def _lock(file: io.FileIO, shared: bool) -> None:
        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

    def _unlock(file: io.FileIO) -> None:
        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _lock(file: io.FileIO, shared: bool) -> None:
        fcntl.flock(file.fileno(), (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)

    def _unlock(file: io.FileIO) -> None:
        fcntl.flock(file.fileno(), fcntl.LOCK_UN)


class WriterLock:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path, self._note = folder / "lock", folder / "lock.writer"
        self._files: list[io.FileIO] = []
        self.held = False  # whether this handle is the writer
        weakref.finalize(self, _close_all, self._files).atexit = False
        _locks.add(self)

    def acquire(self, wait: float) -> None:
        if self.held:
            return
        try:
            if not _keep_trying(self._take, wait):
                raise self._in_use()
            with contextlib.suppress(OSError):  # the name is a courtesy, as on a full disk
                self._sign()
            self.held = True
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            raise CampaignError(
                f"the file system of {self._folder} has no file locks ({error.strerror}), so "
                "nothing could keep two writers apart; keep the campaign elsewhere, or have it "
                "mounted with locks (`flock` on Lustre)"
            ) from error
        finally:
            if not self.held:
                self.release()

    def release(self) -> None:
        self.held = False
        _close_all(self._files)

    def holder(self) -> str | None:
        """The live writer, if there is one. One of release 0.2.0 leaves no name, and is missed."""
        try:
            with io.FileIO(self._note) as note:
                if _try_lock(note, shared=True):
                    _unlock(note)  # a fork in another thread may have copied the descriptor
                    return None
                name = ""
                with contextlib.suppress(OSError):  # on CIFS, a locked file cannot be read
                    note.seek(1)
                    name = note.read(300).decode(errors="replace").strip()
        except OSError:
            return None
        if name == _own_name():
            return f"this process ({name})"
        return f"another process ({name})" if name and name.isprintable() else "another process"

    def _open(self, path: Path) -> io.FileIO:
        flags = os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
        file = io.FileIO(path, "r+", opener=lambda name, usual: os.open(name, usual | flags, 0o666))
        self._files.append(file)
        return file

    def _take(self) -> bool:
        _close_all(self._files)
        file = self._open(self._path)
        # Release 0.2.0 may remove the file as it lets go, and a lock on that one keeps nobody out.
        return _try_lock(file) and os.fstat(file.fileno()).st_nlink > 0

    def _sign(self) -> None:
        note = self._open(self._note)
        with contextlib.suppress(OSError):
            note.seek(1)  # Windows lets nobody else read the byte that is locked
            note.write(_own_name().encode())
            note.truncate()
        _keep_trying(lambda: _try_lock(note), _ONLOOKERS_WAIT)

    def _in_use(self) -> CampaignError:
        holder = self.holder() or "another writer"
        remedy = (
            "call close() on the Campaign that is writing it, or let its run end"
            if holder.startswith("this")
            else "stop it or wait for it to end"
        )
        return CampaignError(
            f"the campaign {self._folder} is in use by {holder}; {remedy}. Reading needs no lock"
        )

    def _disown(self) -> None:
        """In a forked child. The lock is shared with the parent, so unlocking would free both."""
        self.held = False
        while self._files:
            self._files.pop().close()


def _own_name() -> str:
    return f"pid {os.getpid()} on {socket.gethostname()}"


def _try_lock(file: io.FileIO, shared: bool = False) -> bool:
    try:
        _lock(file, shared)
    except OSError as error:
        if error.errno not in _BUSY:
            raise
        return False
    return True


def _keep_trying(attempt: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not attempt():
        if seconds >= 0 and time.monotonic() >= deadline:  # a negative wait has no end
            return False
        time.sleep(_POLL)
    return True


def _close_all(files: list[io.FileIO]) -> None:
    while files:
        with contextlib.suppress(OSError), files.pop() as file:
            _unlock(file)


def _disown_all() -> None:
    for lock in _locks:
        lock._disown()


_locks: weakref.WeakSet[WriterLock] = weakref.WeakSet()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown_all)
