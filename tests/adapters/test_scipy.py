"""The custom method, called by SciPy's own functions."""

import numpy as np
import pytest
from scipy import optimize, sparse

import asktell
from asktell_adapters.scipy import method

OPTIONS = {"budget": 60, "seed": 1}


def shifted(x, centre):
    return np.sum((x - centre) ** 2)


@pytest.mark.parametrize("bounds", [[(0, None), (0, None)], optimize.Bounds(0, np.inf)])
def test_with_raw_bounds_float32(bounds):
    start = np.array([3, 3], np.float32)
    found = optimize.minimize(
        shifted, start, ([1, -1],), method, bounds=bounds, options=OPTIONS | {"disp": 1}
    )
    assert found.x == pytest.approx([1, 0], abs=0.02)
    assert (found.success, found.status, found.fun) == (True, 0, shifted(found.x, [1, -1]))
    assert found.nfev <= 60
    assert start.tolist() == [3, 3]


def test_passes_seeds_and_takes_a_method():
    seeds = []
    options = OPTIONS | {"method": asktell.Method("SPSA", a=0.1, c=0.1)}
    found = optimize.minimize(
        lambda x, seed: seeds.append(seed) or x @ x, [1.0], method=method, options=options
    )
    assert (found.nit, len(set(seeds)), found.nfev) == (29, 30, len(seeds))
    assert found.fun == found.x @ found.x


def test_callbacks():
    points = []

    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    stopped = optimize.minimize(shifted, [3.0], (0,), method, callback=stop, options=OPTIONS)
    assert (stopped.status, stopped.success, stopped.nit) == (99, False, 3)
    found = optimize.minimize(
        shifted, [3.0], (0,), method, callback=lambda xk: points.append(xk), options=OPTIONS
    )
    assert np.shape(points) == (found.nit, 1)


def solve(start=(0.5, 0.5), options=OPTIONS, **arguments):
    return optimize.minimize(shifted, start, (0.9,), method, options=options, **arguments)


@pytest.mark.parametrize(
    "bounds",
    [[(0, 0.7)], optimize.Bounds(0, 0.7), np.array([[0, 0.7]] * 2), [(None, np.array([0.7]))] * 2],
)
def test_a_start_outside_any_form_of_bounds_is_moved_in(bounds):
    assert solve([1.5, -0.5], bounds=bounds).x == pytest.approx([0.7, 0.7], abs=0.01)


def test_bounds_that_fix_everything_cost_one_run():
    found = solve(bounds=[(0.4, 0.4)])
    assert (found.x.tolist(), found.fun, found.nfev, found.success) == ([0.4] * 2, 0.5, 1, True)
    assert not solve(bounds=[(0.4, 0.4)], constraints={"type": "eq", "fun": sum}).success


@pytest.mark.parametrize("chosen", ["auto", asktell.Method("SPSA", a=0.01, c=0.02)])
def test_basinhopping_compares_true_values(chosen):
    def wavy(x):
        return np.cos(9 * x[0]) + (x[0] - 0.3) ** 2

    local = {"method": method, "bounds": [(-1, 1)], "options": OPTIONS | {"method": chosen}}
    found = optimize.basinhopping(wavy, [1.0], 12, stepsize=1, seed=1, minimizer_kwargs=local)
    assert found.fun == wavy(found.x) < -0.98


def test_a_function_that_returns_its_gradient_gets_its_seeds():
    seeds = []

    def with_gradient(x, seed):
        seeds.append(seed)
        return x @ x, 2 * x

    found = optimize.minimize(with_gradient, [1.0], method=method, jac=True, options=OPTIONS)
    assert found.nfev == len(seeds)
    assert found.fun == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("chosen", ["auto", "SPSA"])
def test_maxiter_stops_with_a_number_for_fun_all_along(chosen):
    seen = []
    found = solve(
        options={"maxiter": 2, "method": chosen, "seed": 1},
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
    )
    assert (found.nit, found.status, found.success) == (2, 2, False)
    assert found.fun == shifted(found.x, 0.9)
    assert np.isfinite(seen).tolist() == [True, True]


