"""When a search without noise leaves its valley, and where it goes on.

The trust region stops polishing once its latest runs have gained less than is to be had elsewhere.
A restart then runs the points where the emulator expects most. The trust region goes on from the
best of those that lies in a valley of its own, or else from the best run of all. The last runs are
kept for the best valley.

Runs are counted in *designs*: one for each parameter and one more, or fewer in a short budget.
"""

import numpy as np

from asktell.methods.auto.evidence.archive import RESTART
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.landscape import REACHES, Landscape
from asktell.methods.auto.standing import FIRST_RADIUS
from asktell.methods.contract import Allowance

FEWEST_DESIGNS = 25  # in the budget
RESTART_DESIGNS, LAST_DESIGNS = 3, 5  # of one restart; and those that are kept for the best valley
LATEST_DESIGNS = 2  # whose gain stands for what is left here; fewer take a pause for the end
WORTH_STAYING = 0.3  # that gain, as a share of what is to be had elsewhere
# The emulator sees false valleys beside a narrow, smooth one. So it is asked only once that gain is
# this share of all that was gained: at first, and once a restart has found a better run.
SETTLED, SLOWED = 1e-8, 0.01


def _design(evidence: Evidence, allowance: Allowance) -> float:
    return max(min(evidence.size + 1, allowance.limit / FEWEST_DESIGNS), 1)


def last_runs_from(evidence: Evidence, allowance: Allowance) -> float:
    """The evaluations after which the search belongs in its best valley."""
    return allowance.limit - LAST_DESIGNS * _design(evidence, allowance)


def is_worth_leaving(evidence: Evidence, allowance: Allowance, runs: int) -> bool:
    """For a trust region that has had the last so many runs."""
    design, size = _design(evidence, allowance), evidence.size + 1
    latest = max(int(LATEST_DESIGNS * design), size)
    has_time = allowance.spent + RESTART_DESIGNS * design <= last_runs_from(evidence, allowance)
    if evidence.noisy or evidence.start_loss is None or runs < latest + size or not has_time:
        return False
    is_feasible = evidence.hidden.usable & (evidence.violations == 0)
    losses = np.where(is_feasible, evidence.archive.losses, np.inf)
    if not np.isfinite(before := losses[-runs:-latest].min(initial=np.inf)):
        return False
    gain = before - (level := losses[-runs:].min())
    if gain < WORTH_STAYING * (level - losses.min()):
        return True
    is_record = losses[1:] < np.minimum.accumulate(losses)[:-1]
    restart_has_gained = (is_record & evidence.archive.has_role(RESTART)[1:]).any()
    share = SLOWED if restart_has_gained else SETTLED
    # A fit's own model sees more than an emulator of its misfit does.
    if evidence.task.matches or gain > share * (evidence.start_loss - level):
        return False
    landscape = Landscape.of(evidence, REACHES[evidence.archive.count % len(REACHES)])
    return bool(landscape and gain < WORTH_STAYING * landscape.prospects[1][0])


def has_looked_enough(evidence: Evidence, allowance: Allowance, runs: int) -> bool:
    """For a restart that has had so many runs. It goes on while it finds better ones."""
    design, since_best = _design(evidence, allowance), len(evidence.archive) - evidence.ranking[0]
    return bool(runs >= RESTART_DESIGNS * design and since_best > design)


def unsearched(evidence: Evidence) -> int | None:
    """The row of the best run that no trust region has followed up, in a valley of its own."""
    is_of_a_restart, landscape = evidence.archive.has_role(RESTART), Landscape.of(evidence)
    rows = landscape.bottoms() if landscape else []
    return next((row for row in rows if is_of_a_restart[row]), None)


def radius_at(evidence: Evidence, row: int) -> float:
    """For a trust region at this run: half the way to its neighbours."""
    moves = (evidence.archive.points - evidence.archive.points[row]) / evidence.scale
    distances = np.sort(np.linalg.norm(moves, axis=1))
    nearest = distances[distances > 0][: evidence.size + 1]
    return min(float(np.median(nearest)) / 2, FIRST_RADIUS) if len(nearest) else FIRST_RADIUS
