"""Plain data to and from msgpack, and the checksummed document around it."""

import contextlib
import math
import zlib
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np

from asktell.errors import AskTellError, CheckpointError, NewerFormatError

VERSION = 4
LARGEST_FILE = 2**31
_MOST_ITEMS = 2_000_000
_DEEPEST_ARRAY = 2
_CHECKSUM_KEY = msgpack.packb("crc32") + b"\xc4\x04"


def _encode_array(value: object) -> dict[str, Any]:
    if not isinstance(value, np.ndarray):
        raise TypeError(f"cannot save a {type(value).__name__}")
    return {"shape": value.shape, "float64": value.astype("<f8", copy=False).tobytes()}


def pack(data: object) -> bytes:
    packed: bytes = msgpack.packb(data, default=_encode_array)
    return packed


class _Decoder:
    """Counts what it builds, so that a small file cannot ask for much memory."""

    def __init__(self) -> None:
        self._items = 0

    def count(self, container: Any) -> Any:
        self._items += len(container) + 10
        if self._items > _MOST_ITEMS:
            raise ValueError(f"it holds over {_MOST_ITEMS:,} items")
        return container

    def mapping(self, mapping: dict[str, Any]) -> Any:
        if "float64" not in self.count(mapping):
            return mapping
        shape, values = mapping["shape"], np.frombuffer(mapping["float64"], "<f8")
        if not 1 <= len(shape) <= _DEEPEST_ARRAY or any(type(n) is not int or n < 0 for n in shape):
            raise ValueError("an array has an impossible shape")
        if math.prod(shape) != len(values):
            raise ValueError("an array does not fill its shape")
        return values.astype(np.float64).reshape(shape)


def unpack(data: bytes) -> Any:
    # Skipping allocates nothing, and proves that every length in the data is backed by bytes.
    skipper = msgpack.Unpacker(max_buffer_size=len(data) + 1)
    skipper.feed(data)
    skipper.skip()
    del skipper
    decoder = _Decoder()
    return msgpack.unpackb(
        data,
        object_hook=decoder.mapping,
        list_hook=decoder.count,
        max_array_len=_MOST_ITEMS,
        max_map_len=1000,
        max_ext_len=0,
    )


@contextlib.contextmanager
def checking_contents() -> Iterator[None]:
    """Anything that goes wrong while saved data is rebuilt is the data's fault."""
    try:
        yield
    except CheckpointError:
        raise
    except (
        AskTellError,
        ArithmeticError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        RecursionError,
        msgpack.UnpackException,
    ) as error:
        raise CheckpointError(
            f"the saved state is not one that asktell writes ({type(error).__name__}: "
            f"{str(error)[:300]}); use an earlier copy"
        ) from error


def _opening(kind: str) -> bytes:
    return b"\x84" + pack("format") + pack(f"asktell {kind}") + pack("version")


def seal(kind: str, state: object) -> bytes:
    """One msgpack map: format, version, state, and last a CRC-32 of all the bytes before it."""
    parts = [_opening(kind), pack(VERSION), pack("state"), pack(state), _CHECKSUM_KEY]
    checksum = 0
    for part in parts:  # joined only once, since a state can be hundreds of megabytes
        checksum = zlib.crc32(part, checksum)
    return b"".join([*parts, checksum.to_bytes(4, "big")])


def version_of(kind: str, data: bytes) -> int:
    unpacker = msgpack.Unpacker(max_buffer_size=100)
    unpacker.feed(data[:100][len(_opening(kind)) :])
    with contextlib.suppress(ValueError, msgpack.UnpackException):
        if type(version := unpacker.unpack()) is int:
            return version
    return 0


def unseal(kind: str, data: bytes) -> Any:
    """The state, in whichever format `version_of` gives."""
    opening = _opening(kind)
    if len(data) > LARGEST_FILE:
        raise CheckpointError(f"it is over {LARGEST_FILE:,} bytes, too large for an asktell {kind}")
    if len(data) <= len(opening) and opening.startswith(data):
        raise CheckpointError(f"it is {'truncated' if data else 'empty'}; use an earlier copy")
    if not data.startswith(opening):
        raise CheckpointError(
            f"it is not an asktell {kind}, or its start is damaged; check the path"
        )
    intact = zlib.crc32(memoryview(data)[:-4]).to_bytes(4, "big") == data[-4:]
    version = version_of(kind, data)
    if version > VERSION:
        raise (NewerFormatError if intact else CheckpointError)(
            f"its format version, {version}, is newer than {VERSION}, the last that this release "
            f"reads{'' if intact else ', or it is damaged'}; upgrade asktell"
        )
    if not intact:
        fault = (
            "damaged: its checksum is wrong"
            if data[:-4].endswith(_CHECKSUM_KEY)
            else "truncated, or damaged at its end"
        )
        raise CheckpointError(f"it is {fault}; use an earlier copy")
    with checking_contents():
        document = unpack(data)
        if not 1 <= document["version"] <= VERSION:
            raise ValueError("there is no such format version")
        return document["state"]
