"""Constraints on parameters and on outputs, steps and choices."""

import itertools
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell import Campaign, Choice, Integer, Match, Optimizer, Real, SettingsError
from asktell.problem import expressions
from helpers import noisy, reloaded, run, solve

NAMES = {"a", "b", "x0", "wait time", "pump.1", "max-load", "2nd"}
SHIFTS = {"day": Integer(12, 0, 30), "night": Integer(6, 0, 30), "rule": Choice("u", ["u", "v"])}


@pytest.mark.parametrize(
    ("text", "terms", "constant"),
    [
        ("-1 * x0 + 2.5e-1 * a <= 0", {"x0": -1, "a": 0.25}, 0),
        ("a >= b + 2", {"a": -1, "b": 1}, 2),
        ("2 * (a - 1) / 4 + a*3 <= -b", {"a": 3.5, "b": 1}, -0.5),
        (
            "wait time + pump.1 - max-load - 2nd <= 1",
            dict.fromkeys(["wait time", "pump.1"], 1) | dict.fromkeys(["max-load", "2nd"], -1),
            -1,
        ),
        ("a-b \u2264 'cost (EUR)'", {"a": 1, "b": -1, "cost (EUR)": -1}, 0),
    ],
)
def test_comparisons_are_parsed(text, terms, constant):
    excess, _ = expressions.comparison("constraints", text, NAMES)
    assert {name.text: n for name, n in excess.formula.factors.items()} == terms
    assert excess.formula.constant == constant


@pytest.mark.parametrize(
    ("text", "place", "remedy"),
    [
        ("day + nihgt <= 20", 6, "Did you mean 'night'"),
        ("day + night < 20", 12, "write <="),
        ("day = 12", 4, "write =="),
        ("2 day <= 30", 2, "a sign is missing"),
        ("day night <= 30", 3, "a sign is missing"),
        ("0 <= day <= 30", 9, "a constraint of its own"),
        ("day^2 <= 400", 3, "write a power as"),
        ("__import__('os') <= 1", 10, "the functions are"),
        ("day + night", 11, "compare it with something"),
        ("day <= 20,5", 9, "decimal point"),
        ("rule <= 1", 0, "a category"),
    ],
)
def test_a_mistake_is_shown_in_its_place_with_the_remedy(text, place, remedy):
    with pytest.raises(SettingsError, match=remedy) as refusal:
        Optimizer(SHIFTS, budget=9, constraints=[text])
    assert str(refusal.value).splitlines()[1:] == [f"    {text}", "    " + " " * place + "^"]


PIECES = [*NAMES, *"+-*/()<>=^[]'`, .0e", "<=", ">=", "==", "1e999", "2.5", "[1]", "(" * 60]


@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=12).map("".join))
def test_any_text_is_parsed_or_refused(text):
    for stated in (text, f"{text} <= a", f"b + {text} == 1"):
        try:
            excess, _ = expressions.comparison("constraints", stated, NAMES)
        except SettingsError as error:
            assert str(error).endswith("^")  # noqa: PT017
        else:
            assert np.isfinite(
                [*dict(excess.formula.terms).values(), excess.formula.constant]
            ).all()


@given(st.dictionaries(st.sampled_from(sorted(NAMES)), st.floats(1e-9, 1e9), min_size=1))
def test_what_is_written_is_read_back(terms):
    text = " + ".join(f"{-factor!r} * {name}" for name, factor in terms.items())
    parsed = expressions.expression("objective", text, NAMES).formula.factors
    assert {name.text: -factor for name, factor in parsed.items()} == terms


@pytest.mark.parametrize(
    ("constraints", "settings", "cause"),
    [
        (["day + night <= 10"], {}, r"the start breaks 'day \+ night <= 10', by 8; move"),
        (["day + night >= 61"], {}, "no feasible point"),
        (["2 * day + 2 * night == 37"], {}, "no feasible point"),
        (["value <= 1"], {"method": "SPSA"}, "SPSA cannot take constraints on outputs"),
        ([lambda x: x], {}, "a list of texts"),
    ],
)
def test_what_cannot_be_kept_is_refused_before_any_run(constraints, settings, cause):
    with pytest.raises(SettingsError, match=cause):
        Optimizer(SHIFTS, budget=50, constraints=constraints, **settings)


