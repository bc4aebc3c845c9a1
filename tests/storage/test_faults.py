"""A crash or an error at every system call that changes a file."""

import errno
import itertools
import os
import resource
import shutil
import signal
import stat
import tempfile
from pathlib import Path

import pytest

from asktell import Campaign, CampaignError, CheckpointError, Match, Optimizer, Real
from asktell import campaign as campaign_module
from helpers import SPACE, die, fault_at, in_child, measure, run

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def fresh():
    return Optimizer(SPACE, budget=7, seed=1, method="SPSA")


@pytest.fixture
def expected(monkeypatch):
    monkeypatch.setattr(campaign_module, "_SNAPSHOT_RECORDS", 4)
    opt = fresh()
    run(opt)
    return opt.result()


def test_a_kill_at_every_step_of_a_campaign(tmp_path, expected):
    for step in itertools.count():
        folder, acknowledged = tmp_path / str(step), tmp_path / f"{step}.told"
        acknowledged.touch()

        def work(step=step, folder=folder, acknowledged=acknowledged):
            fault_at(step, die, setattr)
            with Campaign.create(folder, fresh()) as campaign:
                while not campaign.done:
                    [trial] = campaign.claim()
                    campaign.tell(trial, measure(trial))
                    acknowledged.write_bytes(bytes(trial.id + 1))

        status = in_child(work)
        assert status in (0, -signal.SIGKILL)
        with Campaign.resume(folder, fresh()) as campaign:
            assert campaign.result().evaluations >= acknowledged.stat().st_size
            run(campaign)
        assert campaign.result() == expected
        assert [row["id"] for row in campaign.history()] == list(range(expected.evaluations))
        if not status:
            break
    assert step > 60


def after_a_kill_at_every_step(drive, tmp_path):
    """Asserts that `drive(folder)`, called again, gives what it gives unbroken. Returns that."""
    unbroken = drive(tmp_path / "unbroken")
    for step in itertools.count():

        def work(step=step):
            fault_at(step, die, setattr)
            drive(tmp_path / str(step))

        status = in_child(work)
        assert drive(tmp_path / str(step)) == unbroken
        if not status:
            break
    assert step > 60
    return unbroken


def test_the_same_with_outputs_constraints_and_an_added_run(tmp_path, expected):
    def calibrate(folder):
        stated = {"objective": Match({"curve": [2, 7]}), "constraints": ["load <= 4"]}
        with Campaign.resume(folder, Optimizer(SPACE, budget=7, seed=1, **stated)) as campaign:
            campaign.add([1, 5], {"curve": [1, 5], "load": 1})
            run(campaign, lambda trial: {"curve": trial.x, "load": trial.x[0]})
        return [(r.id, *r.x, *r.outputs["curve"]) for r in campaign.runs()], str(campaign.result())

    after_a_kill_at_every_step(calibrate, tmp_path)


@pytest.mark.parametrize("method", ["auto", "SPSA"])
def test_the_same_when_it_becomes_asynchronous_and_a_trial_is_very_late(tmp_path, expected, method):
    def optimize(folder):
        for asynchronous in (False, True):
            stated = {"parallel": 3, "method": method, "asynchronous": asynchronous}
            with Campaign.resume(folder, Optimizer(SPACE, budget=9, seed=1, **stated)) as campaign:
                while (asynchronous or not campaign.evaluations) and (trials := campaign.ask()):
                    for _ in range(2):
                        campaign.tell(trials[-1], measure(trials[-1]))
        return [run.id for run in campaign.runs()], campaign.to_optimizer().to_bytes()

    told, _ = after_a_kill_at_every_step(optimize, tmp_path)
    assert told[-1] == 0


def test_a_kill_at_every_step_of_a_correction_leaves_it_whole_or_undone(tmp_path):
    def correct(folder, discards=True):
        with Campaign.resume(folder, Optimizer(wider, budget=7, seed=1), amend=True) as campaign:
            if discards:
                campaign.discard(2, "bad")

    def state(folder):
        return Campaign.open(folder).to_optimizer().to_bytes()

    wider, before = SPACE | {"more": Real(1.0)}, tmp_path / "before"
    with Campaign.create(before, Optimizer(SPACE, budget=7, seed=1)) as campaign:
        run(campaign, until=5)
    stages = [shutil.copytree(before, tmp_path / name) for name in ("amended", "both")]
    correct(stages[0], discards=False)
    correct(stages[1])
    stages, seen = [state(folder) for folder in (before, *stages)], []
    for step in itertools.count():
        folder = shutil.copytree(before, tmp_path / str(step))
        status = in_child(lambda s=step, f=folder: (fault_at(s, die, setattr), correct(f)))
        seen.append(stages.index(state(folder)))
        correct(folder)
        assert state(folder) == stages[2]
        if not status:
            break
    assert seen == sorted(seen)
    assert set(seen) == {0, 1, 2}


