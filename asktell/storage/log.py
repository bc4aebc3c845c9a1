"""The append-only file of checksummed records behind a campaign.

A record is the mark, its payload's length, the payload's CRC-32, the CRC-32 of those twelve bytes,
and then the payload. The header's own checksum keeps a damaged length from passing for a torn tail.
"""

import contextlib
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from asktell.errors import CampaignError
from asktell.storage import files

MARK = b"\xa7ATR"
TAIL = 1024
_FIELDS = struct.Struct(">4sII")
_HEADER = _FIELDS.size + 4
_CHUNK = 2**20
_MENDABLE = 16


class Position(NamedTuple):
    """An offset, and the bytes just before it, which identify the file and can mend its end."""

    offset: int = 0
    tail: bytes = b""

    def after(self, data: bytes) -> "Position":
        return Position(self.offset + len(data), (self.tail + data[-TAIL:])[-TAIL:])


def framed(payload: bytes) -> bytes:
    fields = _FIELDS.pack(MARK, len(payload), zlib.crc32(payload))
    return b"".join([fields, zlib.crc32(fields).to_bytes(4, "big"), payload])


def _is_sound(header: bytes) -> bool:
    return len(header) == _HEADER and zlib.crc32(header[:-4]).to_bytes(4, "big") == header[-4:]


class LogReader:
    """Reads the file as it was when opened, with `known` standing in for its last bytes."""

    def __init__(self, file: BinaryIO, known: Position) -> None:
        self._file, self._known = file, known
        self.on_disk = os.fstat(file.fileno()).st_size
        begin = known.offset - len(known.tail)
        file.seek(min(begin, self.on_disk))
        found = file.read(len(known.tail))
        # A few wrong bytes are damage that `known` mends. Many mean that this is another file.
        wrong = 0 if found == known.tail else sum(map(int.__ne__, found, known.tail))
        self.lacks_known = self.on_disk < begin or wrong > _MENDABLE
        self._size = self.on_disk if self.lacks_known else max(self.on_disk, known.offset)

    def _read(self, offset: int, count: int) -> bytes:
        self._file.seek(min(offset, self.on_disk))
        data = self._file.read(max(0, min(count, self.on_disk - offset)))
        begin, end = self._known.offset - len(self._known.tail), self._known.offset
        if self.lacks_known or offset >= end or offset + count <= begin:
            return data
        middle = self._known.tail[max(0, offset - begin) : offset + count - begin]
        return data[: max(0, begin - offset)] + middle + data[end - offset :]

    def records(self, offset: int) -> Iterator[bytes | int]:
        """Each record from `offset` on, or the offset of a damaged one. A torn tail ends it."""
        while offset < self._size:
            header = self._read(offset, _HEADER)
            if _is_sound(header):
                _, length, checksum = _FIELDS.unpack_from(header)
                if offset + _HEADER + length > self._size:
                    return
                payload = self._read(offset + _HEADER, length)
                if zlib.crc32(payload) == checksum:
                    yield header + payload
                    offset += _HEADER + length
                    continue
            following = self._next_header(offset + 1)
            if following is None and offset >= self._known.offset and self._is_torn(offset, header):
                return
            yield offset
            offset = self._size if following is None else following

    def _is_torn(self, offset: int, header: bytes) -> bool:
        """Whether the last, unsound record was never whole, and so never acknowledged."""
        # A power cut can leave the right size, and zeros where nothing was written.
        if len(header) < _HEADER or not any(self._read(self._size - 8, 8)):
            return True
        if _is_sound(header):
            return False
        _, length, checksum = _FIELDS.unpack_from(header)
        rest = self._size - offset - _HEADER
        if rest and length == rest:
            return False
        running = 0
        for start in range(offset + _HEADER, self._size, _CHUNK):
            running = zlib.crc32(self._read(start, _CHUNK), running)
        return not rest or running != checksum

    def _next_header(self, offset: int) -> int | None:
        for start in range(offset, self._size, _CHUNK):
            chunk = self._read(start, _CHUNK + _HEADER)
            place = chunk.find(MARK)
            while place >= 0:
                if _is_sound(chunk[place : place + _HEADER]):
                    return start + place
                place = chunk.find(MARK, place + 1)
        return None


def payload_of(record: bytes) -> bytes:
    return record[_HEADER:]


class Writer:
    """Appends at `position`, after dropping a torn tail and restoring the bytes before it."""

    def __init__(self, path: Path, position: Position, size_when_read: int) -> None:
        self._path = path
        self._descriptor = os.open(path, os.O_RDWR | files.BINARY)
        try:
            self._require_size(size_when_read)  # only now: on NFS, opening refreshes the size
            begin = position.offset - len(position.tail)
            os.lseek(self._descriptor, begin, os.SEEK_SET)
            if os.read(self._descriptor, TAIL + 1) != position.tail:
                os.lseek(self._descriptor, begin, os.SEEK_SET)
                files.write_all(self._descriptor, position.tail)
                os.ftruncate(self._descriptor, position.offset)
            # A killed writer may have left records that are not synced.
            files.sync(self._descriptor)
        except BaseException:
            self.close()
            raise

    def _require_size(self, size: int) -> None:
        """File locks are best-effort on network file systems, so look before writing."""
        if os.stat(self._path).st_size != size:
            raise CampaignError(
                f"{self._path} was changed by someone else while this process held the lock; "
                "stop the other writer, then try again"
            )

    def append(self, offset: int, record: bytes) -> None:
        self._require_size(offset)
        try:
            files.write_all(self._descriptor, record)
            files.sync(self._descriptor)
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(self._descriptor, offset)
            raise

    def close(self) -> None:
        os.close(self._descriptor)