# A space, its constraints, the point that the loss is centred on, and the best that is feasible.
POLYTOPES = {
    "shares": (
        {"a": Real(1, 0, 1), "b": Real(0, 0, 1), "c": Real(0, 0, 1)},
        {"a + b + c == 1": lambda p: abs(p["a"] + p["b"] + p["c"] - 1) < 1e-9},
        [0.4, 0.5, 0.7],
        [0.2, 0.3, 0.5],
    ),
    "boundary": (
        {"a": Real(4, 0, 6), "b": Real(1, 0.01, 6, log=True)},
        {
            "a + b <= 5": lambda p: p["a"] + p["b"] <= 5,
            "a >= b / 4": lambda p: p["a"] >= p["b"] / 4,
        },
        [3, 4],
        [2, 3],
    ),
    "whole": (
        {"a": Integer(15, 0, 30), "b": Integer(0, 0, 30), "c": Integer(0, 0, 30)},
        {"2 * a + 3 * b + c == 30": lambda p: 2 * p["a"] + 3 * p["b"] + p["c"] == 30},
        [5, 5, 5],
        [5, 5, 5],
    ),
    "mixed": (
        {"a": Choice(10, [10, 22, 47]), "b": Real(20, 0, 40), "c": Real(0, 0, 9, step=0.5)},
        {"a + b + c <= 30": lambda p: p["a"] + p["b"] + p["c"] <= 30},
        [22, 6, 4],
        [22, 5, 3],
    ),
}


@pytest.mark.parametrize(
    ("method", "sd"), [("auto", 0), ("auto", 0.03), ("SPSA", 0.01), ("2SPSA", 0)]
)
@pytest.mark.parametrize("name", POLYTOPES)
def test_no_trial_breaks_a_constraint_on_parameters(name, method, sd):
    space, checks, centre, best = POLYTOPES[name]
    budget = 120 if sd else 60
    opt = Optimizer(space, budget=budget, seed=1, method=method, constraints=list(checks))

    def distance(x):
        return np.sum((x - centre) ** 2)

    first = distance(opt.x) - distance(np.array(best))
    loss = noisy(distance, sd * first)
    for trial in [*run(opt, lambda trial: loss(trial.x)), result := reloaded(opt).result()]:
        assert all(holds(trial.params) for holds in checks.values()), trial
    assert result.feasible is True
    left = (distance(result.x) - distance(np.array(best))) / first
    assert left < (1 if method != "auto" else 0.05 if sd else 1e-4)


def test_a_warm_start_is_moved_into_the_constraints():
    earlier = solve(lambda x: -x.sum(), {"a": Real(1, 0, 4), "b": Real(1, 0, 4)}, budget=15)
    space = {"a": Real(1, 0, 4), "b": Real(1, 0, 4)}
    opt = Optimizer(space, budget=9, constraints=["a + b <= 4"], start_from=earlier)
    assert opt.x == pytest.approx([2, 2])


@pytest.mark.parametrize("start", [[0.1, 0.2], [1.0, 0.2]])
def test_a_curved_limit_without_noise_from_either_side(start):
    result = solve(
        lambda x: {"cost": np.sum((x - 0.9) ** 2), "load": x @ x},
        start,
        budget=45,
        objective="cost",
        constraints=["load <= 0.5", "load >= -5"],
    )
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-3)
    assert result.feasible is True
    assert [entry["binds"] for entry in result.constraints.values()] == [True, False]


def test_an_equality_on_an_output_beside_a_match():
    result = solve(
        lambda x: {"size": x, "area": x[0] * x[1]},
        [1.0, 3.0],
        budget=50,
        objective=Match({"size": [3, 3]}),
        constraints=["area == 4"],
    )
    assert (result.x, result.feasible) == (pytest.approx([2, 2], abs=1e-3), True)


@pytest.mark.parametrize("binary", [False, True])
def test_a_noisy_limit_holds_for_the_mean_with_an_exact_cost(binary):
    def level(x):
        return 1 / (1 + np.exp(4 - np.sqrt(x[0]) - np.sqrt(x[1])))

    def outputs(trial):
        rng = random.Random(trial.seed)
        return {
            "served": rng.random() < level(trial.x) if binary else rng.gauss(level(trial.x), 0.05)
        }

    opt = Optimizer(
        [2.0, 3.0],
        bounds=[(0.5, 20)] * 2,
        budget=900 if binary else 150,
        seed=1,
        objective="x0 + x1",
        constraints=["served >= 0.8"],
    )
    run(opt, outputs)
    result = opt.result()
    assert level(result.x) > (0.77 if binary else 0.79)  # flags tell a level more roughly
    assert result.value < (21 if binary else 16)  # 14.5 at best
    low, high = result.constraints["served >= 0.8"]["interval"]
    assert low <= level(result.x) - 0.8 <= high
    assert result.feasible is (True if low >= 0 else None)


def test_runs_of_a_zero_or_one_output_that_agree_by_luck_prove_nothing():
    opt = Optimizer([1.0], budget=30, seed=1, objective="x0", constraints=["ok >= 0.9"])
    assert opt.result().feasible is None
    run(opt, lambda trial: {"ok": trial.id != 3})
    assert opt.result().feasible is None


