"""Methods that are stated as data, and the choices that the papers leave free."""

import numpy as np
import pytest

from asktell import Campaign, Method, Optimizer, SettingsError
from helpers import MIXED, flaky, reloaded, run, run_unevenly, solve

G_SPSA = {"offsets": [0, 1, 2], "weights": [-1.5, 2, -0.5]}
SKEWED = {"values": [-1, 2], "chances": [2 / 3, 1 / 3]}
HADAMARD = [[1, 1, 1], [1, -1, 1], [1, 1, -1], [1, -1, -1]]


def bowl(x):
    return (x - 1) ** 2 @ [1, 2, 30] + x[0] * x[1]


@pytest.mark.parametrize("drive", [run, lambda *given: run_unevenly(*given)[1]])
@pytest.mark.parametrize(
    ("named", "stated"),
    [
        (Method("SPSA"), {"entries": {"values": [-1, 1], "chances": [0.5, 0.5]}}),
        (Method("G-SPSA"), {"stencil": G_SPSA}),
        (Method("1RDSA-AsymBer", epsilon=1), {"entries": SKEWED}),
        (Method("SPSA2-1R"), {"stencil": {"offsets": [1], "weights": [1]}}),
        (Method("RDKW-2H"), {"directions": HADAMARD}),
    ],
    ids=lambda own: getattr(own, "name", ""),
)
def test_stated_as_data_a_method_takes_its_named_path(named, stated, drive):
    """With bounds, a whole number, failures and calibrated gains; in blocks and without."""
    settings = {"budget": 90, "seed": 2, "parallel": 4, "asynchronous": drive is not run}
    ours, theirs = (
        np.array([[*t.x, t.seed] for t in drive(Optimizer(MIXED, method=own, **settings), flaky)])
        for own in (Method("custom", **stated), named)
    )
    assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"entries": {"values": [-1, 2], "chances": [0.5, 0.5]}}, "mean of 0.* is 0.5"),
        ({"entries": {"values": [-1, 1], "chances": [0.4, 0.4]}}, "sum to 1"),
        ({"entries": {"values": [0], "chances": [1]}}, "variance above 0"),
        ({"entries": {"values": [-1, 1], "chances": [1]}}, "2 values and 1 chances"),
        ({"entries": [-1, 1]}, "must have the lists values and chances"),
        ({"entries": SKEWED, "directions": HADAMARD}, "not both"),
        ({"stencil": {"offsets": [1, -1], "weights": [1, 0]}}, "no derivative.*sum to 0"),
        ({"stencil": {"offsets": [1, -1], "weights": [1, -1]}}, "must be 1, not 2"),
        ({"stencil": {"offsets": [1, 0, -1], "weights": [1, -2, 1]}}, "must be 1, not 0"),
        ({"stencil": {"offsets": [0], "weights": [1]}}, "no derivative"),
        ({"stencil": {"offsets": [1, 1], "weights": [1, -1]}}, "must all differ"),
        ({"stencil": {"offsets": [1, None], "weights": [1, -1]}}, "finite numbers"),
        ({"directions": np.eye(3)}, "P1"),
        ({"directions": HADAMARD, "stencil": {"offsets": [2], "weights": [0.5]}}, "P2"),
        ({"a": [0.1] * 9, "c": 1}, "a is too short for the budget: it has 9 .* of 10 iterations"),
        ({"a": [0.1] * 10, "alpha": 1}, "alpha has no effect"),
        ({"c": [0.1, 0]}, "entry 2 of c must be above 0"),
        ({"c": []}, "list of finite numbers"),
    ],
)
def test_a_broken_condition_is_named(options, words):
    with pytest.raises(SettingsError, match=words):
        Optimizer(np.zeros(3), budget=20, method=Method("custom", **options))


