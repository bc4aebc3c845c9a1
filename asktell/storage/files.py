"""Files that are whole or absent, even after a crash."""

import contextlib
import errno
import os
import secrets
import stat
import sys
import time
from pathlib import Path

from asktell.errors import CheckpointError
from asktell.storage.codec import LARGEST_FILE

PathLike = str | os.PathLike[str]
BINARY = getattr(os, "O_BINARY", 0)
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY)
_WINDOWS_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds


def write_all(descriptor: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(descriptor, view) :]


def sync(descriptor: int) -> None:
    """Return once the data is on the disk. On macOS, `fsync` leaves it in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    os.fsync(descriptor)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a reader or a virus scanner has either file open, so wait a little."""
    for pause in _WINDOWS_PAUSES if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


def sync_folder(folder: Path) -> None:
    """Make a rename or a new file durable, where the system lets a folder be synced."""
    if os.name == "nt":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        sync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def write_atomically(path: Path, data: bytes, keep_as: Path | None = None) -> None:
    """Replace `path` in one step. With `keep_as`, the file that was there moves to that name."""
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL | BINARY, 0o666)
        try:
            write_all(descriptor, data)
            sync(descriptor)
        finally:
            os.close(descriptor)
        with contextlib.suppress(OSError):
            temporary.chmod(stat.S_IMODE(path.stat().st_mode))
        if keep_as is not None and path.exists():
            _replace(path, keep_as)
        _replace(temporary, path)
    except BaseException:
        with contextlib.suppress(OSError):
            temporary.unlink()
        raise
    sync_folder(path.parent)


def read_whole(path: Path) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise CheckpointError("it is not a file; a campaign folder opens with Campaign.open")
        if status.st_size > LARGEST_FILE:
            raise CheckpointError(f"it is over {LARGEST_FILE:,} bytes, too large to be asktell's")
        return path.read_bytes()
    except OSError as error:
        raise CheckpointError(f"{error.strerror}; check the path") from error
