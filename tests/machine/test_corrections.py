"""A campaign is put right, and what it has paid for is kept."""

import csv
import io
import json
import re
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import asktell
from asktell import Campaign, Real
from asktell_adapters import report
from helpers import ROOT

SPACE = {"a": Real(1.0, 0, 2), "b": Real(1.0, -5, 5)}
DAYS = pd.date_range("2024-03-01", periods=28)
TANK = {"top": Real(5.0, 1, 20), "rate": Real(0.3, 0.01, 2)}


def bowl(x):
    return (x.get("a", 1) - 3) ** 2 + (x["b"] + 1) ** 2 + (x.get("c", 0) - 0.5) ** 2


def tank(x):
    return {"level": pd.Series(x["top"] * np.exp(-x["rate"] * np.arange(28)), DAYS)}


def gauged(rows, rate=0.1):
    return asktell.Match({"level": tank({"top": 8, "rate": rate})["level"].iloc[rows]}, 0.02)


def drive(handle, simulate, count=10**6):
    for _ in range(count):
        for trial in handle.ask(1) or [None]:
            if trial is None:
                return
            handle.tell(trial, simulate(trial.params))


@pytest.mark.parametrize("is_added", [False, True])
def test_a_false_best_run_is_taken_back(is_added):
    opt = asktell.Optimizer(SPACE, budget=14, seed=1, confirm=0)
    drive(opt, bowl, 13)
    if is_added:
        drive(opt, bowl)
        bad = opt.add([0.5, 4], -5.0)
    else:
        [bad] = opt.ask()
        opt.tell(bad, -5.0)
    assert opt.result().best_seen == -5
    opt.discard(bad, "the wrong mesh")
    opt.discard(bad, "again")
    result = asktell.Optimizer.from_bytes(opt.to_bytes()).result()
    assert (result.evaluations, result.value) == (14, None)
    assert result.best_seen == pytest.approx(bowl(result.params))
    assert re.fullmatch(r"After 14 .* was discarded: the wrong mesh.", *result.notes)


def test_an_answer_that_rested_on_a_run_is_confirmed_anew():
    opt = asktell.Optimizer(SPACE, budget=20, seed=1)
    drive(opt, bowl)
    before = opt.result()
    opt.discard(2, "far from the answer")
    assert opt.result().value == before.value is not None
    opt.discard(19, "a confirmation run")
    assert opt.result().value is None
    opt.extend(6)
    drive(opt, bowl)
    assert opt.result().value == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("method", "trial_id", "cause"),
    [("SPSA", 0, "step back"), ("auto", 1, "no result"), ("auto", -1, "no run has been added")],
)
def test_what_cannot_be_discarded(method, trial_id, cause):
    opt = asktell.Optimizer(SPACE, budget=200, method=method)
    drive(opt, bowl, 1)
    with pytest.raises(asktell.TrialError, match=cause):
        opt.discard(trial_id, "bad")


def test_a_failure_that_is_told_too_late_points_to_discard():
    opt = asktell.Optimizer(SPACE, budget=20, seed=1, objective="cost")
    drive(opt, lambda x: {"cost": bowl(x)}, 9)
    with pytest.raises(asktell.TrialError, match="discard the run"):
        opt.tell(2, np.nan)


@pytest.mark.parametrize("objective", [None, gauged(range(6))], ids=["a number", "a match"])
def test_with_no_budget_left_an_amended_campaign_has_an_answer_and_a_report(tmp_path, objective):
    simulate = tank if objective else lambda x: x["top"]
    call = {"budget": 10, "objective": objective, "campaign": tmp_path / "c"}
    before = asktell.minimize(simulate, TANK, **call)
    after = asktell.minimize(simulate, TANK | {"c": Real(0.0)}, **call, amend=True)
    assert (after.value, after.best_seen) == (None, before.best_seen)
    assert after.params == pytest.approx(before.params | {"c": 0})
    assert (after.converged, after.notes[1][:18]) == (None, "No budget was left")
    assert "was amended" in report(tmp_path / "c").read_text()


def test_with_no_budget_left_a_noisy_answer_does_not_fall_back_to_the_start(tmp_path):
    def noisy(x, seed):
        return bowl(x) + np.random.default_rng(seed).normal(0, 0.3)

    call = {"campaign": tmp_path, "seed": 1, "constraints": ["a + b <= 4"], "amend": True}
    asktell.minimize(noisy, SPACE, budget=40, campaign=tmp_path, seed=1)
    assert (
        bowl(asktell.minimize(noisy, SPACE, budget=40, **call).params) < 2
    )  # of 8.25 at the start
    assert "No budget" not in " ".join(asktell.minimize(noisy, SPACE, budget=50, **call).notes)


