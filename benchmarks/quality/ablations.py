"""auto with one mechanism at a time taken out: what to patch, and with what."""

import math

from asktell.methods.auto import exploration, hidden_constraints, replication, tuning
from asktell.methods.auto.descent import correction, hessian

ABLATIONS = {
    "no model under noise": (tuning, {"CLEAR_EFFECT": math.inf}),
    "no check of the model's noise": (tuning, {"MARGIN_FOR_FEW": math.inf}),
    "no slow shrinking": (tuning, {"SLOW_SHRINKING": 0}),
    "no shaping": (tuning, {"SHAPING": 0}),
    "no rescaling": (tuning, {"FAINT": 0, "GLARING": math.inf, "LEVELLED_OFF": 0}),
    "no descent on rough ground": (tuning, {"ROUGH": math.inf}),
    "no walls": (hidden_constraints.HiddenConstraints, {"wall": lambda *_: None}),
    "no replication": (replication, {"REASONS": ()}),
    "no exploration": (exploration, {"is_plateau": lambda *_: False}),
    "no warp of limits": (tuning, {"DEPTH_FACTOR": 1e6}),
    "no challengers": (tuning, {"SETTLING_SHARES": (0, 0)}),
    "no Hessian": (hessian.HessianState, {"learn": lambda *_: None}),
    "no step-size adaptation": (tuning, {"STEP_ADAPTATION": 0}),
    "no growth": (tuning, {"SCALE_GROWTH": 0}),
    "no narrowing at bounds": (tuning, {"BOUND_NARROWING": 0}),
    "no averaging": (tuning, {"AVERAGING": 1e9}),
    "no undoing": (tuning, {"UNDOING_MARGIN": 1e30}),
    "no correction": (correction, {"correct": lambda *_: None}),
    "no width factor": (tuning, {"WIDTH_FACTOR_CHANGE": 1}),
}
