"""Without noise, a search leaves a valley that has little left, and says what it saw elsewhere."""

import numpy as np
import pytest

from asktell import Match, Optimizer
from helpers import reloaded, run, run_unevenly

SHALLOW, DEEP = np.array([2.0, 3.0, 2.5]), np.array([8.0, 7.0, 6.5])
BOX = {"space": [1.0, 2.0, 4.0], "bounds": [(0, 10)] * 3}


def two_valleys(x):
    return min(1 + np.sum(np.cosh((x - SHALLOW) / 2) - 1), np.sum(np.cosh((x - DEEP) / 2) - 1))


def ended(loss, **settings):
    opt = Optimizer(**BOX | settings)
    told = run(opt, lambda trial: loss(trial.x))
    return opt.result(), told


@pytest.mark.parametrize("seed", range(3))
def test_the_deeper_valley_is_found_and_the_other_is_the_first_alternative(seed):
    result, _ = ended(two_valleys, budget=120, seed=seed)
    assert result.x == pytest.approx(DEEP, abs=0.01)
    assert [*result.alternatives[1]["params"].values()] == pytest.approx(SHALLOW, abs=0.3)
    assert result.notes == []


@pytest.mark.parametrize("asynchronous", [False, True])
def test_the_same_with_workers_a_limit_and_reloads(asynchronous):
    stated = {"objective": "cost", "constraints": ["load <= 7.8"], "asynchronous": asynchronous}
    opt = Optimizer(**BOX, **stated, budget=200, seed=1, parallel=4)
    opt, _ = run_unevenly(
        opt, lambda t: {"cost": two_valleys(t.x), "load": t.x[0]}, between=reloaded
    )
    assert opt.result().x == pytest.approx([7.8, *DEEP[1:]], abs=0.05)


def test_a_narrow_smooth_valley_is_not_left_before_its_end():
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    result, told = ended(rosenbrock, space=[-1.2, 1], bounds=[(-3, 3)] * 2, budget=200, seed=1)
    first = next((i for i, trial in enumerate(told) if trial.phase == "restart"), len(told))
    assert min(rosenbrock(trial.x) for trial in told[:first]) < 1e-3
    assert (result.value, result.notes) == (pytest.approx(0, abs=1e-8), [])


def test_a_better_valley_with_no_runs_left_gets_a_note():
    _, told = ended(two_valleys, budget=120, seed=1)
    found_at = next(i for i, trial in enumerate(told) if two_valleys(trial.x) < 0.9)
    opt = Optimizer(**BOX, budget=120, seed=1)
    run(opt, lambda trial: two_valleys(trial.x), until=found_at + 1)
    opt.finish()
    run(opt, lambda trial: two_valleys(trial.x))
    [note] = opt.result().notes
    assert "valley" in note
    opt.extend(40)
    run(opt, lambda trial: two_valleys(trial.x))
    assert (opt.result().value, opt.result().notes) == (pytest.approx(0, abs=1e-4), [])


@pytest.mark.parametrize("high", [3, 1])
def test_two_valleys_that_the_data_cannot_tell_apart_get_a_note(high):
    """The two rates can change places, unless a bound forbids that."""
    times = np.linspace(0, 6, 30)

    def decay(x):
        return np.exp(-x[0] * times) + np.exp(-x[1] * times)

    match = Match(decay([0.4, 2]) + np.random.default_rng(0).normal(0, 0.01, 30), 0.01)
    box = {"space": [0.6, 1.5], "bounds": [(0.1, high), (0.1, 3)]}
    result, _ = ended(decay, **box, objective=match, budget=100, seed=1)
    assert any("another valley" in note for note in result.notes) == (high == 3)
