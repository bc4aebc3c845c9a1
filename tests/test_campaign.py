import shutil
import subprocess
import sys

import pandas as pd
import pytest

from asktell import Campaign, CampaignError, Optimizer, Real, SettingsError, TrialError
from helpers import SPACE, flaky, measure, run, started


def fresh(**settings):
    return Optimizer(SPACE, **{"budget": 200, "seed": 1, "method": "SPSA"} | settings)


def crashed_copy(tmp_path, count=90):
    """A folder as a kill would leave it: records after the last snapshot."""
    with Campaign.create(tmp_path / "live", fresh()) as campaign:
        run(campaign, flaky, until=count)
        return shutil.copytree(campaign.path, tmp_path / "copy")


def flip(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 0x40
    path.write_bytes(data)


def assert_resumes(path, count):
    unbroken = fresh()
    run(unbroken, flaky)
    with Campaign.open(path) as campaign:
        assert campaign.result().evaluations == count
        run(campaign, flaky)
    assert campaign.result() == unbroken.result()
    assert [row["id"] for row in campaign.history()] == list(range(unbroken.result().evaluations))


def test_a_copied_or_moved_folder_resumes(tmp_path):
    assert_resumes(crashed_copy(tmp_path), 90)
    assert_resumes((tmp_path / "live").rename(tmp_path / "moved elsewhere"), 90)


def test_history_goes_into_a_data_frame(tmp_path):
    with Campaign.create(
        tmp_path, Optimizer(SPACE | {"value": Real(1)}, budget=40, seed=1)
    ) as campaign:
        told = run(campaign, flaky)
    frame = pd.DataFrame(campaign.history())
    assert frame["rate"].tolist() == [trial.params["rate"] for trial in told]
    assert frame["param.value"].tolist() == [trial.params["value"] for trial in told]
    assert frame["servers"].dtype.kind == "i"
    assert (
        frame["value"].isna().sum()
        == frame["error"].notna().sum()
        == campaign.result().failures
        > 0
    )


def test_claims_and_extensions_are_durable_and_repeats_write_nothing(tmp_path):
    with Campaign.create(tmp_path / "a", fresh()) as campaign:
        first, second, third = campaign.claim(3)
        campaign.release(second)
        campaign.tell(first, 1.0)
        campaign.extend(5)
        size = (tmp_path / "a/history.log").stat().st_size
        campaign.tell(first, 1.0)
        with pytest.raises(TrialError):
            campaign.tell(first, 2.0)
        assert (tmp_path / "a/history.log").stat().st_size == size
        copy = Campaign.open(shutil.copytree(tmp_path / "a", tmp_path / "b"))
    assert copy.claimed == [third]
    assert copy.result().budget == 205


def test_one_writer_at_a_time_and_readers_never_wait(tmp_path):
    with Campaign.create(tmp_path, fresh()) as writer, Campaign.open(tmp_path) as other:
        run(writer, until=3)
        assert other.result().evaluations == len(list(other.history())) == 3
        with pytest.raises(CampaignError, match="in use"):
            other.ask()
        run(writer, until=2)
        writer.close()
        assert other.ask()[0].id == 5
        with pytest.raises(CampaignError, match="closed"):
            writer.tell(5, 1.0)


def test_a_killed_lock_holder_is_no_obstacle(tmp_path):
    Campaign.create(tmp_path, fresh()).close()
    hold = (
        "import asktell, sys; c = asktell.Campaign.open(sys.argv[1], wait=0); "
        "print(flush=True); input()"
    )
    with started(
        [sys.executable, "-c", hold, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        with pytest.raises(CampaignError, match="in use"):
            Campaign.open(tmp_path, wait=0)
        holder.kill()
        holder.wait()
        with Campaign.open(tmp_path, wait=0) as campaign:
            assert campaign.claim()


@pytest.mark.parametrize("before", [0, 2])
def test_a_writer_that_got_past_the_lock_is_noticed(tmp_path, before):
    with Campaign.create(tmp_path, fresh()) as first:
        run(first, flaky, until=before)
        (tmp_path / "lock").unlink()
        with Campaign.open(tmp_path) as second:
            run(second, flaky, until=2)
        with pytest.raises(CampaignError, match="someone else"):
            first.tell(before, measure(first.ask()[0]))
    assert_resumes(tmp_path, before + 2)


def test_create_never_overwrites_and_open_never_creates(tmp_path):
    with pytest.raises(CampaignError, match="no campaign"):
        Campaign.open(tmp_path / "absent", wait=0)
    assert not (tmp_path / "absent").exists()
    folder = crashed_copy(tmp_path)
    with pytest.raises(CampaignError, match="already holds"):
        Campaign.create(folder, fresh())
    with pytest.raises(SettingsError, match="seed was 1 and is now 2"):
        Campaign.resume(folder, fresh(seed=2))
    assert_resumes(folder, 90)


def test_a_tail_torn_at_any_byte_is_dropped(tmp_path):
    folder = crashed_copy(tmp_path)
    history = folder / "history.log"
    data = history.read_bytes()
    last = data.rindex(b"\xa7ATR")
    for size in range(last, len(data) - 8):
        for padding in (0, len(data) - size):  # cut short, or zeros where the rest should be
            history.write_bytes(data[:size] + bytes(padding))
            assert Campaign.open(folder).result().evaluations == 89
    assert_resumes(folder, 89)


def test_rubbish_after_the_last_record_is_dropped(tmp_path):
    folder = crashed_copy(tmp_path)
    with (folder / "history.log").open("ab") as history:
        history.write(b"half a record, or any other rubbish" * 3)
    assert_resumes(folder, 90)


def test_a_history_cut_just_behind_its_snapshot_is_mended(tmp_path):
    crashed_copy(tmp_path)
    history = tmp_path / "live/history.log"
    history.write_bytes(history.read_bytes()[:-300])
    assert len(list(Campaign.open(history.parent).history())) == 90
    assert_resumes(history.parent, 90)


@pytest.mark.parametrize(
    "names", [["snapshot.msgpack"], ["snapshot.msgpack", "snapshot.previous.msgpack"]]
)
@pytest.mark.parametrize("harm", [lambda path: flip(path, 200), lambda path: path.unlink()])
def test_damaged_snapshots_lose_nothing(tmp_path, names, harm):
    folder = crashed_copy(tmp_path)
    for name in names:
        harm(folder / name)
    assert_resumes(folder, 90)


def test_a_flip_anywhere_in_the_last_two_records_is_reported(tmp_path):
    folder = crashed_copy(tmp_path, 5)
    history = folder / "history.log"
    data = history.read_bytes()
    for place in range(data.rindex(b"\xa7ATR", 0, data.rindex(b"\xa7ATR")), len(data)):
        flip(history, place)
        with pytest.raises(CampaignError, match=r"damaged at byte.*repair"):
            Campaign.open(folder)
        history.write_bytes(data)


@pytest.mark.parametrize(
    "harm",
    [
        lambda path: flip(path, -2000),
        lambda path: flip(path, 4000),
        lambda path: path.write_bytes(path.read_bytes()[:4000]),
        lambda path: path.unlink(),
    ],
)
def test_lost_results_are_reported_and_repair_goes_on(tmp_path, harm):
    folder = crashed_copy(tmp_path)
    harm(folder / "history.log")
    with pytest.raises(CampaignError, match="results may be lost"):
        list(Campaign.open(folder).history())
    assert Campaign.repair(folder) >= 1
    unbroken = fresh()
    run(unbroken, flaky)
    with Campaign.open(folder) as campaign:
        assert campaign.result().evaluations >= 64
        run(campaign, flaky)
    ids = [row["id"] for row in campaign.history()]
    assert campaign.result() == unbroken.result()
    assert len(ids) == len(set(ids))
    assert list(folder.glob("history.before-repair-*"))


def test_another_campaigns_history_is_refused(tmp_path):
    folder = crashed_copy(tmp_path)
    with Campaign.create(tmp_path / "other", fresh(seed=2)) as other:
        run(other)
    shutil.copy(other.path / "history.log", folder)
    with pytest.raises(CampaignError, match="another campaign"):
        Campaign.open(folder)
