"""The section on whether more runs would pay. Where the runs cannot tell, it says so."""

import asktell
from asktell_adapters.reporting import analysis, charts
from asktell_adapters.reporting.history import History
from asktell_adapters.reporting.markup import rough

_SURE = 0.95  # the chance from which a choice among plans is clear


def section(history: History, result: asktell.Result, campaign: asktell.Campaign) -> str:
    heading = "<h2>Would more runs pay?</h2>"
    if result.plan and result.evaluations > result.failures:
        chance = result.alternatives[0]["chance_best"]
        return "" if chance is None else f"{heading}<p>{_among_plans(result, chance)}</p>"
    if not len(history.ids) and not len(history.superseded):
        return f"{heading}<p>There are no results yet.</p>"
    constrained = bool(result.constraints)
    if not len(history.ids):
        verdict = "There are no results under these settings yet."
    elif 2 * result.failures > result.evaluations:
        verdict = "<b>That cannot be told while most runs fail.</b> Mend the cause first."
    elif result.converged is not None and result.stop_reason:
        verdict = (
            "<b>No: the fit has converged.</b> More budget could only look for another valley."
            if result.converged
            else "<b>Yes: the fit has not converged,</b> so more budget is likely to pay."
        )
    elif _is_near_a_noisy_limit(result) or campaign.trade_off or _was_outdone(history, result):
        verdict = _under_limits(result)
    else:
        is_exact = history.is_noise_free(result)
        trend = analysis.trend(history, result.maximize, is_exact and not constrained)
        verdict = _of_the_trend(trend, is_exact)
    chart = charts.progress(history, result, constrained)
    return f'{heading}<p>{verdict}</p><img alt="The objective against evaluations" src="{chart}">'


def _among_plans(result: asktell.Result, chance: float) -> str:
    if any(not entry["runs"] and entry["feasible"] is not False for entry in result.alternatives):
        return "<b>Yes: some plans have no result.</b>"
    if chance >= _SURE:
        return "<b>No: the choice is clear.</b>"
    return "<b>They would make the choice surer.</b> The chart shows how much is at stake."


def _is_near_a_noisy_limit(result: asktell.Result) -> bool:
    """It binds at the answer, or it leaves a runner-up in doubt."""
    noisy = [own for own in result.constraints.values() if own["interval"] != (own["slack"],) * 2]
    return bool(noisy) and (
        any(own["binds"] for own in noisy)
        or any(entry["feasible"] is None for entry in result.alternatives[1:-1])
    )


def _was_outdone(history: History, result: asktell.Result) -> bool:
    """Whether a noisy search under constraints ended among better values than it answers.

    Their trend then says nothing of the answer.
    """
    if not result.constraints or history.is_noise_free(result) or result.estimate is None:
        return False
    gains = (history.values[-len(history.ids) // 4 :] - result.estimate) * (2 * result.maximize - 1)
    return bool((gains > 0).mean() > 0.75)


def _under_limits(result: asktell.Result) -> str:
    """A search at a limit runs on both sides of it, and so its values show no trend."""
    hopeful = [
        -entry["behind"]
        for entry in result.alternatives
        if entry["feasible"] is not False and (entry["behind"] or 0) < 0
    ]
    if hopeful:
        return (
            f"<b>Perhaps.</b> A plan that is better by about {rough(max(hopeful))} may keep the "
            "limits too, and more budget would tell."
        )
    return (
        "<b>The runs cannot tell.</b> The answer keeps a margin from a limit, which more budget "
        "would narrow."
    )


def _of_the_trend(trend: analysis.Trend | None, noise_free: bool) -> str:
    if trend is None:
        return "<b>Too early to say.</b>"
    error = f" &plusmn; {rough(trend.error)}" * (not noise_free)
    change = f"The last quarter of the run gained {rough(trend.recent)}{error} on the one before"
    worthwhile = 0.02 * max(trend.total, 0)
    if trend.recent > max(2 * trend.error, worthwhile):
        return f"<b>Yes: more budget is likely to pay.</b> {change}."
    if noise_free or trend.recent + 2 * trend.error <= 5 * worthwhile:
        return (
            f"<b>It has levelled off.</b> {change}, beside {rough(trend.total)} over the whole "
            "run. More budget is unlikely to gain much near this answer."
        )
    return f"<b>Noise hides any recent gain.</b> {change}. More budget would sharpen the answer."
