"""Formats 1 to 3 open whole. The files were written by releases 0.2.0, 0.3.0 and 0.4.0."""

import functools
import itertools
import json
import random
import shutil
import signal

import numpy as np
import pytest

from asktell import Campaign, CampaignError, CheckpointError, Optimizer
from asktell.storage import codec
from golden_phases import LATER_PAUSES, PAUSES, PROBLEMS, begun
from golden_stages import BUDGET, KINDS, STAGES
from helpers import ROOT, SPACE, die, fault_at, in_child, reloaded, run

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

ANSWER = ("params", "value", "stderr", "improvement", "best_seen", "evaluations")


def copied(name, tmp_path):
    folder = shutil.copytree(ROOT / "tests/golden" / name, tmp_path / "old")
    return folder, json.loads((folder / "expected.json").read_text())


@pytest.fixture(params=[1, 2, 3])
def golden(request):
    return lambda tmp_path, kind, stage: copied(f"{request.param}-stages/{kind}-{stage}", tmp_path)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same_answer(result, expected):
    found = result.to_dict()
    for key in ANSWER:
        assert found[key] == pytest.approx(expected[key], rel=1e-9, abs=1e-12), key
    assert found["stop_reason"] == expected["stop_reason"]


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_campaign_opens_whole_and_is_finished_by_this_release(golden, tmp_path, kind, stage):
    folder, expected = golden(tmp_path, kind, stage)
    before = contents(folder)
    with Campaign.open(folder) as campaign:
        assert campaign.result().evaluations == expected["result"]["evaluations"]
        assert campaign.result().best_seen == expected["result"]["best_seen"]
        old_rows = [[row["id"], row["value"], row["rate"]] for row in campaign.history()]
        assert old_rows == expected["history"]
    assert contents(folder) == before

    with Campaign.open(folder) as campaign:
        told = run(campaign, KINDS[kind][2])
    campaign = Campaign.open(folder)
    rows = [[row["id"], row["value"], row["rate"]] for row in campaign.history()]
    assert rows == old_rows + [[t.id, KINDS[kind][2](t), t.params["rate"]] for t in told]
    assert len({row[0] for row in rows}) == len(rows) == campaign.result().evaluations == BUDGET
    # An id that was out is never handed out again for another point.
    out = {trial_id: x for trial_id, _, x in expected["claimed"]}
    assert all(np.allclose(trial.x, out.get(trial.id, trial.x)) for trial in told)
    if kind == "named" or stage.startswith("finished"):
        assert_same_answer(campaign.result(), expected["end"])
    else:
        assert campaign.result().params["servers"] == 7
        assert campaign.result().params["rate"] == pytest.approx(2, abs=0.3)
        assert campaign.result().improvement > 20


