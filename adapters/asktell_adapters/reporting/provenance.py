"""The closing section: what it takes to make this result again."""

import numpy as np

import asktell
from asktell_adapters import corrections
from asktell_adapters.reporting.markup import text

_MOST_NAMED = 12


def section(campaign: asktell.Campaign, result: asktell.Result) -> str:
    objective, order = campaign.objective, "asynchronous" if campaign.asynchronous else "in blocks"
    entries = {
        "Report by": f"asktell {asktell.__version__}",
        "Campaign": campaign.path.name,
        "Method": result.method,
        "Seed": str(result.seed),
        "Budget": f"{result.budget:,} runs, {campaign.parallel:,} at a time, {order}",
        "Runs added": f"{result.added:,}" * bool(result.added),
        "Corrections": _some(corrections.dated(campaign)),
        "Trade-off": campaign.trade_off or "",
        "Scenarios": _some(list(campaign.scenarios)),
        "Constraints": _some(list(campaign.constraints)),
    }
    if isinstance(objective, asktell.Match):
        priors = [
            f"{k}: {p.prior:g}"
            for k, p in campaign.parameters.items()
            if isinstance(p, asktell.Real) and p.prior
        ]
        priors += [
            f"{len(own.names):,} correlated parameters from {own.names[0]} on, "
            + ("by their covariance" if own.length is None else _kernel(own))
            for own in objective.prior
        ]
        transforms = objective.transform.items()
        entries |= {
            "Loss": objective.loss,
            "Sigma": _some([_named(k, _range(v)) for k, v in (objective.sigma or {}).items()])
            or "not given, so estimated from the residuals",
            "Transform": _some([_named(*entry) for entry in transforms]),
            "Priors": _some(priors),
            "Data": objective.source or "given in Python, and stored in the campaign",
        }
    else:
        entries["Objective"] = objective or ""
    rows = "".join(f'<tr><th width="24%">{k}<td>{text(v)}' for k, v in entries.items() if v)
    return f"<h2>What made this?</h2><table>{rows}</table>"


def _kernel(prior: asktell.Prior) -> str:
    return f"{prior.kind} with length {_range(prior.length)} and sd {_range(prior.sd)}"


def _named(output: str, words: str) -> str:
    return words if output == "value" else f"{output}: {words}"


def _range(sigma: object) -> str:
    finite = np.ravel(np.asarray(sigma, float))
    finite = finite[np.isfinite(finite)]
    ends = [f"{end:.4g}" for end in (finite.min(), finite.max())] if len(finite) else ["infinite"]
    return " to ".join(dict.fromkeys(ends))


def _some(entries: list[str]) -> str:
    more = len(entries) - _MOST_NAMED
    return "; ".join(entries[:_MOST_NAMED]) + f"; and {more:,} more" * (more > 0)
