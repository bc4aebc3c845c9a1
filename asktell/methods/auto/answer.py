"""The point that auto recommends, and what it knows of it.

It is the best run that is believed, unless noise matters. Then it is the point that the present
phase's model or average takes to be best.
"""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import sparse_jacobian, tuning
from asktell.methods.auto.archive import RESTART
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model import identifiability, minimiser
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.situation import Situation
from asktell.methods.auto.state import Phase
from asktell.methods.contract import Advice


def advice(now: Situation, final: bool) -> Advice:
    """`final` says that the search is over."""
    findings, region = now.findings, now.course.region
    if findings.best is None:
        return Advice(findings.domain.start)
    if now.course.phase == Phase.SPARSE:
        return _of_sparse_fit(now, final)
    if now.course.phase == Phase.DESCENT and not (
        findings.noise.is_rounding and findings.noise.repeats
    ):
        found = _of_descent(now)
    elif not findings.noisy:
        found = _of_best_run(findings)
    elif now.model is not None:
        found = _of_model(now.model, final)
    else:
        found = Advice(region.centre)
    is_drifting = final and findings.noisy
    if not (
        findings.can_model and (findings.task.matches or len(findings.equalities) or is_drifting)
    ):
        return found
    model = LocalModel.around(findings, region, findings.domain.nearest(found.point))
    if model is None:
        return found
    if is_drifting and not findings.active_limits.any():
        found = found._replace(point=_clear_of_walls(model, _without_drift(model)))
    if findings.task.matches:
        found = found._replace(stderr=identifiability.standard_errors(model))
    if model.limits:
        noise = (
            [*found.noise[:1], *model.limits.noise]
            if findings.noisy and found.noise
            else found.noise
        )
        found = found._replace(binding=_binding(model), noise=noise)
    return found


def repeats_needed(findings: Findings) -> int | None:
    """How many runs confirm the answer while no noise has shown; None for the usual number."""
    if not _is_exact(findings):
        return None
    has_seen_trouble = findings.hidden.bad.any() or findings.archive.set_aside.any()
    return tuning.CONFIRMATIONS_AFTER_TROUBLE if has_seen_trouble else 1


def _is_exact(findings: Findings) -> bool:
    """Whether a point has been run again, and every run has repeated."""
    noise = findings.noise
    return (
        noise.is_rounding
        and noise.repeats > 0
        and findings.start_loss is not None
        and not findings.hidden.safe_side
    )


def _of_best_run(findings: Findings) -> Advice:
    archive, row, start_loss = findings.archive, findings.best, findings.start_loss
    assert row is not None
    # Of two ends that agree to ten digits, that of the first valley is nearer to the start.
    restarted = np.flatnonzero(archive.has_role(RESTART)).min(initial=len(archive))
    first = next(iter(findings.ranking[findings.ranking < restarted]), row)
    if (
        start_loss is not None
        and findings.violations[first] == 0
        and findings.domain.admits(archive.points[first])
    ):
        loss, least = findings.means[[first, row], 0]
        row = first if loss <= least + tuning.SAME_END * (start_loss - least) else row
    loss, *excesses = findings.means[row].tolist()
    exact = [loss, start_loss or 0.0, *excesses] if _is_exact(findings) else []
    return Advice(archive.points[row].copy(), loss, findings.noise.levels.tolist(), exact)


def _of_model(model: LocalModel, final: bool) -> Advice:
    points = [model.safe_centre()]
    if final and model.wall is None:
        reach = 1.0 if model.limits else tuning.LAST_STEP
        points.append(minimiser.best_point(model, reach, tuning.FINAL_CAUTION))
    merits = model.merits(np.array(points), tuning.FINAL_CAUTION)
    point = points[np.nan_to_num(merits, nan=np.inf).argmin()]
    estimate = float(model.losses(*model.frame.inputs(point[None]))[0])
    return Advice(
        point, estimate, [float(np.nan_to_num(model.noise)), *model.findings.noise.levels[1:]]
    )


def _of_descent(now: Situation) -> Advice:
    course, noise, losses = now.course, now.findings.noise, now.centre_losses
    level = float(np.median(losses)) if len(losses) else None
    # The descent's wide probes may have lost what the model had won.
    margin = tuning.FALLBACK_MARGIN * noise.level
    if len(course.fallback) and (level is None or level > course.fallback_loss + margin):
        return Advice(course.fallback, course.fallback_loss, noise.levels.tolist())
    return Advice(
        now.point, now.findings.start_loss if level is None else level, noise.levels.tolist()
    )


