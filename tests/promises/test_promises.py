"""The manual's promises hold for random uses, in which any features may meet.

A use is a drawn problem, a way to run it, and a few things that its user does on the way. A new
feature belongs in `drawn_problems.py` or among the `EVENTS`, and its promises in a check here.
To see one use again, run `pytest -m "" "tests/promises/test_promises.py::test_a_use[123]"`.
"""

import collections
import json
import shutil

import numpy as np
import pytest

import asktell
from asktell_adapters import report
from drawn_problems import Problem, one_of

QUICK, ALL = 40, 2000
ONCE_FAULTY = (1562, 1582)  # a curve that is empty, and one whose first level is not kept
EVENTS = {  # with the share of the uses that have each
    "look": 1.0,
    "reload": 0.5,
    "add": 0.25,
    "enqueue": 0.2,
    "extend": 0.25,
    "amend": 0.25,
    "discard": 0.2,
    "finish": 0.12,
    "report": 0.03,
}


class Use:
    def __init__(self, seed, folder):
        self.rng = rng = np.random.default_rng(seed)
        self.seed, self.folder, self.problem = seed, folder, Problem(rng)
        self.budget = int(5 * 36 ** rng.uniform() ** 0.8)
        self.parallel, self.asynchronous = one_of(rng, 1, 1, 2, 4, 8), bool(rng.uniform() < 0.35)
        self.events = {  # with the number of runs after which each comes
            name: int(rng.integers(self.budget + 1))
            for name, share in EVENTS.items()
            if rng.uniform() < share
        }
        self.is_durable = bool({"amend", "report"} & self.events.keys())
        first = self.optimizer()
        # After a reload there are two, which get the same calls and must give the same answers.
        self.handles = [asktell.Campaign.create(folder / "0", first) if self.is_durable else first]
        self.out, self.told, self.tried, self.runs = [], [], [], 0
        self.has_had_overdue = False
        self.paid = collections.Counter()  # by input, since the search was last told to go on
        # A confirmation must allow for noise until a repeat is back, or if runs fail by chance.
        self.has_repeated, self.excused = False, set()
        self.at_start, self.discarded = set(), set()  # the ids of such runs, which have worked

    def optimizer(self):
        return asktell.Optimizer(
            self.problem.stated_space,
            budget=self.budget,
            seed=self.seed,
            parallel=self.parallel,
            asynchronous=self.asynchronous,
            **self.problem.settings(),
        )

    def call(self, name, *arguments):
        first, *others = (getattr(handle, name)(*arguments) for handle in self.handles)
        assert all(other == first for other in others), f"after a reload, {name} differs"
        return first

    def run(self):
        events, handle = dict(self.events), lambda: self.handles[0]
        while True:
            is_idle = handle().done and not self.out
            if due := [name for name, after in events.items() if after <= self.runs or is_idle]:
                del events[due[0]]
                getattr(self, due[0])()
                continue
            self.claim()
            if self.out:
                self.finish_one()
                continue
            assert handle().done, "it is not done, and yet has nothing to run"
            if self.runs >= self.budget or not self.call("result").stop_reason.startswith("halted"):
                return
            self.call("extend", 0)

    def claim(self):
        if room := self.parallel - len(self.out):
            for trial in self.call("claim", room):
                assert not self.problem.fault_of(trial.params), trial
                self.out.append((trial, trial.params))
                is_chancy = self.problem.failures in ("by chance", "in a burst")
                is_checking = trial.role.startswith("confirmation")
                if trial.role == "enqueued" or (
                    is_checking and (is_chancy or not self.has_repeated)
                ):
                    self.excused.add(trial.id)

    def finish_one(self):
        """Trials come back in any order."""
        problem, (trial, params) = self.problem, self.out.pop(self.rng.integers(len(self.out)))
        self.runs += 1
        self.has_had_overdue |= trial.role == "repeat" and self.runs - trial.id > self.parallel
        assert self.runs <= self.budget
        self.told.append(trial.id)
        self.tried.append(params)
        is_lost = {
            "by chance": self.rng.uniform() < 0.15,
            "in a burst": 0 < self.runs - self.seed % 9 <= 5,
        }.get(problem.failures)
        if is_lost or problem.always_fails(params):
            self.call("fail", trial, "crashed")
            return
        noise_seed = trial.seed if problem.obeys_seed else [self.seed, trial.id]
        self.call("tell", trial, problem.outputs(params, noise_seed))
        if problem.as_read(params) == problem.as_read(problem.start):
            self.at_start.add(trial.id)
        self.paid[seen := problem.as_read(params)] += trial.id not in self.excused
        self.has_repeated |= self.paid[seen] > 1
        # Without noise: a run, a repeat and the confirmation, which has three after a failure.
        # A level far above the others looks like a penalty, which counts as a failure.
        has_levels = problem.shape in ("terraces", "flat start")
        # A flag may agree by luck, so a race checks it eight times, among perhaps two plans.
        is_a_race = all(isinstance(own, asktell.Choice) for own in problem.space.values())
        has_checks = (is_a_race or len(problem.plans) > 1) and any(problem.flags)
        has_trouble = self.handles[0].failures or problem.failures or 0 in self.discarded
        most = 6 if has_trouble or has_levels or has_checks else 3
        # A repeat that is long overdue is taken for lost, and is made again.
        most += self.has_had_overdue
        assert problem.noise or self.paid[seen] <= most, f"{trial} was paid for again"

    # The events.

    def look(self):
        self.check_any_result(self.call("result"))

    def reload(self):
        """What was saved opens, whatever the moment."""
        if self.is_durable:
            copy = shutil.copytree(self.folder / "0", self.folder / "1")
            self.handles.append(asktell.Campaign.open(copy))
            self.handles[0].to_optimizer()
        else:
            self.handles.append(asktell.Optimizer.from_bytes(self.handles[0].to_bytes()))

    def add(self):
        """Runs of a search that knew nothing of the constraints."""
        problem, objective = (
            self.problem,
            asktell.Match(0) if self.problem.goal == "match" else None,
        )
        other = asktell.Optimizer(problem.space, budget=30, seed=1, parallel=8, objective=objective)
        for trial in other.ask()[one_of(self.rng, 0, 1) :][: one_of(self.rng, 1, 3, 8)]:
            fails = problem.always_fails(trial.params)
            params = trial.params | one_of(self.rng, *problem.scenarios or [{}])
            outputs = None if fails else problem.outputs(params, [trial.id, 5])
            if (run_id := self.call("add", params, outputs)) is not None:
                self.told.append(run_id)

    def enqueue(self):
        points = self.problem.plans[1:] or self.problem.legal_points(4)
        self.call("enqueue", one_of(self.rng, *points))

    def extend(self):
        self.call("extend", more := one_of(self.rng, 1, 5, 25, 100))
        self.budget += more
        self.paid.clear()

    def amend(self):
        self.problem.amend(self.rng)
        self.budget += one_of(self.rng, 0, 10)
        for i, handle in enumerate(self.handles):
            handle.close()
            self.handles[i] = asktell.Campaign.resume(handle.path, self.optimizer(), amend=True)
        self.paid.clear()
        self.excused |= {trial.id for trial, _ in self.out}  # the new search does not wait for them

    def discard(self):
        if self.told:
            run_id = one_of(self.rng, self.told[0], self.told[-1], one_of(self.rng, *self.told))
            self.call("discard", run_id, "a bad mesh")
            self.discarded.add(run_id)
            self.paid.clear()

    def finish(self):
        self.call("finish")

    def report(self):
        report(self.handles[0], self.folder / "report.html")

    # The checks.

    def check_any_result(self, result):
        problem = self.problem
        assert result.summary()
        assert len({json.dumps(handle.result().to_dict()) for handle in self.handles}) == 1
        self.check_the_alternatives(result)
        assert not problem.fault_of(result.params)
        assert not [note for note in result.notes if "could not be computed" in note]
        if result.feasible is True and not problem.noise:
            assert problem.keeps_limits(result.params, 1e-6)

    def check_the_alternatives(self, result):
        problem, entries = self.problem, result.alternatives
        assert entries[0]["params"] == result.params
        assert sum(entry["chance_best"] for entry in entries) <= 1 + 1e-9
        assert len(entries) == len(problem.plans) if result.plan else len(entries) <= 7
        for entry in [*entries, *(result.curve or ())]:
            assert not problem.fault_of(entry["params"])
            for name, (low, high) in entry["outputs_interval"].items():
                assert np.all(low <= high), name
            if entry["feasible"] and entry["runs"] and not (problem.noise or "level" in entry):
                assert problem.keeps_limits(entry["params"], 1e-6)
        for entry in (
            result.curve if problem.sweep and result.stop_reason and not problem.noise else ()
        ):
            assert (
                problem.outputs(entry["params"])[f"load{len(problem.flags) - 1}"]
                <= entry["level"] + 1e-6
            )

    def check_against_the_runs(self, result):
        """Beside a run that plainly keeps the limits, the answer neither breaks one nor is worse.

        Plainly means by several times the noise of one run.
        """
        problem = self.problem
        if {"amend", "discard"} & self.events.keys() or problem.failures or problem.goal == "match":
            return
        safe = [params for params in self.tried if problem.keeps_limits(params, -3 * problem.noise)]
        if safe and not any(problem.flags) and self.runs >= 20:
            assert result.feasible is not False
            least = min(map(problem.true_loss, safe))
            assert problem.true_loss(result.params) <= least + 8 * problem.unit * problem.noise

    def check_the_end(self):
        problem, result = self.problem, self.call("result")
        self.check_any_result(result)
        assert result.evaluations == self.runs
        if result.stop_reason.startswith("budget spent") and "amend" not in self.events:
            assert self.budget - self.runs <= 2 * bool(problem.noise)  # a noisy step takes three
        if result.failures == result.evaluations:
            return
        # Without a confirmation, a noisy answer may be a point that no run has tried.
        is_untried = problem.noise and self.budget < 20 and result.params not in self.tried
        assert (is_untried and result.value is None) or not problem.always_fails(result.params)
        if problem.noise:
            self.check_against_the_runs(result)
            return
        loss, first = problem.true_loss(result.params), problem.true_loss(problem.start)
        if result.value is not None:
            assert problem.sign * result.value == pytest.approx(loss, rel=1e-6, abs=1e-9)
        if problem.keeps_limits(problem.start) and self.at_start - self.discarded:
            assert problem.keeps_limits(result.params, 1e-6)
            assert loss <= first + 1e-9 * abs(first) + 1e-14


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=[pytest.mark.slow] * (seed >= QUICK and seed not in ONCE_FAULTY))
        for seed in range(ALL)
    ],
)
def test_a_use(seed, tmp_path):
    use = Use(seed, tmp_path)
    print(use.problem, use.budget, use.parallel, use.asynchronous, use.events, sep="\n")
    try:
        use.run()
        use.check_the_end()
    finally:
        for handle in use.handles:
            getattr(handle, "close", lambda: None)()
