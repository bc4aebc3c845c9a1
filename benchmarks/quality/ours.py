"""asktell as a solver. It is imported late, so that `--release` can supply another."""

import functools
import pathlib

import numpy as np

RELEASE, LAST_RELEASE = "0.2.0", "0.4.0"
COMMITS = {RELEASE: "c868821", LAST_RELEASE: "7f5e576"}
PENALTY = 3  # for each unit of excess, in multiples of the start's objective


def optimizer_for(problem, seed, **settings):
    import asktell

    entries = np.broadcast(problem.whole, problem.start, problem.low, problem.high)
    kinds = [(asktell.Integer if whole else asktell.Real)(*entry) for whole, *entry in entries]
    if problem.has_category:
        names = [f"kind{k}" for k in range(int(problem.high[-1]) + 1)]
        kinds[-1] = asktell.Choice(names[int(problem.start[-1])], names)
    space = {f"x{i}": kind for i, kind in enumerate(kinds)}
    return asktell.Optimizer(space, **{"budget": problem.budget, "seed": seed, **settings})


def search(meter, opt, told, at_once=1, answer=lambda x: x):
    """Runs `opt` to its end, and tells it `told(x, outputs)` of each run."""
    while not opt.done:
        block = list(opt.ask())
        rounds = [block[i : i + at_once] for i in range(0, len(block), at_once)]
        if meter.passes_checkpoint(len(rounds)):
            meter.recommend(answer(opt.result().x))
        for trials in rounds:
            results = meter.outputs_at_once((trial.x, trial.seed) for trial in trials)
            for trial, outputs in zip(trials, results, strict=True):
                opt.tell(trial, told(trial.x, outputs))
    result = opt.result()
    meter.recommend(answer(result.x))
    return result


def statement_of(problem):
    """The optimizer's arguments that state the problem, and what to tell it of a run."""
    import asktell

    match = problem.observed is not None
    if problem.flag_level is not None:
        objective = asktell.Match({"fit": problem.observed}) if match else "fit"
        return {"objective": objective, "constraints": ["flag >= 0.5"]}, lambda x, run: {
            "fit": run,
            "flag": problem.one_number(run) < problem.flag_level,
        }
    if match:
        return {"objective": asktell.Match(problem.observed)}, lambda x, outputs: outputs
    stated = {"constraints": []} if problem.has_limits else {}
    if total := problem.total:
        terms = " + ".join(f"x{i}" for i in range(len(problem.start)))
        stated["constraints"].append(f"{terms} {'==' if total.exactly else '<='} {total.most}")
    if not problem.excesses:
        return stated, lambda x, outputs: outputs
    names = ["cost", *(f"excess{i}" for i in range(len(problem.simulate(problem.start, 1)) - 1))]
    stated["constraints"] += [f"{name} <= 0" for name in names[1:]]
    return {**stated, "objective": "cost"}, lambda x, run: dict(zip(names, run, strict=True))


def auto(meter, parallel=None, at_once=1):
    """With `at_once`, the budget counts rounds of up to so many runs."""
    problem = meter.problem
    stated, told = statement_of(problem)
    budget, parallel = problem.budget * at_once, parallel or problem.workers
    opt = optimizer_for(problem, meter.run, budget=budget, parallel=parallel, **stated)
    result = search(meter, opt, told, at_once)
    meter.verdict = result.feasible if problem.has_limits else None
    return result


def release_in_use():
    """Which release `import asktell` gives, or None for the code beside this benchmark."""
    import asktell

    is_own = pathlib.Path(asktell.__file__).parents[1] == pathlib.Path(__file__).parents[2]
    return None if is_own else asktell.__version__


def _require(version):
    if release_in_use() != version:
        raise SystemExit(f"{version} runs only with --release and a checkout of {COMMITS[version]}")


def last_release(meter):
    _require(LAST_RELEASE)
    auto(meter)


def release(meter):
    """The last release that took one number a run, and so limits only as a penalty."""
    _require(RELEASE)
    problem = meter.problem

    def told(x, outputs):
        if not problem.has_limits:
            return outputs
        cost, *excesses = np.atleast_1d(outputs)
        excesses += [problem.total.excess(x)] if problem.total else []
        return cost + PENALTY * abs(problem.mean(problem.start)) * np.maximum(excesses, 0).sum()

    search(meter, optimizer_for(problem, meter.run), told, answer=problem.within_total)


def plain_spsa(meter):
    opt = optimizer_for(meter.problem, meter.run, method="spsa")
    search(meter, opt, lambda x, outputs: outputs)


_WIDTHS = {
    "": {},
    "-x8": {"parallel": 8},
    "-x8-rounds": {"parallel": 8, "at_once": 8},
    "-x16": {"parallel": 16},
}
# "match" is auto with all the outputs of a run; "auto" sees their sum of squares.
OURS = {
    name + suffix: functools.partial(auto, **width)
    for name in ("auto", "match")
    for suffix, width in _WIDTHS.items()
}
