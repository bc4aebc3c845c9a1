"""A figure beside the answer may fail, and then the answer still comes, with a note."""

import numpy as np
import pytest

from asktell import Match, Optimizer
from asktell.calibration.uncertainty import Uncertainty
from asktell.methods.auto.answer import derivatives, prices
from asktell.methods.auto.evidence.local_model.model import LocalModel
from helpers import reloaded, run


@pytest.mark.parametrize(
    ("owner", "name", "what", "field"),
    [
        (LocalModel, "hessian_by_parameters", "Hessian", lambda r: r.hessian),
        (
            prices,
            "prices",
            "constraints' prices",
            lambda r: r.constraints["x0 <= 1"]["price"],
        ),
        (derivatives, "columns", "standard errors and intervals", lambda r: r.params_interval),
        (
            Uncertainty,
            "params_interval",
            "standard errors and intervals",
            lambda r: r.params_stderr,
        ),
    ],
)
def test_a_numerical_failure_costs_only_its_own_field(monkeypatch, owner, name, what, field):
    def result():
        goal = {"objective": Match([2, 3, 4], sigma=0.1), "constraints": ["x0 <= 1"]}
        run(opt := Optimizer([0.0, 0.0], budget=25, seed=1, **goal), lambda t: [*t.x, t.x.sum()])
        return reloaded(opt).result()

    def singular(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    whole = result()
    monkeypatch.setattr(owner, name, singular)
    found = result()
    assert field(whole) is not None
    assert field(found) is None
    assert (found.params, found.value) == (whole.params, whole.value)
    note = f"The {what} could not be computed (LinAlgError: Singular matrix)"
    assert [own for own in found.notes if own.startswith(note)]


def test_a_fit_that_has_seen_only_a_span_gives_no_hessian():
    mixing, rng = np.random.default_rng(0).normal(size=(25, 30)), np.random.default_rng(1)
    match = Match(mixing.sum(axis=1) / 2, sigma=0.1)
    opt = Optimizer(np.zeros(30), bounds=[(-3, 3)] * 30, budget=30, seed=0, objective=match)
    run(opt, lambda trial: mixing @ trial.x + rng.normal(0, 0.1, 25))
    result = opt.result()
    assert result.hessian is None
    assert not [note for note in result.notes if "could not be computed" in note]
