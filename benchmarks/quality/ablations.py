"""auto with one mechanism at a time taken out: what to patch, and with what."""

import math

from asktell.methods.auto.descent import (
    correction,
    curvature,
    guard,
    scouting,
    shape,
    state,
    stepping,
)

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
