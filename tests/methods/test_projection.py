"""The quick projection onto linear constraints, against the exact one."""

import numpy as np
import pytest

from asktell import Choice, Integer, Optimizer, Real
from asktell.methods.numerics import highs

SPACE = {f"n{i}": Integer(5, 0, 10) for i in range(8)} | {
    "size": Choice(22, [10, 22, 47]),
    "r": Real(0.5, 0, 1),
    "s": Real(0.5, 0.01, 1, log=True),
}
TOTAL = " + ".join(f"n{i}" for i in range(8))
WEIGHTED = " + ".join(f"{(2, 3, 5)[i % 3]} * n{i}" for i in range(8))


@pytest.mark.parametrize(
    "constraints",
    [
        ["r + s == 1"],
        [f"{TOTAL} == 40"],
        [f"{WEIGHTED} == 125"],
        [f"{TOTAL} + 3 * r + size <= 64", "n0 - n1 <= 0"],
        [f"{TOTAL} + r + s == 41", "n2 + n3 <= 10"],
    ],
)
def test_points_keep_the_constraints_and_hardly_need_the_integer_solver(constraints, monkeypatch):
    domain = (
        Optimizer(SPACE, budget=9, constraints=constraints)._reading().settings.transform.domain
    )
    moves = np.random.default_rng(0).normal(size=(60, len(domain.start)))
    points = domain.clip(domain.start + domain.scale * moves)
    exact, solve, solved = domain.nearest(points), highs.solve, []
    monkeypatch.setattr(highs, "solve", lambda given: solved.append(given) or solve(given))
    quick = domain.allowed(points)
    assert all(map(domain.admits, quick))
    assert len(solved) <= len(points) / 10
    lengths = [np.linalg.norm((own - points) / domain.scale, axis=1) for own in (quick, exact)]
    assert lengths[0].mean() < 1.1 * lengths[1].mean()


def test_random_points_that_would_need_the_integer_solver_are_left_out(monkeypatch):
    space = {name: Integer(500, 1, 10_000, log=True) for name in "abc"}
    opt = Optimizer(space, budget=9, constraints=["2 * a + b + c == 2000"])
    domain = opt._reading().settings.transform.domain
    moves = np.random.default_rng(0).normal(size=(200, 3))
    monkeypatch.setattr(highs, "solve", None)
    found = domain.some_allowed(np.vstack([domain.start, domain.start + domain.scale * moves]))
    assert 0 < len(found) < 200
    assert all(map(domain.admits, found))