def test_a_kill_at_every_step_of_a_save(tmp_path):
    path, old, new = tmp_path / "run.msgpack", fresh(), fresh()
    run(new, until=3)
    for step in itertools.count():
        old.save(path)
        if not in_child(lambda step=step: (fault_at(step, die, setattr), new.save(path))):
            break
        assert Optimizer.load(path).to_bytes() in (old.to_bytes(), new.to_bytes())
    assert step == 8
    assert path.read_bytes() == new.to_bytes()


@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
def test_a_call_that_raised_at_any_step_can_be_repeated(tmp_path, monkeypatch, expected, error):
    def fail():
        raise error

    def repeated(call):
        try:
            return call()
        except (CampaignError, KeyboardInterrupt):
            return call()

    for step in itertools.count():
        folder = tmp_path / str(step)
        with monkeypatch.context() as patch:
            reached = fault_at(step, fail, patch.setattr)
            campaign = repeated(lambda folder=folder: Campaign.resume(folder, fresh()))
            while not campaign.done:
                trial = repeated(campaign.ask)[0]
                repeated(lambda c=campaign, trial=trial: c.tell(trial, measure(trial)))
            repeated(campaign.close)
            if not reached():
                break
        assert Campaign.open(folder).result() == expected
        assert [row["id"] for row in campaign.history()] == list(range(expected.evaluations))
    assert step > 40


def test_nothing_is_acknowledged_or_renamed_before_it_is_synced(tmp_path, monkeypatch):
    """A kill leaves the system's cache intact. A power cut does not, so order is what counts."""
    unsynced = set()

    def inode(descriptor):
        return (
            "folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else os.fstat(descriptor).st_ino
        )

    def watch(name, note):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *arguments: (note(*arguments), real(*arguments))[1])

    def renaming(source, target):
        assert os.stat(source).st_ino not in unsynced
        unsynced.add("folder")

    watch("write", lambda descriptor, data: unsynced.add(inode(descriptor)))
    watch("fsync", lambda descriptor: unsynced.discard(inode(descriptor)))
    watch("replace", renaming)
    fresh().save(tmp_path / "run.msgpack")
    assert not unsynced
    with Campaign.create(
        tmp_path / "campaign", Optimizer(SPACE, budget=70, method="SPSA")
    ) as campaign:
        while run(campaign, until=1):
            assert not unsynced


def test_a_disk_that_really_refuses_more_bytes(tmp_path, expected):
    def work():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        fresh().save(tmp_path / "run.msgpack")
        with Campaign.create(tmp_path, fresh()) as campaign:
            unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
            resource.setrlimit(
                resource.RLIMIT_FSIZE,
                ((tmp_path / "history.log").stat().st_size + 250, unlimited[1]),
            )
            with pytest.raises(CampaignError, match="too large"):
                run(campaign)
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, unlimited[1]))
            with pytest.raises(CheckpointError, match="cannot save"):
                campaign.to_optimizer().save(tmp_path / "run.msgpack")
            resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
            run(campaign)

    assert in_child(work) == 0
    assert Campaign.open(tmp_path).result() == expected
    assert (tmp_path / "run.msgpack").read_bytes() == fresh().to_bytes()
    assert not list(tmp_path.glob(".*"))


def test_a_read_only_folder_reads_and_refuses_writes(expected):
    def work():
        if os.geteuid() == 0:
            os.setuid(65534)  # root may write anywhere
        with Campaign.open(folder) as campaign:
            assert len(list(campaign.history())) == 3
            with pytest.raises(CampaignError, match="Permission denied"):
                campaign.tell(3, 1.0)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with Campaign.create(folder, fresh()) as campaign:
            run(campaign, until=3)
        for path in (*folder.iterdir(), folder):
            path.chmod(0o555)
        assert in_child(work) == 0
        for path in (folder, *folder.iterdir()):
            path.chmod(0o755)
        with Campaign.open(folder) as campaign:
            run(campaign)
        assert campaign.result() == expected