@pytest.mark.parametrize("name", ["SPSA", "2SPSA", "FDSA"])
def test_lists_of_gains_can_state_the_power_laws(name):
    k = np.arange(1, 31)
    lists = {"a": 0.01 / (k + 3) ** 0.602, "c": (0.3 / k**0.101).tolist()}
    laws = {"a": 0.01, "A": 3, "c": 0.3}
    if name == "2SPSA":
        lists, laws = lists | {"b": 0.5 / k}, laws | {"b": 0.5}
    ends = [solve(bowl, np.zeros(3), budget=60, method=Method(name, **o)).x for o in (lists, laws)]
    assert ends[0] == pytest.approx(ends[1], rel=1e-9)


def test_a_list_has_one_width_for_a_whole_cycle():
    method = Method("1RDSA-Perm-DP", a=1e-30, c=[0.5, 0.2], permutation=[2, 0, 1])
    told = run(Optimizer(np.zeros(3), budget=12, method=method), lambda trial: bowl(trial.x))
    rows = np.eye(3)[[2, 0, 1]]
    assert np.array([t.x for t in told[::2]]) == pytest.approx(np.vstack([0.5 * rows, 0.2 * rows]))


def test_the_budget_cannot_be_extended_beyond_a_list(tmp_path):
    opt = Optimizer(np.zeros(3), budget=8, method=Method("SPSA", a=[0.01] * 5, c=0.1))
    with Campaign.create(tmp_path / "c", opt) as campaign:
        campaign.extend(2)
        with pytest.raises(SettingsError, match="too short"):
            campaign.extend(2)
        assert len(run(campaign, lambda trial: bowl(trial.x))) == 10
        assert campaign.result().gains == {"a": 0.01, "c": 0.1, "gamma": 0.101}
    Campaign.resume(tmp_path / "c", reloaded(opt), keep=["seed"]).close()


@pytest.mark.parametrize("projection", ["diagonal", "absolute"])
def test_clip_limits_the_projected_hessian(projection):
    method = Method("2RDSA-Perm-DP", a=1, c=0.1, projection=projection, clip=(3, 20))
    slopes = np.array([-2, -4, -60])
    assert solve(bowl, np.zeros(3), budget=7, method=method).x == pytest.approx(
        -slopes / [3, 4, 20], rel=1e-6
    )


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("2SPSA", {"clip": (0, 1)}, "0 < low <= high"),
        ("2SPSA", {"b": [1, 0.5]}, "b is too short"),
        ("1RDSA-Perm-DP", {"permutation": [1, 2, 3]}, "from 0 to 2 once"),
        ("2RDSA-Perm-DP", {"permutation": [1, 0]}, "2 entries for 3"),
        ("FDSA", {"q": 2}, "no option 'q'"),
    ],
)
def test_a_bad_choice_is_refused(name, options, words):
    with pytest.raises(SettingsError, match=words):
        Optimizer(np.zeros(3), budget=60, method=Method(name, **options))


def test_it_warns_when_parallel_overrides_q(caplog):
    for options in ({}, {"q": 4}):
        assert (
            not Optimizer([0], budget=40, parallel=8, method=Method("RDSA", **options))
            .result()
            .notes
        )
    assert not caplog.text
    opt = Optimizer([0], budget=40, parallel=8, method=Method("SPSA", q=1))
    assert "overrides q=1: each step of SPSA averages 4 directions" in caplog.text
    assert "overrides q=1" in reloaded(opt).result().notes[0]


def test_from_a_settings_file(cli, tmp_path):
    (tmp_path / "own.toml").write_text("""budget = 40
[method]
name = "custom"
entries = { values = [-1, 2], chances = [0.6666667, 0.3333333] }
stencil = { offsets = [0, 1, 2], weights = [-1.5, 2, -0.5] }
a = [0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1]
c = 0.1
[parameters]
x = { start = 5.0 }
[simulator]
command = ["awk", "BEGIN { print ({x} - 2) ^ 2 }"]
""")
    assert "custom: 39 of 40" in cli("run", "own.toml", "--workers", 1).stdout
