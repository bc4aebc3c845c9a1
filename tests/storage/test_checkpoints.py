import zlib

import msgpack
import numpy as np
import pytest

from asktell import CheckpointError, Optimizer
from helpers import MIXED, run


@pytest.fixture
def opt():
    opt = Optimizer(MIXED, budget=100, seed=1, method="SPSA2-1UR")
    run(opt, until=13)
    return opt


def test_a_checkpoint_reads_as_documented_without_asktell(opt):
    data = opt.to_bytes()
    document = msgpack.unpackb(data)
    assert list(document) == ["format", "version", "state", "crc32"]
    assert (document["format"], document["version"]) == ("asktell checkpoint", 4)
    assert document["crc32"] == zlib.crc32(data[:-4]).to_bytes(4, "big")
    points = document["state"]["block"]["points"]
    assert (
        np.frombuffer(points["float64"], "<f8").reshape(points["shape"]) == opt.ask()[0].x
    ).all()


def test_every_truncation_is_named(opt):
    data = opt.to_bytes()
    for size in range(len(data)):
        with pytest.raises(CheckpointError, match=r"truncated|empty"):
            Optimizer.from_bytes(data[:size])


@pytest.mark.parametrize("bits", [0x01, 0x80, 0xFF])
def test_every_flipped_byte_is_named(opt, bits):
    data = opt.to_bytes()
    for place in range(len(data)):
        with pytest.raises(CheckpointError, match="damaged"):
            Optimizer.from_bytes(data[:place] + bytes([data[place] ^ bits]) + data[place + 1 :])


@pytest.mark.parametrize(
    "data", [b"budget = 3\n", msgpack.packb({"version": 1}), b"\x80\x04K\x01."]
)
def test_a_foreign_file_is_named(tmp_path, data):
    (tmp_path / "other").write_bytes(data)
    with pytest.raises(CheckpointError, match="other: it is not an asktell checkpoint"):
        Optimizer.load(tmp_path / "other")


def test_a_newer_format_is_named(opt):
    body = msgpack.packb(msgpack.unpackb(opt.to_bytes()) | {"version": 5})[:-4]
    with pytest.raises(CheckpointError, match=r"version, 5, is newer than 4.*upgrade"):
        Optimizer.from_bytes(body + zlib.crc32(body).to_bytes(4, "big"))


def test_bad_paths_are_named(tmp_path, opt):
    with pytest.raises(CheckpointError, match="No such file"):
        Optimizer.load(tmp_path / "absent")
    with pytest.raises(CheckpointError, match=r"Campaign\.open"):
        Optimizer.load(tmp_path)
    with pytest.raises(CheckpointError, match="cannot save"):
        opt.save(tmp_path / "absent" / "run.msgpack")


def test_saving_keeps_a_link_and_the_files_mode(tmp_path, opt):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    opt.save(link)
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o600
    assert Optimizer.load(real).ask() == opt.ask()
