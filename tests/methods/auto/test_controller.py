"""Which phases a problem goes through, and the contract of proposing and observing run by run."""

import itertools

import numpy as np
import pytest

import asktell
from asktell import Match, Optimizer
from asktell.methods.auto.phases.trust_region import review
from asktell.methods.contract import Allowance, Handout, Plan, Runs, Wait
from asktell.plain import to_plain
from asktell.storage import codec
from helpers import noisy, solve


def bowl(x):
    return float(np.sum((x - 3) ** 2))


def phases(told, start, **settings):
    opt, seen = Optimizer(start, seed=1, **settings), []
    while trials := opt.ask():
        seen.append(opt._reading().method_state.phase)
        for trial in trials:
            opt.tell(trial, told(trial.x))
    return [phase for phase, _ in itertools.groupby(seen)]


@pytest.mark.parametrize(
    ("told", "size", "settings", "expected"),
    [
        (bowl, 5, {"budget": 25}, ["opening", "screening", "trust region"]),
        (noisy(bowl, 0.1), 5, {"budget": 400}, ["opening", "screening", "trust region", "descent"]),
        (bowl, 200, {"budget": 60}, ["opening", "descent"]),
        (lambda x: x - 3, 40, {"budget": 40, "objective": Match(0)}, ["opening", "sparse"]),
        (lambda x: 1.0, 2, {"budget": 30}, ["opening", "screening", "exploration"]),
    ],
)
def test_the_phases_that_a_problem_goes_through(told, size, settings, expected):
    assert phases(told, np.ones(size), **settings) == expected


def test_a_fit_steps_aside_for_its_differences():
    found = phases(lambda x: [*x - 3, 1], np.ones(2), budget=40, objective=Match(0))
    assert found[found.index("trust region") :][:2] == ["trust region", "differences"]


def test_a_search_that_is_stuck_on_an_edge_begins_again_elsewhere():
    def switched(x):
        """Three switches are at their thresholds at the start."""
        return float(np.sum((x - 0.8) ** 2) + 9 * np.sum(x[:3] > x[1:4]))

    assert "restart" in phases(switched, np.ones(6), budget=70)


def test_a_tolerance_is_not_met_for_want_of_a_model(monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(review, "reviewed", singular)
    result = solve(bowl, np.ones(2), budget=30, tolerance=1e-6)
    assert "tolerance" not in result.stop_reason
    assert result.evaluations == 30


def test_a_tolerance_does_not_end_a_search_that_has_seen_only_a_span():
    mixing = np.random.default_rng(0).standard_normal((50, 200))
    settings = {"budget": 70, "objective": Match(0), "tolerance": 1e9}
    assert solve(lambda x: mixing @ (x - 2), np.ones(200), **settings).evaluations == 70


@pytest.mark.parametrize("sd", [0, 0.1])
def test_no_question_changes_the_state(sd):
    opt, loss = Optimizer(np.ones(3), budget=120, seed=1), noisy(bowl, sd)
    machine = opt._reading()
    while not opt.done:
        before = codec.pack(to_plain(machine.method_state))
        opt.result()
        machine.algorithm.advice(machine.method_state, True)
        machine.algorithm.propose(machine.method_state, Allowance(50, 500, 1000))
        assert codec.pack(to_plain(machine.method_state)) == before
        for trial in opt.ask():
            opt.tell(trial, loss(trial.x))


@pytest.mark.parametrize(
    ("method", "size"), [("auto", 3), ("auto", 150), ("SPSA", 3), ("2SPSA", 3)]
)
def test_a_method_waits_for_its_runs_and_takes_them_one_by_one_in_any_order(method, size):
    def path(parts):
        machine = asktell.Optimizer(
            np.ones(size), budget=200, seed=1, method=method, parallel=4
        )._reading()
        algorithm, state, spent = machine.algorithm, machine.method_state, 0
        for _ in range(5):
            plan = algorithm.propose(state, allowance := Allowance(spent, 200, spent))
            assert isinstance(plan, Plan)
            algorithm.commit(state, handout := Handout(allowance, list(plan.roles), plan.memo))
            none, count = np.zeros((len(plan.roles), 0)), len(plan.roles)
            columns = (
                handout.ids,
                plan.roles,
                plan.points,
                np.add(plan.groups, 1),
                [*map(bowl, plan.points)],
            )
            for part in parts(list(range(count))):
                assert algorithm.propose(state, allowance) == Wait()
                ids, *others = (np.array(column)[part] for column in (*columns, none, none))
                with np.errstate(all="ignore"):
                    algorithm.observe(state, Runs(ids.tolist(), *others))
            assert state.out == []
            spent += count
        return algorithm.status(state).iterate

    at_once = path(lambda places: [places])
    assert path(lambda places: [[i] for i in places]).tolist() == at_once.tolist()
    backwards = path(lambda places: [[i] for i in reversed(places)])
    assert backwards == pytest.approx(at_once, abs=0.1 if method == "auto" else 0)
