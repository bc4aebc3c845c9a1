"""The parts that only a fit to data uses: differences, the resolution, and jumps."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from asktell import Match
from asktell.methods.auto.answer import derivatives
from asktell.methods.auto.evidence import jumps, noise
from asktell.methods.auto.phases.differences import Differenced, Differences
from asktell.methods.auto.proposal import Room
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Allowance
from helpers import solve
from planted import Planted

JACOBIAN = np.random.default_rng(0).standard_normal((12, 3)) * [1, 10, 0.1]
ORIGIN = Standing(np.zeros(3), np.ones(3))
LEFT = np.linalg.svd(JACOBIAN)[0][:, -1]  # what no parameter can fit


def curved(x):
    return JACOBIAN @ x + (JACOBIAN @ x) ** 2 / 20 + LEFT


def planted_fit(residuals, spread=0.05, **settings):
    """Runs around the start, which is the best."""
    planted = Planted(3, objective=Match(np.zeros(12)), **settings)
    points = spread * np.random.default_rng(1).standard_normal((40, 3))
    if "bounds" in settings:
        points = np.clip(points, *np.transpose(settings["bounds"]))
    for point in [np.zeros(3), np.zeros(3), *points]:
        add(planted, residuals, point, "probe")
    return planted


def add(planted, residuals, point, role):
    planted.run(point, np.square(residuals(point)).sum(), role, residuals=residuals(point))


def differenced(planted, residuals, left=50):
    count = planted.archive.count
    room = Room(Allowance(count, count + left, count), 1, 3)
    proposal, state, _ = Differences(planted.evidence, ORIGIN, Differenced()).propose(room)
    for point, role in zip(proposal.points, proposal.roles, strict=True):
        add(planted, residuals, point, role)
    return proposal, state, room


def test_differences_give_the_jacobian_and_are_asked_for_once():
    planted = planted_fit(curved)
    proposal, state, room = differenced(planted, curved)
    assert np.add(proposal.points[:3], proposal.points[3:]) == pytest.approx(0, abs=1e-15)
    found = derivatives.of_differences(planted.evidence, state, np.zeros(3))
    assert found.jacobian == pytest.approx(JACOBIAN, abs=1e-8)
    assert not Differences(planted.evidence, ORIGIN, state).propose(room)[0].roles
    assert derivatives.of_differences(planted.evidence, state, planted.archive.points[5]) is None


def test_differences_on_a_bound_stay_within_it():
    planted = planted_fit(curved, bounds=[(0, 5), (-5, 5), (-5, 5)])
    proposal, state, _ = differenced(planted, curved)
    assert len(proposal.points) == 6
    assert min(point[0] for point in proposal.points) == 0
    found = derivatives.of_differences(planted.evidence, state, np.zeros(3))
    assert found.jacobian == pytest.approx(JACOBIAN, abs=0.01)


def test_differences_need_room_for_one_side():
    assert not differenced(planted_fit(curved), curved, left=2)[0].roles


def test_differences_across_a_kink_are_not_believed():
    def kinked(x):
        return np.abs(JACOBIAN @ x) + 1

    planted = planted_fit(kinked)
    state = differenced(planted, kinked)[1]
    assert len(state.point) == 3
    assert derivatives.of_differences(planted.evidence, state, np.zeros(3)) is None


def test_a_model_gives_the_jacobian_roughly():
    standing = Standing(np.zeros(3), np.ones(3))
    found = derivatives.of_model(planted_fit(curved).evidence, standing, np.zeros(3))
    assert found.jacobian == pytest.approx(JACOBIAN, abs=0.01)


@pytest.mark.parametrize("decimals", [2, 4])
def test_the_resolution_is_that_of_the_rounding(decimals):
    moves = 10.0 ** (1 - decimals) * np.random.default_rng(2).standard_normal((30, 3))
    found = noise.resolution(moves, np.round(moves @ JACOBIAN.T, decimals), np.inf)
    assert found == pytest.approx(10.0**-decimals, rel=0.3)  # twelve outputs, each 1 / 12 of it
    assert noise.resolution(moves, moves @ JACOBIAN.T, np.inf) < 1e-14


def switched(x):
    return JACOBIAN @ x + 0.01 * LEFT + (np.arange(12) == 4) * (3 + (x[0] > 0))


def test_only_the_residual_that_jumps_gets_a_large_unit():
    evidence = planted_fit(switched).evidence
    units = jumps.units(evidence, np.zeros(3))
    assert units[4] > 10 * np.delete(units, 4).max()
    assert jumps.matter(evidence, episodes=0)
    assert not jumps.matter(evidence, episodes=10)


def test_a_smooth_fit_has_no_jumps_that_matter():
    evidence = planted_fit(curved, spread=0.005).evidence
    assert not jumps.matter(evidence, episodes=0)


def test_the_robust_loss_is_hubers_and_leaves_the_archive_as_it_is():
    evidence = planted_fit(switched).evidence
    before, units = evidence.archive.losses.copy(), np.full(12, 0.5)
    losses = jumps.under_huber(evidence, units).archive.losses
    sizes, corner = np.abs(switched(np.zeros(3)) / units), 1.345
    expected = np.where(sizes < corner, sizes**2, 2 * corner * sizes - corner**2).sum()
    assert losses[0] == pytest.approx(expected)
    assert evidence.archive.losses.tolist() == before.tolist()


def test_a_fit_is_stuck_only_if_its_latest_runs_gain_little():
    planted = planted_fit(curved)
    assert jumps.is_stuck(planted.evidence, runs=40)
    assert not jumps.is_stuck(planted.evidence, runs=3)
    add(planted, lambda x: LEFT / 2, np.ones(3), "step")
    assert not jumps.is_stuck(planted.evidence, runs=40)


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_within_tight_bounds_gets_as_far_as_scipy(seed):
    def heads(x):
        return np.cumsum(x[9] * np.arange(27, 0, -1) / np.repeat(x[:9], 3))

    rng, start = np.random.default_rng(seed), np.array([10.0] * 9 + [0.3])
    data = heads(start * rng.lognormal(0, 0.6, 10)) + rng.normal(0, 0.1, 27)
    bounds = 0.8 * start, 1.25 * start
    best = 2 * least_squares(lambda x: (heads(x) - data) / 0.1, start, bounds=bounds).cost
    match = Match(data, sigma=0.1)
    result = solve(heads, start, bounds=np.transpose(bounds), budget=120, objective=match)
    assert result.value < 1.005 * best