@pytest.mark.parametrize("sd", [0, 0.02])
def test_a_limit_that_cannot_be_met_is_said_to_be_so_with_the_nearest_miss(sd):
    level = noisy(lambda x: 0.7 - (x[0] - 3) ** 2 / 9, sd)
    result = solve(
        lambda x: {"level": level(x)},
        [1.0],
        bounds=[(0, 6)],
        budget=60,
        objective="x0",
        constraints=["level >= 0.8"],
    )
    assert (result.feasible, result.x[0]) == (False, pytest.approx(3, abs=0.5))
    assert "nearest miss" in str(result)


@pytest.mark.parametrize("sd", [0, 0.1])
def test_steps_and_choices_reach_the_user_as_typed(tmp_path, sd):
    space = {
        "gap": Real(0.3, 0, 1.05, step=0.1),
        "batch": Integer(10, 0, 100, step=25),
        "pipe": Choice(68, [68, 10, 22.5, 47]),
        "rule": Choice("fifo", ["edd", "fifo", "spt", "lifo"]),
        "pool": Choice(False, [False, True]),
    }
    rng = random.Random(0)

    def cost(trial):
        p = trial.params
        rule = {"edd": 1, "fifo": 3, "spt": 6, "lifo": 0}[p["rule"]] + (not p["pool"])
        size = 20 * (p["gap"] - 0.7) ** 2 + (p["batch"] / 25 - 2.4) ** 2
        return rule + size + 4 * np.log(p["pipe"] / 22) ** 2 + rng.gauss(0, sd)

    with Campaign.create(tmp_path, Optimizer(space, budget=140 if sd else 80, seed=1)) as campaign:
        told = run(campaign, cost)
    assert told[0].x.tolist() == [0.3, 10, 68, 1, 0]
    again = Campaign.open(tmp_path)
    assert again.parameters == space
    for row in again.history():
        assert repr(row["gap"]) in [repr(k / 10) for k in range(11)]
        assert repr(row["batch"]) in ("10", "35", "60", "85")
        assert repr(row["pipe"]) in ("68", "10", "22.5", "47")
        assert type(row["pool"]) is bool
    best = {"gap": 0.7, "batch": 60, "pipe": 22.5, "rule": "lifo", "pool": True}
    assert again.result().params == best


def test_each_category_may_have_its_own_optimum_and_their_order_does_not_matter():
    def cost(p):
        place, depth = {"a": (1, 2), "b": (5, 0), "c": (2, 3)}[p["kind"]]
        return depth + (p["x"] - place) ** 2

    for kinds in itertools.islice(itertools.permutations("abc"), 0, 6, 2):
        space = {"x": Real(1.5, 0, 6), "kind": Choice("a", kinds)}
        result = asktell.minimize(cost, space, budget=60, seed=1)
        assert result.params == {"x": pytest.approx(5, abs=0.01), "kind": "b"}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Choice(5, [1, 2]), "not among the values"),
        (lambda: Choice(True, [0, 1]), "not among the values"),
        (lambda: Choice(1, [1, 1.0]), "twice"),
        (lambda: Choice("a", "abc"), "must be a list"),
        (lambda: Choice(1, [1, None]), "finite numbers, text"),
        (lambda: Real(1, step=0), "step must be above 0"),
        (lambda: Real(1, 0.1, 9, step=0.1, log=True), "step and log"),
        (lambda: Integer(1, step=0.5), "step must be a whole number"),
        (lambda: Optimizer({"k": Choice("a", [*"abc"])}, budget=50, method="SPSA"), "categories"),
    ],
)
def test_a_bad_step_or_choice_is_refused(make, cause):
    with pytest.raises(SettingsError, match=cause):
        make()


@pytest.mark.parametrize("method", ["auto", "SPSA"])
def test_probes_never_narrow_below_what_the_simulator_can_see(method):
    opt = Optimizer(
        [2.0], budget=60, seed=1, method=method, scale=0.01, resolution={"x0": (0.1, 0)}
    )
    first, second = run(opt, lambda trial: (round(trial.x[0], 1) - 1.5) ** 2)[:2]
    assert abs(first.x[0] - second.x[0]) >= 0.1
    assert opt.result().x[0] < (1.6 if method == "auto" else 1.95)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", ["slight", "skewed"])
def test_a_wait_that_blows_up_beyond_its_limit_does_not_pull_the_search_in(noise, seed):
    def wait(x):
        return np.mean(1 / np.maximum(x - [1, 2], 0.02))

    def simulate(x, seed):
        rng = np.random.default_rng(seed)
        luck = rng.normal(1, 0.2) if noise == "slight" else rng.exponential()
        return {"cost": x.sum(), "wait": wait(x) * luck}

    question = {"objective": "cost", "constraints": ["wait <= 1"], "budget": 100, "seed": seed}
    result = asktell.minimize(simulate, [5.0, 5.0], bounds=[(0.5, 9)] * 2, **question)
    assert wait(result.x) < (1.05 if noise == "slight" else 1.3)
    assert result.x.sum() < (6 if noise == "slight" else 7)  # from 10, and the least is 5
