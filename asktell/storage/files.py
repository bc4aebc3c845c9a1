"""Files that are whole or absent, even after a crash."""

import contextlib
import errno
import os
import secrets
import stat
from pathlib import Path

from asktell.errors import CheckpointError
from asktell.storage.codec import LARGEST_FILE

PathLike = str | os.PathLike[str]
BINARY = getattr(os, "O_BINARY", 0)


def write_all(descriptor: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(descriptor, view) :]


def sync_folder(folder: Path) -> None:
    """Make a rename or a new file durable, where the system lets a folder be synced."""
    if os.name == "nt":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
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
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
        with contextlib.suppress(OSError):
            temporary.chmod(stat.S_IMODE(path.stat().st_mode))
        if keep_as is not None and path.exists():
            os.replace(path, keep_as)
        os.replace(temporary, path)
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
