"""auto with one mechanism at a time taken out: what to patch, and with what."""

import math

from asktell.methods.auto import controller, repeats, tuning
from asktell.methods.auto.answer import choice
from asktell.methods.auto.evidence import effects, hidden_constraints, landscape, noise
from asktell.methods.auto.evidence.local_model import limits
from asktell.methods.auto.phases.descent import correction, gains, hessian, spsa
from asktell.methods.auto.phases.trust_region import phase, radius, shape, steps


def without(*names):
    """These rows of the controller's table."""
    return controller, {
        "TRANSITIONS": [row for row in controller.TRANSITIONS if row.name not in names]
    }


ABLATIONS = {
    "no model under noise": (effects, {"CLEAR_EFFECT": math.inf}),
    "no check of the model's noise": (
        noise,
        {"MARGIN_FOR_FEW": math.inf, "MARGIN_FOR_MANY": math.inf},
    ),
    "no slow shrinking": (radius, {"SLOW_SHRINKING": 0}),
    "no shaping": (shape, {"SHAPING": 0}),
    "no rescaling": (effects, {"FAINT": 0, "EXTREME": math.inf, "LEVELLED_OFF": 0}),
    "no descent on rough ground": without("rough ground"),
    "no early restart": without("little left here"),
    "no emulator for restarts": (landscape.Landscape, {"suits": staticmethod(lambda _: False)}),
    "no robust loss": without("stuck at a jump"),
    "no restart from an edge": (phase, {"EDGE_RADIUS": 0}),
    "no pairs": (steps.Stepper, {"_runs_in_pairs": lambda _: 0}),
    "no walls": (hidden_constraints.HiddenConstraints, {"wall": lambda *_: None}),
    "no replication": (repeats, {"REASONS": ()}),
    "no exploration": without("plateau"),
    "no warp of limits": (limits, {"SHIFT_FACTOR": 1e6}),
    "no lattice": without("whole numbers at a limit"),
    "no comparison of the runs": (choice, {"applies_to": lambda _: False}),
    "no Hessian": (hessian.HessianFit, {"learn": lambda *_: None}),
    "no step-size adaptation": (gains, {"STEP_ADAPTATION": 0}),
    "no growth": (tuning, {"SCALE_GROWTH": 0}),
    "no narrowing at bounds": (gains, {"BOUND_NARROWING": 0}),
    "no averaging": (spsa, {"AVERAGING": 1e9}),
    "no undoing": (spsa, {"UNDOING_MARGIN": 1e30}),
    "no correction": (correction, {"correct": lambda *_: None}),
    "no width factor": (correction, {"WIDTH_FACTOR_CHANGE": 1}),
}
