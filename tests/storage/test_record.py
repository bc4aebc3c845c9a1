"""What was handed out and what came back win over any planning, also after damage."""

import shutil

import numpy as np
import pytest

from asktell import Campaign, Match, Optimizer, TrialError
from asktell.methods.auto import planner
from asktell.storage import log, records
from helpers import SPACE, flaky, measure, run

PROBLEMS = {
    "noisy": ({}, lambda trial: measure(trial) + 3 * np.sin(trial.id**2)),
    "exact": ({}, lambda trial: float(np.sum((trial.x - [2, 7]) ** 4))),
    "match": ({"objective": Match([2, 7, 14])}, lambda trial: [*trial.x, trial.x.prod()]),
    "cyclic": ({"method": "DSPKW-2C", "confirm": 4}, flaky),
}


def killed(tmp_path, problem, count, snapshots=False):
    settings, value_of = PROBLEMS[problem]
    opt = Optimizer(SPACE, budget=70, seed=2, **settings)
    with Campaign.create(tmp_path / "live", opt) as live:
        run(live, value_of, until=count)
        out = live.claim(2)
        ignored = shutil.ignore_patterns("" if snapshots else "snapshot*")
        return shutil.copytree(live.path, tmp_path / "copy", ignore=ignored), live, out


def damage(folder, chosen):
    """Flips a bit in each record for which `chosen(record)` holds."""
    with (folder / "history.log").open("rb") as file:
        frames = [bytearray(frame) for frame in log.LogReader(file, log.Position()).records(0)]
    for frame in frames:
        frame[20] ^= chosen(records.decoded(bytes(frame)))
    (folder / "history.log").write_bytes(b"".join(frames))


def table(campaign):
    return sorted((row["id"], row["value"], row["rate"]) for row in campaign.history())


@pytest.mark.parametrize("problem", ["noisy", "exact", "match"])
def test_opening_plans_nothing(tmp_path, monkeypatch, problem):
    folder, live, out = killed(tmp_path, problem, 45)
    monkeypatch.setattr(planner, "plan", None)
    campaign = Campaign.open(folder)
    assert campaign.claimed == out
    assert campaign.result() == live.result()
    assert (Campaign.repair(folder), table(campaign)) == (0, table(live))


@pytest.mark.parametrize("problem", PROBLEMS)
def test_other_arithmetic_neither_loses_nor_misplaces_a_result(tmp_path, monkeypatch, problem):
    folder, live, out = killed(tmp_path, problem, 45)
    eigh, sqrt = np.linalg.eigh, np.sqrt
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: eigh(matrix * 1.01))
    monkeypatch.setattr(np, "sqrt", lambda x: sqrt(x) * (1 + 1e-6))
    with Campaign.open(folder) as campaign:
        assert campaign.claimed == out
        told = run(campaign, PROBLEMS[problem][1])
    assert table(campaign)[:45] == table(live)
    assert [row[2] for row in table(campaign)[45:]] == [trial.params["rate"] for trial in told]


@pytest.mark.parametrize("problem", PROBLEMS)
def test_repair_keeps_the_results_after_a_lost_one_and_names_it(tmp_path, problem):
    folder, live, out = killed(tmp_path, problem, 45)
    damage(folder, lambda record: record["type"] == "result" and record["id"] in (7, 20))
    repair = Campaign.repair(folder)
    assert (repair, repair.lost) == (2, [7, 20])
    assert "lost, and are not charged: 7, 20" in repair.summary
    unbroken = live.to_optimizer()
    run(unbroken, PROBLEMS[problem][1])
    with Campaign.open(folder) as campaign:
        assert campaign.result().evaluations == 43
        assert table(campaign) == [row for row in table(live) if row[0] not in (7, 20)]
        assert campaign.trial(out[0].id) == out[0]
        again = [trial.id for trial in run(campaign, PROBLEMS[problem][1])]
    assert [trial_id for trial_id in again if trial_id < 45] == [7, 20]
    assert Campaign.open(folder).result() == unbroken.result()


def test_if_the_rerun_differs_the_later_results_are_kept_all_the_same(tmp_path):
    folder, live, _ = killed(tmp_path, "noisy", None)
    damage(folder, lambda record: record["type"] == "result" and record["id"] == 7)
    Campaign.repair(folder)
    with Campaign.open(folder) as campaign:
        [trial] = run(campaign, lambda trial: PROBLEMS["noisy"][1](trial) + 1)
    result = Campaign.open(folder).result()
    assert (trial.id, result.evaluations) == (7, 70)
    assert (result.params, result.value) == (live.result().params, live.result().value)


@pytest.mark.parametrize("problem", ["exact", "cyclic"])
def test_a_lost_block_record_costs_no_result(tmp_path, problem):
    folder, live, _ = killed(tmp_path, problem, 45)
    damage(folder, lambda record: record["type"] == "block" and 5 <= record["block"]["first"] < 15)
    repair = Campaign.repair(folder)
    assert (repair.lost, "No result is known to be lost" in repair.summary) == ([], True)
    assert Campaign.open(folder).result() == live.result()


def test_a_record_that_a_snapshot_covers_is_lost_from_the_history_alone(tmp_path):
    folder, live, _ = killed(tmp_path, "cyclic", 60, snapshots=True)
    damage(folder, lambda record: record["type"] == "result" and record["id"] in (3, 4))
    assert "has used their results: 3 to 4" in Campaign.repair(folder).summary
    assert Campaign.open(folder).result() == live.result()


def test_a_trial_with_another_point_is_refused():
    [theirs] = Optimizer([1.0], budget=20, seed=1).ask(1)
    with pytest.raises(TrialError, match="another run"):
        Optimizer([2.0], budget=20, seed=1).tell(theirs, 1.0)
