"""The table of transitions, the history's record of phases, and a phase that is added."""

import pickle

import attrs
import numpy as np
import pytest

from asktell import Campaign, Optimizer, Real
from asktell.methods.auto import controller
from asktell.methods.auto.evidence.archive import PROBE
from asktell.methods.auto.phases.phase import Phase, PhaseState
from asktell.methods.auto.phases.trust_region.phase import TrustRegion
from asktell.methods.auto.planner import Transition
from asktell.methods.auto.proposal import Proposal
from helpers import reloaded, run
from seeded_searches import SEARCHES, searched


@pytest.mark.slow
def test_the_seeded_searches_fire_every_row(monkeypatch):
    fired = set()

    def recording(row):
        return row._replace(then=lambda now: fired.add(row.name) or row.then(now))

    monkeypatch.setattr(controller, "TRANSITIONS", [*map(recording, controller.TRANSITIONS)])
    for name in SEARCHES:
        assert list(searched(name))
    names = [row.name for row in controller.TRANSITIONS]
    assert len(set(names)) == len(names)
    assert fired == set(names) - {"no emulator"}  # which takes a fault, as in test_lattice.py


@attrs.frozen(eq=False)
class Visits(PhaseState):
    count: int = 0


class Corners(Phase[Visits]):
    """Runs the two corners of the box that lie on its diagonal."""

    name, State = "corners", Visits

    def propose(self, room):
        corners = [self.evidence.domain.low, self.evidence.domain.high][self.state.count :]
        return self.decision(Proposal.of(corners[:1], PROBE), count=self.state.count + 1)


def test_a_new_phase_takes_one_class_and_its_rows(monkeypatch):
    rows = [
        Transition(
            "corners due",
            {TrustRegion},
            lambda now: now.allowance.share > 0.5 and not now.has_run(Corners),
            lambda now: now.enter(Corners),
        ),
        Transition(
            "corners seen",
            {Corners},
            lambda now: now.has_nothing_to_run,
            lambda now: now.resume(TrustRegion),
        ),
    ]
    monkeypatch.setattr(controller, "TRANSITIONS", [*rows, *controller.TRANSITIONS])
    opt, trials = Optimizer([1, 1], bounds=[(0, 9)] * 2, budget=30, seed=1), []
    while not opt.done:
        trials += run(opt := reloaded(opt), lambda trial: np.sum((trial.x - 3) ** 4), until=1)
    assert [trial.x.tolist() for trial in trials if trial.phase == "corners"] == [[0, 0], [9, 9]]
    assert opt.result().x == pytest.approx([3, 3], abs=0.3)


@pytest.mark.parametrize(
    ("parameter", "output", "column"),
    [("x", "y", "phase"), ("phase", "y", "asktell.phase"), ("x", "phase", "asktell.phase")],
)
def test_the_history_has_each_trials_phase(tmp_path, parameter, output, column):
    settings = {"budget": 20, "seed": 1, "objective": output}
    with Campaign.create(
        tmp_path / "c", Optimizer({parameter: Real(1, 0, 9)}, **settings)
    ) as campaign:
        campaign.add({parameter: 8.0}, {output: 25.0})
        run(campaign, lambda trial: None if trial.id == 7 else {output: (trial.x[0] - 3) ** 2})
    rows = list(Campaign.open(tmp_path / "c").history())
    phases = [row[column] for row in rows]
    assert (phases[0], phases[1], phases[-1]) == (None, "opening", "confirmation")
    assert "trust region" in phases
    assert (rows[0][parameter], rows[0][output]) == (8.0, 25.0)


def test_a_pickle_that_names_the_optimizer_by_its_former_module_loads():
    opt = Optimizer([1.0], budget=9, seed=1)
    old = pickle.dumps(opt, 0).replace(b"asktell.optimizer", b"asktell.storage.optimizer")
    assert b"asktell.storage.optimizer" in old
    assert pickle.loads(old).to_bytes() == opt.to_bytes()
