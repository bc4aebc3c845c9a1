"""The point that auto recommends, and what it knows of it.

It is the best run that is believed, unless noise matters. Then it is the point that the present
phase's model or average takes to be best.
"""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import sensitivity, sparse_jacobian, tuning
from asktell.methods.auto.archive import ADDED
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model import drift, minimiser, settling, shadow_prices
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.situation import Situation
from asktell.methods.auto.sparse_jacobian import SparseFit
from asktell.methods.auto.state import Course, Phase
from asktell.methods.contract import Advice, Sensitivity
from asktell.methods.extras import attempted


def advice(now: Situation, final: bool) -> Advice:
    """`final` says that the search is over."""
    findings = now.findings
    if findings.best is None:
        return Advice(findings.domain.start)
    notes: list[str] = []
    found = attempted("search's last step", lambda: _of_the_search(now, final), notes)
    found = found or (Advice(now.point) if findings.noisy else _of_best_run(findings))
    found = found._replace(
        start_noise=findings.noise.first_level,
        sizes=findings.excess_scales.tolist(),
        flag_gaps=findings.flag_gaps[1:].tolist(),
    )
    full = attempted("constraints' prices", lambda: _with_surroundings(found, now, final), notes)
    if full is None:
        polytope = findings.domain.polytope
        count = findings.limit_count + (len(polytope.limits) if polytope else 0)
        full = found._replace(prices=np.full((count, 2), np.nan))
    return full._replace(notes=notes)


def _of_the_search(now: Situation, final: bool) -> Advice:
    findings = now.findings
    is_last_guess = final and findings.noisy and not findings.active_limits.any()
    if is_last_guess and drift.is_all_noise(findings):
        found = Advice(findings.domain.start, findings.start_loss, findings.noise.levels.tolist())
    elif now.course.phase == Phase.DESCENT and not findings.noise.is_exact:
        losses = now.centre_losses
        estimate = float(np.median(losses)) if len(losses) else findings.start_loss
        found = _of_a_point(now, now.point, estimate, final)
    elif not findings.noisy:
        found = _of_best_run(findings)
    elif now.course.phase == Phase.SPARSE:
        region = now.course.region
        fit = sparse_jacobian.fit(findings, region) if final and now.sparse_fit is None else None
        point = fit.step(findings) if isinstance(fit, SparseFit) else region.centre
        found = _of_a_point(now, point, None, final)
    elif model := now.model or _of_added_runs(now):
        found = _of_model(model, final)
    else:
        found = _of_a_point(now, now.point, None, final)
    if is_last_guess:
        found = found._replace(point=findings.domain.clip(findings.hidden.cleared(found.point)))
    return found


def _of_added_runs(now: Situation) -> LocalModel | None:
    """Before any search has begun, they may be all that is known, as after an amendment."""
    findings = now.findings
    if now.archive.has_role(ADDED).any():
        return LocalModel.around(findings, now.course.region, findings.best_point)
    return None


def _with_surroundings(found: Advice, now: Situation, final: bool) -> Advice:
    """What needs a model around that very point, which is dear."""
    findings = now.findings
    is_priced = final and (findings.limit_count > 0 or findings.domain.polytope is not None)
    is_needed = findings.limit_count > 0 or is_priced
    is_needed &= not (now.course.region.is_spanned or now.course.phase == Phase.SPARSE)
    # An exact search ends along its constraints, so only its worse runs show the slope across them.
    around = findings, now.course.region, found.point
    if not (model := is_needed and LocalModel.around(*around)):
        return found
    if model.limits:
        found = found._replace(binding=model.limits.binding().tolist())
        if findings.noisy and found.noise:
            found = found._replace(noise=[found.noise[0], *model.limits.noise])
    return found._replace(prices=shadow_prices.prices(model)) if is_priced else found


def slopes(findings: Findings, course: Course, point: Array, final: bool) -> Sensitivity | None:
    """Of a fit's outputs. Runs that leave most directions untried tell nothing of its errors."""
    if findings.best is None or course.region.is_spanned or not findings.can_model:
        return None
    if course.phase == Phase.SPARSE:
        fit = sparse_jacobian.fit(findings, course.region) if final else None
        return (
            sensitivity.of_sparse_fit(findings, fit, point) if isinstance(fit, SparseFit) else None
        )
    measured = sensitivity.of_differences(findings, course, point)
    return measured or sensitivity.of_model(findings, course.region, point)


def repeats_needed(findings: Findings) -> int | None:
    """How many runs confirm the answer while every run has repeated; None for the usual number."""
    if not findings.noise.is_exact or findings.start_loss is None or findings.hidden.safe_side:
        return None
    has_seen_trouble = findings.hidden.bad.any() or findings.archive.set_aside.any()
    return tuning.CONFIRMATIONS_AFTER_TROUBLE if has_seen_trouble else 1


def _of_best_run(findings: Findings) -> Advice:
    archive, row, start_loss = findings.archive, findings.answer, findings.start_loss or 0.0
    loss, *excesses = findings.means[row].tolist()
    exact = [loss, start_loss, *excesses] if repeats_needed(findings) else []
    return Advice(archive.points[row].copy(), loss, findings.noise.levels.tolist(), exact)


def _of_model(model: LocalModel, final: bool) -> Advice:
    point = model.safe_centre()
    if final and model.wall is None and model.limits:
        point = _to_the_full_margin(model, (1.0,))
    elif final and model.wall is None and not model.region.is_spanned:
        point = drift.undone(model)
    noise = [float(np.nan_to_num(model.noise)), *model.findings.noise.levels[1:]]
    return Advice(point, float(model.losses_at(point)[0]), noise)


def _to_the_full_margin(model: LocalModel, reaches: tuple[float, ...]) -> Array:
    """A last step from the model's centre, of the first of these radii that gets there."""
    points = [model.frame.centre]
    for reach in reaches:
        points.append(minimiser.best_point(model, reach, tuning.FINAL_CAUTION))
        merits = np.nan_to_num(model.merits(np.array(points), tuning.FINAL_CAUTION), nan=np.inf)
        if merits[-1] - model.losses_at(points[-1])[0] < tuning.ACTIVE_WITHIN * model.variation:
            break
    point = points[merits.argmin()]
    return settling.settled(model, point) if settling.applies(model.findings) else point


def _of_a_point(now: Situation, point: Array, estimate: float | None, final: bool) -> Advice:
    """A search without a model knows a limit's level only from its latest seeds."""
    findings = now.findings
    if final and findings.active_limits.any():
        model = LocalModel.around(findings, now.course.region, point)
        point = _to_the_full_margin(model, tuning.REACHES_AFTER_DESCENT) if model else point
    return Advice(point, estimate, findings.noise.levels.tolist())