def test_tol_ends_the_search_early():
    def quartic(x):
        return np.sum((x - 1) ** 4 + (x - 1) ** 2)

    rough, fine = (
        optimize.minimize(quartic, [3.0, 2.0], method=method, tol=tol, options=OPTIONS)
        for tol in (1e-2, 1e-12)
    )
    assert rough.success
    assert rough.nfev < fine.nfev
    assert rough.fun < 0.1


def test_an_unknown_option_is_warned_of_at_the_callers_line():
    with pytest.warns(optimize.OptimizeWarning, match="campain, maximise") as caught:
        solve(options=OPTIONS | {"maximise": True, "campain": "saved"})
    assert caught[0].filename == __file__


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
@pytest.mark.parametrize("least", [-np.inf, 1])
def test_no_run_breaks_a_linear_constraint_though_the_start_does(kind, least):
    totals = []
    found = optimize.minimize(
        lambda x: totals.append(x.sum()) or shifted(x, [1.0, 0.6]),
        [2.0, 2.0],
        method=method,
        constraints=optimize.LinearConstraint(kind([[1.0, 1.0]]), least, 1),
        options=OPTIONS,
    )
    assert least - 1e-9 <= min(totals) <= max(totals) <= 1 + 1e-9
    assert found.x == pytest.approx([0.7, 0.3], abs=0.02)
    assert found.success


@pytest.mark.parametrize(
    "constraints",
    [
        optimize.NonlinearConstraint(lambda x: [x @ x, x[0]], [-np.inf, -5], [0.5, np.inf]),
        [{"type": "ineq", "fun": lambda x, most: most - x @ x, "args": (0.5,)}],
        {"type": "eq", "fun": lambda x: x @ x - 0.5},
    ],
)
def test_nonlinear_constraints_are_kept(constraints):
    found = solve([1.0, 0.2], constraints=constraints)
    assert found.x @ found.x == pytest.approx(0.5, abs=0.01)
    assert found.fun == pytest.approx(shifted(np.array([0.5, 0.5]), 0.9), rel=0.05)
    assert found.success
    assert found.maxcv < 1e-5


def test_a_constraint_that_cannot_be_met_is_no_success():
    found = solve(constraints={"type": "ineq", "fun": lambda x: -1 - x @ x})
    assert (found.success, found.status) == (False, 3)
    assert found.maxcv == pytest.approx(1 + found.x @ found.x)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"options": {}}, "budget"),
        ({"bounds": [(0, 1)] * 3}, "each of 2 entries"),
        ({"bounds": [(1, 0)]}, "swap"),
        ({"constraints": ["x0 <= 1"]}, "LinearConstraint"),
        ({"constraints": optimize.LinearConstraint([1, 1, 1], 0, 1)}, "3 columns"),
        ({"constraints": optimize.LinearConstraint([1, 1], 3), "bounds": [(0, 1)]}, "no point"),
    ],
)
def test_mistakes_are_named(arguments, named):
    with pytest.raises(asktell.SettingsError, match=named):
        solve(**arguments)


def test_tiny_constraints_from_a_generator_and_an_endless_maxfev():
    limits = (optimize.LinearConstraint([[1e-10, 1e-10]], 3e-10, 4e-10) for _ in range(1))
    options = {"maxfev": np.inf, "maxiter": 20, "seed": 1}
    found = optimize.minimize(shifted, [0, 0], (0,), method, constraints=limits, options=options)
    assert found.x == pytest.approx([1.5, 1.5], abs=0.01)


@pytest.mark.parametrize(
    ("most", "more"),
    [(most, {}) for most in (1, 2, 14, 19, 20)]
    + [
        (24, {"confirm": 0}),
        (14, {"campaign": "kept"}),
        (24, {"method": "SPSA", "campaign": "kept"}),
    ],
)
def test_maxfev_is_never_passed(most, more, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls = []

    def cost(x):
        calls.append(x)
        return shifted(x, 1)

    options = {"maxfev": most, "seed": 1} | more
    found = optimize.minimize(cost, [0.0, 0.0], method=method, options=options)
    assert found.nfev == len(calls) <= most
    assert found.fun == pytest.approx(shifted(found.x, 1))