@pytest.mark.parametrize("stage", ["finished", "confirming-killed", "claimed"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_keeps_its_answer_and_its_awaited_trials(golden, tmp_path, kind, stage):
    folder, expected = golden(tmp_path, kind, stage)
    opt = reloaded(Optimizer.load(folder / "checkpoint.msgpack"))
    assert [[t.id, t.seed, t.x.tolist()] for t in opt.claimed] == expected["claimed"]
    if stage == "finished":
        assert_same_answer(opt.result(), expected["result"])
    elif kind != "exact":
        assert opt.result().params == pytest.approx(expected["result"]["params"])
    opt.extend(30)
    run(opt, KINDS[kind][2])
    assert opt.result().evaluations == BUDGET + 30


@pytest.mark.parametrize("stage", ["claimed", "killed", "killed-early"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_job_that_was_out_is_told_to_its_own_point_or_to_none(golden, tmp_path, kind, stage):
    folder, expected = golden(tmp_path, kind, stage)
    with Campaign.open(folder) as campaign:
        if stage == "claimed" or kind == "named":
            assert [trial.id for trial in campaign.claimed] == [c[0] for c in expected["claimed"]]
        for trial_id, _, _ in expected["claimed"]:
            campaign.tell(trial_id, 12.5)
    rows = {row["id"]: row for row in Campaign.open(folder).history()}
    for trial_id, _, x in expected["claimed"]:
        assert rows[trial_id]["value"] == 12.5
        known = rows[trial_id]["rate"] == pytest.approx(x[0])
        assert known or (rows[trial_id]["rate"] is None and kind != "named" and stage != "claimed")


def test_a_kill_at_every_step_of_a_migration_loses_nothing(golden, tmp_path):
    for step in itertools.count():
        folder, expected = golden(tmp_path / str(step), "noisy", "claimed")

        def work(step=step, folder=folder):
            fault_at(step, die, setattr)
            with Campaign.open(folder) as campaign:
                run(campaign, KINDS["noisy"][2], until=1)

        status = in_child(work)
        assert status in (0, -signal.SIGKILL)
        with Campaign.open(folder) as campaign:
            rows = [[row["id"], row["value"], row["rate"]] for row in campaign.history()]
            assert rows[:83] == expected["history"]
            assert campaign.result().evaluations == len(rows)
            untold = [claim[0] for claim in expected["claimed"] if claim[0] >= len(rows)]
            assert [trial.id for trial in campaign.claimed] == untold
            run(campaign, KINDS["noisy"][2], until=2)
        if not status:
            break
    assert step > 15


@pytest.mark.parametrize("kind", ["noisy", "named"])
def test_a_damaged_old_campaign_is_repaired(golden, tmp_path, kind):
    folder, expected = golden(tmp_path, kind, "killed")
    (folder / "snapshot.msgpack").unlink()
    data = bytearray((folder / "history.log").read_bytes())
    data[data.index(codec.pack("type") + codec.pack("result"), len(data) // 2)] ^= 1
    (folder / "history.log").write_bytes(data)
    [lost] = Campaign.repair(folder).lost
    with Campaign.open(folder) as campaign:
        kept = [[row["id"], row["value"], row["rate"]] for row in campaign.history()]
        assert kept == [row for row in expected["history"] if row[0] != lost]
        asked = {trial.id for trial in run(campaign, KINDS[kind][2])}
        # A job that was out, and is no longer asked for, keeps its place in the budget.
        out = [claim[0] for claim in expected["claimed"] if claim[0] not in asked]
    assert BUDGET - len(out) <= campaign.result().evaluations <= BUDGET
    assert campaign.result().params["servers"] == 7


@functools.cache
def gap_of_a_fresh_campaign(problem):
    run(opt := begun(problem), PROBLEMS[problem][1])
    return PROBLEMS[problem][2](opt.result().x)


@pytest.mark.parametrize(
    ("version", "pause"),
    [
        pytest.param(version, name, marks=[pytest.mark.slow] * (name == "priced"))
        for version, pauses in ((2, PAUSES), (3, PAUSES | LATER_PAUSES))
        for name in pauses
    ],
)
def test_auto_goes_on_from_every_phase_and_ends_as_well_as_a_fresh_one(
    tmp_path, caplog, version, pause
):
    problem, results = (PAUSES | LATER_PAUSES)[pause][0], {}
    _, value_of, gap = PROBLEMS[problem]
    for source in ("campaign", "history alone", "checkpoint"):
        folder, expected = copied(f"{version}-phases/{pause}", tmp_path / source)
        if source == "history alone":
            (folder / "snapshot.msgpack").unlink()
        with Campaign.open(folder) as campaign:
            assert [[row["id"], row["value"]] for row in campaign.history()] == expected["history"]
            is_saved = source == "checkpoint"
            opt = Optimizer.load(folder / "checkpoint.msgpack") if is_saved else campaign
            claimed = [[t.id, t.seed, t.x.tolist()] for t in opt.claimed]
            # Those of an asynchronous search also include the ones that were running.
            assert (
                claimed[len(claimed) - len(expected["claimed"]) if opt.asynchronous else 0 :]
                == expected["claimed"]
            )
            assert "damaged" not in caplog.text
            first = gap(opt._reading().settings.space.start)
            # The very same state would take the very same path.
            if (state := (opt if is_saved else opt.to_optimizer()).to_bytes()) not in results:
                run(opt, value_of)
                results[state] = opt.result()
    for result in results.values():
        if pause == "finished":
            assert_same_answer(result, expected["result"])
        assert result.evaluations == result.budget or "settled the verdict" in result.stop_reason
        assert result.feasible is not False
        floor = 1e-8 if problem in ("exact", "long", "jitter", "match") else 5e-3
        assert gap(result.x) < max(3 * gap_of_a_fresh_campaign(problem), floor * first)


def test_what_is_too_new_is_refused_with_both_versions(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(codec, "VERSION", 7)
        opt = Optimizer(SPACE, budget=9)
        opt.save(tmp_path / "run.msgpack")
        patch.setattr("asktell.storage.checkpoint.from_state", lambda *_: opt._reading())
        Campaign.create(tmp_path / "new", opt).close()
    with pytest.raises(CheckpointError, match="version, 7, is newer than 4"):
        Optimizer.load(tmp_path / "run.msgpack")
    for attempt in (Campaign.open, Campaign.repair):
        with pytest.raises(CampaignError, match="version, 7, is newer than 4"):
            attempt(tmp_path / "new")
    (tmp_path / "new/snapshot.msgpack").unlink()
    with pytest.raises(CampaignError, match="version, 7, is newer than 4"):
        Campaign.open(tmp_path / "new")


def test_a_descent_of_format_1_goes_on_although_whole_seeds_fail():
    def gap(x):
        return (x["rate"] - 2) ** 2 + (x["n"] - 7) ** 2 + (x["drift"] + 1) ** 2

    def value_of(trial):
        noise = random.Random(trial.seed + trial.params["n"]).gauss(0, 0.3)
        return None if trial.seed % 17 == 0 else gap(trial.params) + noise

    run(opt := Optimizer.load(ROOT / "tests/golden/1-failing-seeds/checkpoint.msgpack"), value_of)
    assert gap(opt.result().params) < 0.05
