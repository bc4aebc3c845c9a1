"""Which search suits a problem, by its size, its budget and what the first runs have shown."""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import ADDED
from asktell.methods.auto.evidence.effects import Effects
from asktell.methods.auto.evidence.emulator import MOST_EMULATED
from asktell.methods.auto.evidence.evidence import Evidence, is_plain_fit
from asktell.methods.auto.evidence.span import leading_count
from asktell.methods.contract import Allowance

LATTICE_AMONG_REALS = 0.4  # of the budget; before it, steps move reals and integers together better
SWEEP_FROM = 0.15  # of the budget; before it, steps travel faster towards the curve
RUNS_A_PLAN = 3  # in the budget, for a race; with fewer, a model of the effects does better
MOST_ON_LATTICE, LAST_RUNS_ON_LATTICE = (
    40,
    250,
)  # parameters; runs, before which steps travel faster

# A model is quicker than the descent, but only if the budget is enough to fit it.
RUNS_TO_MODEL, RUNS_TO_MODEL_NOISE = 1.5, 6  # for each parameter: without noise, and with it
MOST_MODELLED_UNDER_NOISE = 24  # parameters; with more, a noisy quadratic takes too many runs
BUDGET_FOR_DESCENT = 500  # under noise; with more runs, beginning with a model gains nothing

# Perturbing all parameters at once saves runs, and gives a rougher Jacobian than probing each.
FEWEST_FOR_SPARSE = 12  # parameters
SPARSE_WITHOUT_NOISE, SPARSE_UNDER_NOISE = 0.6, 0.17  # the least parameters / budget for it


def suits_sparse(evidence: Evidence, allowance: Allowance, noisy: bool) -> bool:
    """Whether it is a fit with too few runs to probe each parameter and still take steps."""
    runs, size = allowance.left + evidence.archive.count, evidence.size
    share = SPARSE_UNDER_NOISE if noisy else SPARSE_WITHOUT_NOISE
    is_many = size >= FEWEST_FOR_SPARSE and size + 1 > share * runs
    return is_plain_fit(evidence.setup) and (is_many or not evidence.can_model)


def has_a_whole_prior(evidence: Evidence) -> bool:
    """Whether it is a plain fit in which so few parameters lack a prior that each can be probed."""
    prior = evidence.domain.prior
    return (
        is_plain_fit(evidence.setup)
        and prior is not None
        and ((~prior.covers).sum() <= leading_count(evidence))
    )


def suits_subspace(evidence: Evidence, allowance: Allowance) -> bool:
    """Whether a fit with a prior goes there at once. One of single priors may prove sparse."""
    prior = evidence.domain.prior
    if not (prior and is_plain_fit(evidence.setup)):
        return False
    if suits_sparse(evidence, allowance, evidence.noisy):
        return bool(prior.groups)
    return has_a_whole_prior(evidence) and evidence.size > tuning.MOST_DIFFERENCED


def suits_racing(evidence: Evidence, allowance: Allowance) -> bool:
    """Whether it is a noisy choice among several categories, with a few runs for each plan."""
    domain = evidence.domain
    is_choice = len(domain.categories) == evidence.size and not evidence.task.matches
    is_choice &= not (domain.feasible_set or domain.conditions)  # or not every plan could be run
    is_few = is_choice and RUNS_A_PLAN * np.prod(domain.high + 1) <= min(
        allowance.limit, MOST_EMULATED
    )
    return bool(is_few) and evidence.noisy and not evidence.is_equality.any()


def suits_lattice(evidence: Evidence, allowance: Allowance) -> bool:
    """Whether a noisy search needs the emulator, and that can hold the runs to come.

    It does where whole numbers have met a limit, or a limit's level takes many seeds. And only the
    emulator knows more than one branch of conditional parameters.
    """
    domain, task = evidence.domain, evidence.task
    is_apt = evidence.noisy and not (task.matches or evidence.is_equality.any() or task.sweep)
    is_small = evidence.size <= MOST_ON_LATTICE and allowance.left <= LAST_RUNS_ON_LATTICE
    if not (is_apt and is_small) or domain.conditions:
        return is_apt and is_small
    is_due = len(domain.whole) == evidence.size
    is_due |= len(domain.whole) > 0 and allowance.share >= LATTICE_AMONG_REALS
    is_due |= evidence.needs_many_seeds and allowance.share >= LATTICE_AMONG_REALS / 2
    return is_due and bool(evidence.active_limits.any())


def suits_sweep(evidence: Evidence, allowance: Allowance) -> bool:
    """Whether the search for a trade-off has reached its limit, or has had its time to."""
    return bool(
        evidence.task.sweep and (evidence.active_limits[-1] or allowance.share > SWEEP_FROM)
    )


def suits_model(
    evidence: Evidence, point: Array, allowance: Allowance, effects: Effects | None
) -> bool:
    """Whether the first search should be the trust region's, and not the descent."""
    if needs_model(evidence, point, allowance, is_modelling=False):
        return True
    if evidence.can_model and _is_informed(evidence):
        return True
    if not evidence.noisy:
        return evidence.can_model and allowance.limit > RUNS_TO_MODEL * (evidence.size + 3)
    return bool(_is_small(evidence, allowance) and effects and effects.has_clear_effect)


def needs_model(evidence: Evidence, point: Array, allowance: Allowance, is_modelling: bool) -> bool:
    """Whether there is something at this point that the descent cannot heed, or would waste."""
    side, categories = evidence.hidden.safe_side, len(evidence.domain.categories)
    has_categories_to_model = categories == evidence.size or (categories > 0 and not evidence.noisy)
    fails_by_chance = evidence.is_binary or (side is not None and not side.holds(point))
    has_more = has_categories_to_model or evidence.loss.has_gauss_newton
    return evidence.can_model and (
        has_more or fails_by_chance or _limits_need_model(evidence, allowance, is_modelling)
    )


def _limits_need_model(evidence: Evidence, allowance: Allowance, is_modelling: bool) -> bool:
    """The descent's multipliers settle only over many steps, on a smooth, noisy inequality."""
    if not (limits := evidence.active_limits).any():
        return False
    is_coarse = (limits & (evidence.is_equality | evidence.two_valued[1:])).any()
    is_short = _is_small(evidence, allowance) and allowance.limit <= tuning.LONG_BUDGET
    # A limit that is only in doubt is no reason to leave another phase.
    is_short &= is_modelling or evidence.is_at_a_limit
    return bool(is_coarse or is_short or not evidence.noisy)


def effects_at_start(evidence: Evidence, scale: Array, allowance: Allowance) -> Effects | None:
    """What screening has found; None where probes of one parameter are impossible or needless."""
    is_free = evidence.domain.feasible_set is None and evidence.start_loss is not None
    is_needless = _is_informed(evidence) or suits_sparse(evidence, allowance, evidence.noisy)
    is_needless |= suits_subspace(evidence, allowance)
    return Effects(evidence, scale) if evidence.can_model and is_free and not is_needless else None


def _is_small(evidence: Evidence, allowance: Allowance) -> bool:
    """Whether a noisy search has few enough parameters and runs to begin with a model."""
    most = min(MOST_MODELLED_UNDER_NOISE, allowance.limit / RUNS_TO_MODEL_NOISE)
    return evidence.size <= most and allowance.limit < BUDGET_FOR_DESCENT


def _is_informed(evidence: Evidence) -> bool:
    """Whether runs made elsewhere are enough for a model to begin with."""
    added = (evidence.archive.has_role(ADDED) & evidence.archive.believed).sum()
    return bool(added > evidence.size + tuning.OPENING_RUNS)