def _of_sparse_fit(now: Situation, final: bool) -> Advice:
    findings, fit, point = now.findings, now.sparse_fit, now.course.region.centre
    if fit is None and final and (fit := sparse_jacobian.fit(findings, now.course.region)):
        point = fit.step(findings.domain)
    found = Advice(point) if findings.noisy else _of_best_run(findings)
    return found._replace(
        stderr=fit.standard_errors(found.point, findings.task.knows_sigma) if fit else None
    )


def _without_drift(model: LocalModel) -> Array:
    """The model's centre, with each parameter that has shown no effect back at its start.

    Under noise such a parameter drifts. It goes back only if no run has shown an effect of it, and
    the model, which must have runs there, finds that this costs next to nothing.
    """
    findings, frame, start = model.findings, model.frame, model.findings.domain.start
    point, scores = frame.centre.copy(), _effect_scores(findings)
    noise, losses = findings.noise.level, findings.archive.losses[findings.hidden.usable]
    if (
        losses.std() < tuning.CLEARLY * noise
        and scores.mean() < 2 + tuning.CLEARLY / len(scores) ** 0.5
    ):
        return start  # nothing has had any
    is_silent = (scores < tuning.EFFECT_BY_CHANCE) & (scores.max() > tuning.PLAIN_EFFECT)
    ways_back = (model.sample.points - point) / (start - point)
    has_witnesses = (ways_back > tuning.WITNESSED_FROM).sum(axis=0) >= tuning.WITNESSES
    gain = (findings.start_loss or -np.inf) - model.loss.value(model.outputs)
    most = min(tuning.WORTH_KEEPING * gain, noise, model.noise)
    size = np.linalg.norm(model.loss.derivatives(model.outputs)[0] * model.process.amplitudes)
    for i in np.flatnonzero(is_silent & has_witnesses):
        back = np.where(np.arange(len(point)) == i, start, point)
        at = frame.inputs(np.array([frame.centre, back]))
        error = size * np.sqrt(max([1, -1] @ model.process.covariance(*at) @ [1, -1], 0))
        if np.ptp(model.losses(*at)) + error < most and findings.domain.admits(back):
            point = back
    return point


def _effect_scores(findings: Findings) -> Array:
    """For each parameter, the chi-squared of its slope and curvature over all runs; 2 by chance."""
    rows, size = np.flatnonzero(findings.hidden.usable), findings.size
    points, losses = findings.archive.points[rows], findings.archive.losses[rows]
    moves = (points - points.mean(axis=0)) / (points.std(axis=0) + tuning.TINY)
    table, freedom = findings.within_seeds(
        rows, np.column_stack([moves, moves**2, losses - losses.min()])
    )
    covariance = np.linalg.pinv(table[:, :-1].T @ table[:, :-1], hermitian=True)
    fitted = covariance @ (table[:, -1] @ table[:, :-1])
    if freedom < 4 * size:
        return np.full(size, np.inf)
    variance = np.square(table @ np.append(fitted, -1)).sum() / (freedom - 2 * size) + tuning.TINY
    own = np.arange(2 * size).reshape(2, size).T
    precisions = np.linalg.pinv(covariance[own[:, :, None], own[:, None]], hermitian=True)
    return np.asarray(np.einsum("ij,ijk,ik->i", fitted[own], precisions, fitted[own]) / variance)


def _clear_of_walls(model: LocalModel, point: Array) -> Array:
    """The point; or, if bad runs lie right beside it, the nearest run on the safe side."""
    findings, frame, hidden = model.findings, model.frame, model.findings.hidden
    points = findings.archive.points
    order = np.argsort(
        np.linalg.norm(frame.offsets(points) - frame.offsets(point), axis=1), kind="stable"
    )
    if hidden.safe_side:
        is_clear = bool(hidden.safe_side.holds(point))
    else:
        is_clear = hidden.by_chance or hidden.bad[order[: tuning.SPARE_NEIGHBOURS]].sum() < 2
    return point if is_clear else findings.domain.nearest(points[order[hidden.usable[order]][0]])


def _binding(model: LocalModel) -> list[bool]:
    """For each limit, whether even a small step from the model's centre would put it in doubt."""
    frame, domain, limits = model.frame, model.frame.domain, model.limits
    assert limits is not None
    lengths = tuning.SMALL_STEP * domain.scale
    lengths[domain.whole] = 1
    slopes = limits.jacobian(frame.origin, frame.category) @ np.linalg.inv(frame.matrix)
    return list(limits.within(np.abs(slopes * lengths[frame.moving]).max(axis=1, initial=0)))
