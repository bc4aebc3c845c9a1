"""The writer's lock, against other processes, forks and file systems that lack locks."""

import errno
import fcntl
import gc
import io
import os
import signal
import socket
import subprocess
import sys
import types

import filelock
import pytest

import asktell
from asktell import Campaign, CampaignError
from asktell.storage import files, lock
from asktell.storage.lock import WriterLock
from helpers import is_alive, started

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
HOLD = """
import os, sys, asktell
campaign = asktell.Campaign.create(sys.argv[1], asktell.Optimizer([1.0], budget=20))
if sys.argv[2] == "fork" and os.fork():
    sys.stdin.read()
print(os.getpid(), flush=True)
sys.stdin.read()
"""
LOOK = """
import pathlib, sys
from asktell.storage.lock import WriterLock
lock = WriterLock(pathlib.Path(sys.argv[1]))
print(flush=True)
while True:
    lock.holder()
"""


def fresh():
    return asktell.Optimizer([1.0], budget=20, seed=1)


def test_another_writer_is_named_until_it_is_killed(tmp_path):
    assert WriterLock(tmp_path).holder() is None
    with started([sys.executable, "-c", HOLD, tmp_path, "alone"], **PIPES) as writer:
        writer.stdout.readline()
        name = f"another process (pid {writer.pid} on {socket.gethostname()})"
        assert WriterLock(tmp_path).holder() == name
        with pytest.raises(CampaignError) as refusal:
            Campaign.open(tmp_path, wait=0)
        assert f"in use by {name}" in str(refusal.value)
    assert WriterLock(tmp_path).holder() is None


def test_a_handle_left_open_in_this_process_is_named_with_the_remedy(tmp_path):
    campaign = Campaign.create(tmp_path, fresh())
    with pytest.raises(CampaignError, match=rf"this process \(pid {os.getpid()} .*close\(\)"):
        asktell.minimize(sum, [1.0], budget=20, seed=1, campaign=tmp_path)
    del campaign
    gc.collect()
    assert asktell.minimize(sum, [1.0], budget=20, seed=1, campaign=tmp_path).evaluations


def test_an_onlooker_never_makes_a_writer_fail(tmp_path):
    lock = WriterLock(tmp_path)
    with started([sys.executable, "-c", LOOK, tmp_path], **PIPES) as onlooker:
        onlooker.stdout.readline()
        for _ in range(100):
            lock.acquire(0)
            assert lock.holder().startswith("this process")
            lock.release()
            assert lock.holder() is None


def test_a_forked_child_does_not_keep_the_lock_of_a_killed_writer(tmp_path):
    with started([sys.executable, "-c", HOLD, tmp_path, "fork"], **PIPES) as writer:
        child = int(writer.stdout.readline())
        writer.send_signal(signal.SIGKILL)
        writer.wait()
        assert is_alive(child)
        assert WriterLock(tmp_path).holder() is None
        Campaign.open(tmp_path, wait=0).close()


def test_a_forked_child_does_not_free_the_lock_of_a_live_writer(tmp_path):
    lock = WriterLock(tmp_path)
    lock.acquire(0)
    if not (child := os.fork()):
        held = lock.held
        lock.release()
        os._exit(held)
    assert os.waitpid(child, 0)[1] == 0
    with pytest.raises(CampaignError, match="in use"):
        WriterLock(tmp_path).acquire(0)


def test_the_lock_of_release_0_2_and_this_one_exclude_each_other(tmp_path):
    old = filelock.FileLock(tmp_path / "lock", timeout=0)
    with Campaign.create(tmp_path, fresh()), pytest.raises(filelock.Timeout):
        old.acquire()
    with old, pytest.raises(CampaignError, match="in use by another writer"):
        Campaign.open(tmp_path, wait=0)
    Campaign.open(tmp_path, wait=0).close()


def test_a_writer_is_seen_where_its_lock_forbids_reading_its_name(tmp_path, monkeypatch):
    class OnCifs(io.FileIO):
        def read(self, size):
            raise PermissionError(errno.EACCES, "Permission denied")

    with Campaign.create(tmp_path, asktell.Optimizer([1.0], budget=9)) as campaign:
        monkeypatch.setattr(lock, "io", types.SimpleNamespace(FileIO=OnCifs))
        assert campaign.writer == "another process"


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_file_system_without_locks_is_read_but_not_written(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    Campaign.create(tmp_path, fresh()).close()
    with monkeypatch.context() as patch:
        patch.setattr(fcntl, "flock", flock)
        campaign = Campaign.open(tmp_path)
        assert WriterLock(tmp_path).holder() is None
        with pytest.raises(CampaignError, match="has no file locks"):
            campaign.ask()
    assert campaign.ask()


@pytest.mark.parametrize(("code", "plain_syncs"), [(0, 0), (errno.ENOTSUP, 2)])
def test_macos_is_asked_for_a_full_sync(tmp_path, monkeypatch, code, plain_syncs):
    full, plain = [], []

    def control(descriptor, command):
        full.append(command)
        if code:
            raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", control)
        patch.setattr(os, "fsync", plain.append)
        files.write_atomically(tmp_path / "file", b"data")
    assert (full, len(plain)) == ([51, 51], plain_syncs)


def test_windows_waits_for_a_reader_to_let_go(tmp_path, monkeypatch):
    replace, refusals = os.replace, [PermissionError(), PermissionError()]

    def busy_at_first(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(os, "replace", busy_at_first)
        files.write_atomically(tmp_path / "file", b"data")
    assert (tmp_path / "file").read_bytes() == b"data"


def test_a_stale_size_from_a_network_disk_does_not_refuse_a_sound_tell(tmp_path, monkeypatch):
    """NFS answers `stat` from a cache, until the file is opened."""
    history, cache = tmp_path / "history.log", []
    real_stat = os.stat

    def refreshing(real):
        def opened(path, *arguments, **options):
            if str(path) == str(history):
                cache.clear()
            return real(path, *arguments, **options)

        return opened

    def stat(path, **options):
        return cache[0] if cache and str(path) == str(history) else real_stat(path, **options)

    with Campaign.create(tmp_path, fresh()) as campaign:
        campaign.claim(3)
    onlooker, stale = Campaign.open(tmp_path), os.stat(history)
    with Campaign.open(tmp_path) as other_node:
        other_node.tell(0, 1.0)
    monkeypatch.setattr(os, "stat", stat)
    monkeypatch.setattr(os, "open", refreshing(os.open))
    monkeypatch.setattr(io, "open", refreshing(io.open))
    monkeypatch.setattr("builtins.open", refreshing(open))
    cache[:] = [stale]
    assert onlooker.evaluations == 1
    cache[:] = [stale]
    with Campaign.open(tmp_path, wait=0) as this_node:
        this_node.tell(1, 2.0)
    assert [run.value for run in onlooker.runs()] == [1.0, 2.0]