@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_corrections_is_rebuilt_from_the_history(tmp_path, seed):
    rng, space, told = np.random.default_rng(seed), dict(SPACE), []
    settings = {"budget": 30, "seed": seed, "parallel": 3, "asynchronous": seed % 2 == 1}
    campaign = Campaign.create(tmp_path, asktell.Optimizer(space, **settings))
    out = []
    while out := [*out, *campaign.claim(2)]:
        trial = out.pop(rng.integers(len(out)))
        campaign.tell(trial, bowl(trial.params) + seed // 4 * rng.normal(0, 0.1))
        told.append(trial.id)
        if rng.random() < 0.25:
            campaign.discard(int(rng.choice(told[-3:] + told[:1])), "bad")
        if rng.random() < 0.1:
            name = "ac"[rng.integers(2)]
            space.pop(name) if name in space else space.update({name: Real(0.5, 0, 4)})
            campaign.close()
            campaign = Campaign.resume(tmp_path, asktell.Optimizer(space, **settings), amend=True)
    campaign.close()
    assert [row["id"] for row in campaign.history()] == told
    assert campaign.evaluations == len(told) <= 30
    for snapshot in tmp_path.glob("snapshot*"):
        snapshot.unlink()
    assert Campaign.open(tmp_path).result() == campaign.result()
    assert Campaign.open(tmp_path).to_optimizer().to_bytes() == campaign.to_optimizer().to_bytes()


@pytest.mark.parametrize(
    ("change", "account", "least"),
    [
        ({"a": Real(1.0, 0, 9)}, "20 apply.", 0.25),
        ({"c": Real(0.0, -1, 1)}, "20 apply.", 1),
        ({"a": Real(2.0, 2, 2)}, "can no longer take.", 1.25),
        ({"a": None}, "a is no longer a parameter, and was not at its start.", 4.25),
    ],
)
def test_another_space(tmp_path, change, account, least):
    asktell.minimize(bowl, SPACE, budget=20, seed=1, campaign=tmp_path)
    space = {name: own for name, own in (SPACE | change).items() if own}
    with pytest.raises(asktell.SettingsError, match="amend=True"):
        asktell.minimize(bowl, space, budget=36, campaign=tmp_path)
    result = asktell.minimize(bowl, space, budget=36, campaign=tmp_path, amend=True)
    assert result.value == pytest.approx(least, abs=1e-3)
    assert result.notes[0].endswith(account)
    assert asktell.minimize(bowl, space, budget=36, campaign=tmp_path, amend=True) == result
    assert [row["amendments"] for row in Campaign.open(tmp_path).history()] == [0] * 20 + [1] * 16


def test_a_new_parameter_is_first_probed_from_the_best_run(tmp_path):
    best = asktell.minimize(bowl, SPACE, budget=20, seed=1, campaign=tmp_path).params
    wider = asktell.Optimizer(SPACE | {"c": Real(0.0), "d": Real(0.0)}, budget=40, seed=1)
    with Campaign.resume(tmp_path, wider, amend=True) as campaign:
        probes = [trial.x for trial in campaign.ask() if trial.role == "probe"]
    expected = [[*best.values(), 0.25, 0], [*best.values(), 0, 0.25]]
    assert np.abs(probes) == pytest.approx(np.abs(expected), abs=1e-6)


def test_a_repair_keeps_the_runs_from_before_an_amendment(tmp_path):
    asktell.minimize(bowl, SPACE, budget=12, seed=1, campaign=tmp_path)
    space = SPACE | {"c": Real(0.0)}
    result = asktell.minimize(bowl, space, budget=20, campaign=tmp_path, amend=True)
    log = tmp_path / "history.log"
    log.write_bytes(log.read_bytes().replace(b"result", b"resolt", 1))
    assert Campaign.repair(tmp_path).lost == [0]
    assert [len(run.x) for run in Campaign.open(tmp_path).runs()] == [2] * 11 + [3] * 8
    assert Campaign.open(tmp_path).result() == result


def test_series_pair_with_new_data_by_their_labels(tmp_path):
    asktell.minimize(tank, TANK, budget=12, objective=gauged(range(6), 0.2), campaign=tmp_path)
    runs, new = Campaign.open(tmp_path).runs(), gauged(range(4, 28, 4))
    for _ in range(2):
        opt = asktell.Optimizer(TANK, budget=9, objective=new)
        opt.add_all(runs)
        misfits = [(tank(run.params)["level"].iloc[4::4] - new.observed["level"]) for run in runs]
        assert opt.result().best_seen == pytest.approx(min(m @ m for m in misfits) / 0.02**2)
    assert next(runs).id == 0
    assert len([*runs]) == 11
    later = pd.Series(1.0, pd.date_range("2024-03-20", periods=20))
    for data, cause in ((later, "does not reach"), (np.ones(6), "these have none")):
        opt = asktell.Optimizer(TANK, budget=9, objective=asktell.Match({"level": data}))
        with pytest.raises(asktell.TrialError, match=cause):
            opt.add_all(Campaign.open(tmp_path).runs())


def test_the_advice_on_confirm_works(tmp_path):
    def noisy(x, seed):
        return {"cost": x["b"], "wait": np.random.default_rng(seed).normal(0, 1) - 1e-3 * x["b"]}

    call = {"objective": "cost", "constraints": ["wait <= 0"], "seed": 1, "campaign": tmp_path}
    space = {"b": SPACE["b"]}
    first = asktell.minimize(noisy, space, budget=24, **call)
    confirm, budget = map(int, re.search(r"= (\d+) and budget = (\d+)", first.notes[-1]).groups())
    second = asktell.minimize(noisy, space, budget=budget, confirm=confirm, **call)
    roles = [run.role for run in Campaign.open(tmp_path).runs()]
    assert roles[24:].count("confirmation") > 0
    assert sum(role.startswith("confirmation") for role in roles) == confirm == 2 * (budget - 24)
    assert asktell.minimize(noisy, space, budget=24, **call) == second


SETTINGS = """budget = {budget}
seed = 1
parameters = {{ top = {{ start = 5.0, low = 1, high = 20 }}, rate = {{ start = 0.3, low = 0.01 }} }}
simulator.command = ["awk", "-v", "top={{top}}", "-v", "rate={{rate}}", "-f", "{{here}}/m.awk"]
outputs.level = {{ column = "level", all = true }}
match = {{ file = "gauged.csv", on = "day", sigma = 0.02 }}
"""


def test_at_the_command_line(cli):
    def write(budget, days, rate):
        rows = "".join(f"{day},{8 * np.exp(-rate * day)}\n" for day in days)
        Path("gauged.csv").write_text(f"day,level\n{rows}")
        Path("p.toml").write_text(SETTINGS.format(budget=budget))

    Path("m.awk").write_text(
        'BEGIN { print "day,level"; for (d = 0; d < 28; d++) print d "," top * exp(-rate * d) }'
    )
    write(14, range(6), 0.12)
    cli("run", "p.toml")
    assert "has not been handed out" in cli("discard", "p.toml", 2, 99, status=1).stderr
    cli("discard", "p.toml", 3, "--reason", "a <bad> mesh")
    write(28, range(4, 28, 4), 0.1)
    assert re.search("data to match.* changed.*--amend", cli("run", "p.toml", status=1).stderr)
    trial = json.loads(cli("ask", "p.toml", "--amend").stdout)
    cli("release", "p.toml", trial["id"])
    cli("run", "p.toml", "--amend")
    status = json.loads(cli("status", "p.toml", "--json").stdout)
    assert status["params"] == pytest.approx({"top": 8, "rate": 0.1}, rel=0.01)
    assert "Of 13 earlier runs, 13 apply" in status["notes"][0] + status["notes"][1]
    history = cli("history", "p.toml").stdout
    [bad] = [row for row in csv.DictReader(io.StringIO(history)) if row["discarded"]]
    discard, amendment = status["corrections"]
    assert (bad["id"], float(bad["discarded_at"])) == ("3", discard["time"])
    assert float(bad["time"]) < discard["time"] < amendment["time"] < time.time()
    dates = rf"run 3 discarded on {time.strftime('%Y-%m-%d', time.localtime(discard['time']))} .*"
    assert re.search(rf"{dates}\namended on 20", cli("status", "p.toml").stdout)
    page = report("p.campaign").read_text()
    assert "run 3 was discarded: a &lt;bad&gt; mesh" in page
    assert re.search(rf"{dates}; amended on 20", page)
    Path("q.toml").write_text(SETTINGS.format(budget=9))
    Path("h.csv").write_text(history)
    assert "14 new runs of 14." in cli("add", "q.toml", "--from", "h.csv").stderr
    assert "of 27." in cli("add", "q.toml", "--from", "p.toml").stderr


@pytest.mark.parametrize(
    ("first", "note", "remedy"),
    [
        ({"budget": 6}, "extend the budget", {}),
        ({"space": TANK | {"top": Real(5.0, 1, 7)}}, "a wider range", {"amend": True}),
        ({"spike": 9.0}, "make them gaps", {"spike": np.nan, "amend": True}),
        ({"spike": 9.0}, 'set loss to "cauchy"', {"spike": 9.0, "loss": "cauchy", "amend": True}),
    ],
    ids=["runs", "bound", "gaps", "loss"],
)
def test_the_advice_of_a_fits_notes_works(tmp_path, first, note, remedy):
    def fit(budget, space=TANK, spike=0.0, loss="squares", amend=False):
        data = tank({"top": 8, "rate": 0.2})["level"]
        data.iloc[20] += spike
        match = asktell.Match({"level": data}, 0.02, loss=loss)
        more = {"objective": match, "campaign": tmp_path, "amend": amend}
        return asktell.minimize(tank, space, budget=budget, seed=1, **more)

    assert note in " ".join(fit(**{"budget": 22} | first).notes)
    result = fit(44, **remedy)
    assert note not in " ".join(result.notes)
    assert result.params == pytest.approx({"top": 8, "rate": 0.2}, rel=0.01)


def test_the_advice_to_give_each_series_its_sigma_works(tmp_path):
    hours, errors = np.linspace(0, 1, 40), np.random.default_rng(0).normal(size=(2, 40))
    data = {"fine": 2 * hours + 0.01 * errors[0], "rough": -hours + errors[1]}

    def lines(x):
        return {"fine": x["a"] * hours, "rough": x["b"] * hours}

    def fit(budget, sigma):
        match = asktell.Match(data, sigma)
        call = {"budget": budget, "objective": match, "campaign": tmp_path, "amend": True}
        return " ".join(asktell.minimize(lines, SPACE | {"a": Real(1.0)}, **call).notes)

    assert "give sigma for each" in fit(20, None)
    assert "widened" not in fit(35, {"fine": 0.01, "rough": 1.0})


def test_the_advice_to_extend_after_a_false_answer_works():
    opt = asktell.Optimizer(SPACE, budget=20, seed=1, confirm=2)
    drive(opt, bowl, 17)
    drive(opt, lambda x: -5.0, 1)
    drive(opt, bowl)
    assert "Extend the budget" in opt.result().notes[-1]
    opt.extend(12)
    drive(opt, bowl)
    assert "Extend the budget" not in " ".join(opt.result().notes)
    assert opt.result().value == pytest.approx(1.25)


def test_a_named_method_is_sent_to_start_from_which_works(tmp_path):
    call, wider = {"budget": 60, "method": "SPSA", "seed": 1}, SPACE | {"a": Real(1.0, 0, 9)}
    first = asktell.minimize(bowl, SPACE, **call, campaign=tmp_path / "old")
    with pytest.raises(asktell.SettingsError, match=r"only auto can be amended.*start_from"):
        asktell.minimize(bowl, wider, **call, campaign=tmp_path / "old", amend=True)
    second = asktell.minimize(bowl, wider, **call, campaign=tmp_path / "new", start_from=first)
    assert bowl(second.params) < bowl(first.params)


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_releases_campaign_can_be_corrected(tmp_path, version):
    folder = shutil.copytree(ROOT / f"tests/golden/{version}/auto-hadamard", tmp_path / "old")
    with Campaign.open(folder) as campaign:
        before, ids = campaign.result(), [run.id for run in campaign.runs()]
        campaign.discard(7, "bad")
        wider = asktell.Optimizer(campaign.parameters | {"more": Real(0.0)}, budget=before.budget)
    with Campaign.resume(folder, wider, keep=["seed", "parallel"], amend=True) as campaign:
        assert campaign.result().best_seen == before.best_seen
    assert [row["id"] for row in Campaign.open(folder).history()] == ids


@pytest.mark.parametrize(
    ("rule", "account"),
    [
        (asktell.Choice("fifo", ["atc", "fifo", "edd"]), "values of rule was ('fifo', 'edd') and"),
        (asktell.Choice("edd", ["fifo", "edd"]), "start of rule was 'fifo' and is now 'edd'. Of"),
        (asktell.Choice("edd", ["edd", "fifo"]), "start of rule was 'fifo' and is now 'edd'; in"),
        (Real(0.0), "kind of rule was a choice of categories and is now real;"),
    ],
)
def test_a_note_names_a_category_by_its_label(tmp_path, rule, account):
    for own in (asktell.Choice("fifo", ["fifo", "edd"]), rule):
        settings = {"budget": 6, "seed": 1, "campaign": tmp_path, "amend": True}
        result = asktell.minimize(bowl, SPACE | {"rule": own}, **settings)
    assert f"amended: in space, {account}" in result.notes[0]
    assert "bounds" not in result.notes[0]
