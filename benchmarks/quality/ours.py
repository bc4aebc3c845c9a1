"""asktell as a solver, as it comes and with one mechanism at a time taken out."""

import contextlib
import functools
import math
from unittest import mock

import asktell
from asktell.methods.auto import correction, curvature, guard, scouting, shape, state, stepping

ABLATIONS = {
    "no critic": (curvature.CurvatureModel, {"learn": lambda *_: None}),
    "no twins": (state.DescentState, {"noise_over": lambda *_: 1.0}),
    "no haste": (stepping, {"_ADAPTATION_RATE": 0}),
    "no growth": (shape, {"_GROWTH": 0}),
    "no zoom": (stepping, {"_BOUND_NARROWING": 0}),
    "no scouting": (
        scouting.Scout,
        {"observe": lambda self, watch, *_: setattr(watch, "phase", scouting.OVER)},
    ),
    "no averaging": (stepping, {"_AVERAGING": 1e9}),
    "no undoing": (guard.Guard, {"objects": lambda *_: False}),
    "no spikes": (guard, {"_SPIKE": math.inf}),
    "no survey": (correction.Correction, {"is_due": lambda *_: False}),
    "no latitude": (correction.Correction, {"_set_width_factor": lambda *_: None}),
}


def optimizer_for(problem, seed, parallel=1):
    kind = asktell.Integer if problem.whole else asktell.Real
    entries = zip(problem.start, problem.low, problem.high, strict=True)
    space = {f"x{i}": kind(*entry) for i, entry in enumerate(entries)}
    return asktell.Optimizer(space, budget=problem.budget, seed=seed, parallel=parallel)


def auto(meter, parallel=1, patch=None):
    with mock.patch.multiple(patch[0], **patch[1]) if patch else contextlib.nullcontext():
        opt = optimizer_for(meter.problem, meter.run, parallel)
        while not opt.done:
            for trial in opt.ask():
                opt.tell(trial, meter.measure(trial.x, trial.seed))
            meter.recommend(opt.result().x)
    return opt.result()


OURS = {
    "auto": auto,
    "auto x16": functools.partial(auto, parallel=16),
    **{name: functools.partial(auto, patch=patch) for name, patch in ABLATIONS.items()},
}
