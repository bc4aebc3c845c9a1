"""The named methods against their papers, through the public API."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.linalg import hadamard

from asktell import Method, Optimizer
from asktell.methods.papers import directions, stencils
from asktell.methods.streams import Purpose, Stream
from helpers import run, solve


def quadratic(x):
    return (x.sum() ** 2 + x @ x) / (2 * len(x)) + x.sum()


def fourth_order(x):
    z = np.cumsum(x[::-1])[::-1] / len(x)
    return np.sum(z**2 + 0.1 * z**3 + 0.01 * z**4)


def score(loss, size, budget, method):
    best = np.full(size, -size / (size + 1) if loss is quadratic else 0.0)
    x = solve(loss, np.ones(size), budget=budget, method=method).x
    return np.sum((x - best) ** 2) / np.sum((1 - best) ** 2)


@pytest.mark.parametrize(
    ("name", "loss", "budget", "A", "c", "printed"),
    [
        ("RDKW-2H", quadratic, 2000, 1000, 1.15, "1.601e-05"),
        ("DSPKW-2C", quadratic, 2000, 1000, 1.15, "2.474e-08"),
        ("RDKW-2H", fourth_order, 10000, 1000, 1.15, "3.901e-03"),
        ("DSPKW-2C", fourth_order, 10000, 1000, 1.15, "3.535e-03"),
        ("RDKW-1H", quadratic, 20000, 100000, 1.15, "2.770e-02"),
        ("DSPKW-1C", quadratic, 20000, 100000, 1.15, "8.225e-03"),
        ("RDKW-1H", fourth_order, 20000, 10000, 0.115, "8.173e-02"),
        ("DSPKW-1C", fourth_order, 20000, 10000, 0.115, "4.403e-02"),
    ],
)
def test_the_circulant_papers_noise_free_values(name, loss, budget, A, c, printed):
    assert f"{score(loss, 10, budget, Method(name, a=1, A=A, c=c)):.3e}" == printed


HESSIAN = np.array([[4.0, 1.0, -0.5], [1.0, 3.0, 0.7], [-0.5, 0.7, 2.0]])
GRADIENT = np.array([1.0, -2.0, 0.5])
TINY = 1e-12  # a step this small leaves the start in place


def dense(x):
    return GRADIENT @ x + x @ HESSIAN @ x / 2


def enumerate_draws(monkeypatch, columns):
    """Serve each (d, d~) in `columns` once, in place of random draws."""
    tables = {}

    def remember(self, seed, purpose, make=Stream.__init__):
        make(self, seed, purpose)
        tables[self] = columns[-1] if purpose == Purpose.SECOND_DIRECTIONS else columns[0]

    def serve(self, first, rows, width):
        return tables[self][np.arange(first, first + rows) % len(tables[self])]

    monkeypatch.setattr(Stream, "__init__", remember)
    for kind in ("signs", "uniforms", "normals"):
        monkeypatch.setattr(Stream, kind, serve)


def cube(levels, size=3):
    return np.array(list(itertools.product(levels, repeat=size)), float)


SIGNS = [cube([1, -1])]
SIGN_PAIRS = np.hsplit(cube([1, -1], 6), 2)
# Six equal weights that have a uniform variable's moments up to the fifth.
UNIFORM = [
    cube(
        (
            1 + np.array([0.266635401516705, 0.422518653761112, 0.866246818107821]) * [[1], [-1]]
        ).ravel()
        / 2
    )
]
THIRDS = [cube([1 / 6, 1 / 2, 5 / 6])]


def estimates(method, steps, cost):
    opt = Optimizer(np.zeros(3), budget=steps * cost, method=method)
    run(opt, lambda trial: dense(trial.x))
    assert opt.result().iterations == steps
    return -opt.x / TINY / steps, opt.result().hessian


@pytest.mark.parametrize(
    ("name", "options", "draws", "steps", "cost"),
    [
        ("SPSA", {}, SIGNS, 8, 2),
        ("SPSA", {"q": 4}, SIGNS, 2, 8),
        ("SPSA2-1R", {}, SIGNS, 8, 1),
        ("RDSA", {}, [np.eye(3)], 3, 2),
        ("G-SPSA", {"order": 4}, SIGNS, 8, 5),
        ("B-G-SPSA", {"order": 3}, SIGNS, 8, 6),
        ("1RDSA-Unif", {"eta": 2}, UNIFORM, 216, 2),
        ("1RDSA-AsymBer", {"epsilon": 1}, THIRDS, 27, 2),
        ("RDKW-2H", {}, SIGNS, 4, 2),
        ("DSPKW-2C", {}, SIGNS, 4, 2),
        ("FDSA", {}, SIGNS, 1, 6),
        ("1RDSA-Perm-DP", {}, SIGNS, 1, 6),
        ("1RDSA-Lex-DP", {}, SIGNS, 1, 54),
    ],
)
def test_the_mean_gradient_is_exact(monkeypatch, name, options, draws, steps, cost):
    enumerate_draws(monkeypatch, draws)
    gradient, _ = estimates(Method(name, a=TINY, alpha=0, c=0.5, gamma=0, **options), steps, cost)
    assert gradient == pytest.approx(GRADIENT, abs=1e-8)


@pytest.mark.parametrize("kept", ["full", "diagonal"])
@pytest.mark.parametrize(
    ("name", "options", "draws", "steps", "cost"),
    [
        ("2SPSA", {"c_tilde": 0.2}, SIGN_PAIRS, 64, 4),
        ("2SPSA-3UR", {"c_tilde": 0.8}, SIGN_PAIRS, 64, 3),
        ("2SA", {}, SIGN_PAIRS, 64, 2),
        ("2RDSA-Unif", {}, UNIFORM, 216, 3),
        ("2RDSA-AsymBer", {}, THIRDS, 27, 3),
        ("2RDSA-Lex-DP", {"gamma": 0.3}, SIGNS, 1, 55),
        ("2RDSA-Perm-DP", {"gamma": 0.3}, SIGNS, 1, 7),
    ],
)
def test_the_mean_hessian_is_exact(monkeypatch, name, options, draws, steps, cost, kept):
    enumerate_draws(monkeypatch, draws)
    cost = 13 if (name, kept) == ("2RDSA-Perm-DP", "full") else cost
    method = Method(
        name, **{"a": 1e-30, "c": 0.5, "gamma": 0, "beta": 1, "hessian": kept} | options
    )
    expected = HESSIAN if kept == "full" else np.diag(np.diag(HESSIAN))
    assert estimates(method, steps, cost)[1] == pytest.approx(expected, abs=1e-8)


def test_the_repaired_2ur_has_the_whole_hessian_as_its_mean(monkeypatch):
    # Each d comes with every d~ after each earlier d, which fixes the stored value.
    before, along, aside = np.hsplit(cube([1, -1], 9), 3)
    enumerate_draws(
        monkeypatch, [np.hstack([before, along]).reshape(-1, 3), np.repeat(aside, 2, axis=0)]
    )
    method = Method("2SPSA-2UR", a=1e-30, c=0.5, gamma=0, beta=0, hessian="full")
    opt, seen = Optimizer(np.zeros(3), budget=4 * 512, method=method), []
    while run(opt, lambda trial: dense(trial.x), until=4):
        seen.append(opt.result().hessian)
    assert np.mean(seen, axis=0) == pytest.approx(HESSIAN, abs=1e-8)


def test_2ur_under_its_diagonal_projection_is_2sa():
    ends = [
        solve(dense, np.ones(3), budget=60, method=Method(name, a=0.1, c=0.3)).x
        for name in ("2SPSA-2UR", "2SA")
    ]
    assert ends[0] == pytest.approx(ends[1], abs=1e-12)


@pytest.mark.parametrize("name", ["SPSA2-1UR", "SPSA2-1UH"])
def test_stored_measurements_follow_the_papers_recursion(name):
    opt = Optimizer(np.ones(3), budget=14, seed=1, method=Method(name, a=0.05, c=0.5))
    x, stored = np.ones(3), None
    for k in range(1, 15):
        [trial] = run(opt, lambda trial: dense(trial.x), until=1)
        width = 0.5 / k**0.101
        along = (trial.x - x) / width
        assert np.abs(along) == pytest.approx(1)
        if stored is not None:
            x = x - 0.05 / k**0.602 * (dense(trial.x) - stored) * along / width
        if name == "SPSA2-1UR" or k % 4 == 1:
            stored = dense(trial.x)
        assert opt.x == pytest.approx(x)


@pytest.mark.parametrize(
    ("projection", "eigenvalues"), [("diagonal", [0.1, 10]), ("absolute", [np.hypot(2, 1e-3), 50])]
)
def test_projections(projection, eigenvalues):
    method = Method("2RDSA-Perm-DP", a=1, c=0.5, projection=projection)
    x = solve(lambda x: x.sum() - x[0] ** 2 + 25 * x[1] ** 2, [0, 0], budget=5, method=method).x
    assert x == pytest.approx(-1 / np.array(eigenvalues))


@pytest.mark.parametrize(
    ("name", "options", "order"),
    [
        *(("G-SPSA", {"order": n}, order) for n, order in enumerate([2, 2, 4, 4, 6, 6], 1)),
        *(("G-SPSA", {"order": n, "as_printed": True}, 2) for n in (3, 4, 5, 6)),
        *(("B-G-SPSA", {"order": n}, 2 * n) for n in (1, 2, 3)),
    ],
)
def test_generalized_bias_orders(monkeypatch, name, options, order):
    enumerate_draws(monkeypatch, [cube([1, -1], 1)])

    def bias(c):
        method = Method(name, a=1e-20, alpha=0, c=c, gamma=0, **options)
        cost = options["order"] + 1 if name == "G-SPSA" else 2 * options["order"]
        return (
            -solve(lambda x: np.expm1(x[0]), [0.0], budget=2 * cost, method=method).x[0] / 2e-20 - 1
        )

    assert np.log2(bias(0.04) / bias(0.02)) == pytest.approx(order, abs=0.05)


def test_generalized_weights():
    assert stencils.generalized(4).weights == pytest.approx([-25 / 12, 4, -3, 4 / 3, -1 / 4])
    assert stencils.balanced(3).weights[::2] == pytest.approx([75 / 128, -25 / 768, 3 / 1280])


@pytest.mark.parametrize("size", [1, 2, 5, 8])
def test_cycles_are_balanced(size):
    for cycle in (directions.Hadamard(size, one_sided=True), directions.Circulant(size)):
        rows = cycle.rows(3, cycle.period)
        assert rows.T @ rows / cycle.period == pytest.approx(np.eye(size))
        assert rows.sum(axis=0) == pytest.approx(0)


@pytest.mark.parametrize("name", ["FDSA", "1RDSA-Lex-DP", "RDKW-2H", "RDKW-1H", "DSPKW-2C"])
def test_a_failure_inside_a_cycle_is_measured_again(name):
    method = Method(name, a=0.05, c=0.3)
    clean, failing = (Optimizer(np.ones(3), budget=300, method=method) for _ in range(2))
    for opt, failed in ((clean, ()), (failing, (2, 4))):
        while opt.result().iterations < 4:
            run(
                opt,
                lambda trial, failed=failed: None if trial.id in failed else dense(trial.x),
                until=1,
            )
    assert failing.result().failures == 2
    assert failing.x == pytest.approx(clean.x, abs=1e-12)


@pytest.mark.parametrize("failed", [2, 4])
def test_a_failure_inside_a_second_order_cycle_does_not_bias_the_hessian(failed):
    opt = Optimizer(
        np.ones(3), budget=32, method=Method("2RDSA-Perm-DP", a=0.5, c=0.3, hessian="full")
    )
    run(opt, lambda trial: None if trial.id == failed else dense(trial.x) + trial.seed % 7)
    assert opt.result().hessian == pytest.approx(HESSIAN)


def test_a_users_directions_are_used_and_checked():
    def end(**options):
        return solve(
            dense, np.ones(3), budget=40, method=Method("RDKW-1H", a=0.01, c=1, **options)
        ).x

    assert (end(directions=hadamard(4)[:, 1:]) == end()).all()
    for matrix, fault in (
        (np.ones((4, 3)), "P1"),
        (hadamard(4)[:, :3], "P2"),
        (np.eye(2), "2 columns"),
    ):
        with pytest.raises(ValueError, match=fault):
            end(directions=matrix)


def test_a_warm_up_is_first_order_and_restarts_k():
    method = Method("2SPSA", a=0.1, c=0.5, warmup=0.2, warmup_gains={"c": 2})
    told = run(Optimizer([0.0], budget=100, method=method), lambda trial: 1.0)
    assert [trial.role for trial in told[:24]] == ["plus", "minus"] * 11 + [
        "plus aside",
        "minus aside",
    ]
    assert (abs(told[0].x[0]), abs(told[20].x[0])) == (2, 0.5)


def test_the_recommendation_rules():
    def answer(rule, seed=1):
        method = Method("SPSA", a=1, alpha=0, c=1, recommend=rule)  # iterate k is at k
        return solve(lambda x: -x[0], [0.0], budget=40, method=method, seed=seed).x[0]

    assert answer("last") == pytest.approx(20)
    assert 15.5 <= answer("tail") <= 18
    counts = np.bincount([round(answer("random", seed)) for seed in range(200)])
    assert len(counts) == 20
    assert 2 <= counts.min() <= counts.max() <= 22


@pytest.mark.parametrize(
    ("method", "size", "message"),
    [
        ("1RDSA-Lex-DP", 10, "costs 118,098 evaluations.*use SPSA"),
        ("2RDSA-Lex-DP", 500, "costs over 1e16"),
        ("FDSA", 600, "costs 1,200 evaluations"),
        ("2SPSA", 100_000, "100000 x 100000 Hessian .80 GB.*diagonal"),
    ],
)
def test_what_cannot_fit_is_refused_at_once(method, size, message):
    with pytest.raises(ValueError, match=message):
        Optimizer(np.zeros(size), budget=1000, method=method)


@pytest.mark.parametrize("method", ["auto", "SPSA2-1UH", "DSPKW-2C", "FDSA"])
def test_memory_is_linear_in_the_dimension(method):
    size = 200_000
    tracemalloc.start()
    run(
        Optimizer(np.ones(size), budget=10**6, method=method, seed=2),
        lambda trial: trial.x @ trial.x,
        until=45,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 8 * size


def test_a_long_cycle_streams():
    opt = Optimizer(np.zeros(20), budget=10**11, method=Method("2RDSA-Lex-DP", a=1, c=1))
    run(opt, lambda trial: 1.0, until=300)
    assert len(opt.ask()) <= 65
    assert opt.ask()[0].role.endswith(f"row 150 of {3**20}")
