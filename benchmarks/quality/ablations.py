"""auto with one mechanism at a time taken out: what to patch, and with what."""

import math

from asktell.methods.auto import opening, screening, steering
from asktell.methods.auto.descent import (
    correction,
    curvature,
    guard,
    scouting,
    shape,
    state,
    stepping,
)
from asktell.methods.auto.model import judging, walls
from asktell.methods.auto.model import stepping as model_stepping

ABLATIONS = {
    "no model under noise": (opening, {"_CLEAR": math.inf}),
    "no curvature model": (curvature.CurvatureModel, {"learn": lambda *_: None}),
    "no noise checks": (state.DescentState, {"noise_over": lambda *_: 1.0}),
    "no step-size adaptation": (stepping, {"_ADAPTATION_RATE": 0}),
    "no growth": (shape, {"_GROWTH": 0}),
    "no narrowing at bounds": (stepping, {"_BOUND_NARROWING": 0}),
    "no scouting": (
        scouting.Scout,
        {"observe": lambda self, watch, *_: setattr(watch, "phase", scouting.OVER)},
    ),
    "no averaging": (stepping, {"_AVERAGING": 1e9}),
    "no undoing": (guard.Guard, {"objects": lambda *_: False}),
    "no spikes": (guard, {"_SPIKE": math.inf}),
    "no correction": (correction.Correction, {"is_due": lambda *_: False}),
    "no width factor": (correction.Correction, {"_set_width_factor": lambda *_: None}),
    "no walls": (walls, {"plane": lambda *_: None}),
    "no slow shrinking": (judging, {"_least_factor": lambda *_: 0}),
    "no shaping": (model_stepping, {"_SHAPING": 0}),
    "no descent on rough ground": (steering, {"_ROUGH": math.inf}),
    "no rescaling": (screening, {"_FAINT": 0, "_GLARING": math.inf}),
}
