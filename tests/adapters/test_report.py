import html.parser
import re
import types

import numpy as np
import pandas as pd
import pytest

import asktell
from asktell_adapters import report
from asktell_adapters.reporting import charts, outlook
from asktell_adapters.reporting.history import History
from helpers import run

NASTY = '<script>alert("$x^{")</script>'


class Tags(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]


def page_of(tmp_path, space, value_of, until=None, **settings):
    with asktell.Campaign.create(
        tmp_path / "c", asktell.Optimizer(space, seed=1, **settings)
    ) as campaign:
        run(campaign, value_of, until)
        if until:
            campaign.fail(campaign.ask()[0], f"{NASTY} [folder: /logs/<7>]", traceback=NASTY)
        return report(campaign.path).read_text()


@pytest.mark.parametrize("maximize", [False, True])
def test_it_answers_the_engineers_questions(tmp_path, maximize):
    space = {name: asktell.Real(5, 0, 10) for name in ("idle", "strong", "pinned")}
    rng = np.random.default_rng(0)

    def value_of(trial):
        _, strong, pinned = trial.x
        return (10 * (strong - 3) ** 2 + 2 * pinned + rng.normal(0, 0.1)) * (-1 if maximize else 1)

    page = page_of(tmp_path, space, value_of, budget=500, maximize=maximize)
    assert float(re.search(r"Better by ([\d.]+)", page)[1]) == pytest.approx(50, abs=0.5)
    assert "levelled off" in page
    assert "may do better: pinned" in page
    assert "not clear" in re.search(r"<td>idle.*?</table>", page.split("which matter")[1])[0]
    assert all(link.startswith("data:") for link in Tags(page).links)


def test_a_run_that_is_still_descending_says_so(tmp_path):
    method = asktell.Method("SPSA", a=0.01, c=0.1)
    page = page_of(tmp_path, [5.0, 5.0], lambda trial: trial.x @ trial.x, budget=200, method=method)
    assert "more budget is likely to pay" in page


@pytest.mark.parametrize("until", [1, 30])
def test_names_and_errors_are_escaped(tmp_path, until):
    page = page_of(tmp_path, {NASTY: asktell.Real(1)}, lambda trial: 1.0, until, budget=100)
    assert "script" not in Tags(page).tags
    assert page.count(html.escape(NASTY)) >= 4
    assert "Logs: /logs/&lt;7&gt;" in page


def test_a_campaign_with_no_results_yet(cli, tmp_path):
    cli("init", "plant.toml")
    cli("report", "plant.toml")
    assert "no results yet" in (tmp_path / "plant.html").read_text()


def test_it_says_in_words_what_a_limit_costs(tmp_path):
    def simulate(trial):
        speed = trial.params["speed"]
        return {"cost": 900 * speed, "service": speed / 10}

    question = {"objective": "cost", "constraints": ["service >= 0.9"], "budget": 25}
    page = page_of(tmp_path, {"speed": asktell.Real(9.5, 0, 10)}, simulate, **question)
    assert "1 point (0.01) more of service costs about <b>90</b>" in page


def test_it_gives_no_figure_for_a_price_that_may_be_nothing(tmp_path):
    def simulate(trial):
        speed, noise = trial.params["speed"], np.random.default_rng(trial.id).normal(0, [9, 0.01])
        return {"cost": speed + noise[0], "service": speed / 10 + noise[1]}

    question = {"objective": "cost", "constraints": ["service == 0.9"], "budget": 40}
    page = page_of(tmp_path, {"speed": asktell.Real(9.5, 8, 10)}, simulate, **question)
    assert "an amount that the runs cannot tell from 0 (95 % interval" in page


def test_it_draws_how_busy_the_workers_were_and_names_the_remedy(tmp_path, monkeypatch):
    opt, now = asktell.Optimizer([1.0], budget=16, seed=1, parallel=4, confirm=0), [0.0]
    monkeypatch.setattr("asktell.storage.records.time.time", lambda: now[0])
    with asktell.Campaign.create(tmp_path / "c", opt) as campaign:
        while trials := campaign.ask(4):
            began = now[0] + 3600  # after a pause
            for trial, seconds in zip(trials, (60, 60, 60, 300), strict=True):
                now[0] = began + seconds
                campaign.tell(trial, trial.x[0] ** 2, seconds=seconds)
    page = report(campaign).read_text()
    assert "The 4 workers were busy for <b>40 %</b>" in page
    assert "Set <code>asynchronous</code> to true" in page


def test_a_calibration_leads_with_its_fit_and_ends_with_what_made_it(cli, tmp_path):
    (tmp_path / "gauged.csv").write_text(
        "day,level\n"
        + "".join(
            f"{d}.03.2024,{8 * 0.9**d + 0.02 * (-1) ** d + 9 * (d < 4)}\n" for d in range(1, 32)
        )
    )
    (tmp_path / "model.awk").write_text(
        'BEGIN { print "day,level"; for (d = 3; d <= 29; d++) '
        'printf "2024-03-%02d,%.9g\\n", d, a * b ^ d }'
    )
    (tmp_path / "fit.toml").write_text("""budget = 24
seed = 5
parameters = { a = { start = 7.0, prior = 3 }, b = { start = 0.85, low = 0.5, high = 1 } }
simulator = { command = ["awk", "-v", "a={a}", "-v", "b={b}", "-f", "{here}/model.awk"] }
outputs = { level = { column = "level", all = true } }
[match]
file = "gauged.csv"
on = "day"
sigma = 0.02
loss = "huber"
from = 2024-03-04
to = "24 March 2024"
""")
    cli("run", "fit.toml")
    cli("report", "fit.toml")
    page = (tmp_path / "fit.html").read_text()
    first, *_, last = re.findall("<h2>(.*?)</h2>", page)
    assert (first, last) == ("How well does it match the data?", "What made this?")
    assert "The 21 fitted readings of level are missed by <b>0.02</b>" in page
    assert "The 5 that were kept for validation" in page
    assert page.count("<rect x=") == 2
    assert "Mar 24</span>" in page
    assert all(
        words in page for words in ("KGE", "gauged.csv (SHA-256 ", "huber", "a: 3", "<td>5<")
    )
    assert not any(words in page for words in ("fresh seeds", "Better by"))


def test_labels_and_names_of_series_stay_text(tmp_path):
    observed = pd.DataFrame({NASTY: np.arange(12.0)}, [f"{NASTY}{i}" for i in range(12)])
    match = asktell.Match(observed, source=NASTY)
    space = {NASTY + "a": asktell.Real(1), NASTY + "b": asktell.Real(1)}
    page = page_of(
        tmp_path, space, lambda t: observed**1.1 * t.x[0] + t.x[1], budget=20, objective=match
    )
    assert "script" not in Tags(page).tags
    assert "go together" in page


def test_a_fit_ranks_its_parameters_by_their_sensitivity(tmp_path):
    weights, hours = np.array([0.1, 5, 1]), np.linspace(1, 2, 12)
    space = {name: asktell.Real(2, 0.1, 100, log=True) for name in ("weak", "strong", "fair")}

    def flows(x):
        return hours[:, None] ** np.arange(3) @ (weights * np.log(x))

    match = asktell.Match(flows(np.array([90, 2.1, 3])), sigma=0.01)
    page = page_of(tmp_path, space, lambda t: flows(t.x), budget=50, objective=match)
    assert re.findall("<td>(weak|strong|fair)<", page.split("which matter")[1])[:3] == [
        "strong",
        "fair",
        "weak",
    ]


def test_under_a_noisy_limit_it_never_says_that_more_runs_are_useless(tmp_path):
    def simulate(trial):
        return {
            "cost": trial.x[0],
            "wait": 9 / trial.x[0] + np.random.default_rng(trial.seed).normal(),
        }

    question = {"objective": "cost", "constraints": ["wait <= 2"], "budget": 80}
    page = page_of(tmp_path, {"staff": asktell.Integer(9, 1, 12)}, simulate, **question)
    assert "levelled off" not in page
    assert re.search(
        r"<td>wait<td>[\d.]+ <span[^>]*>\([-\d.]+ to [\d.]+\)</span><td><b>1\.\d+</b>", page
    )


def test_a_runner_up_in_doubt_is_a_limit_in_the_way_though_none_binds():
    def result(verdict):
        entry = {"binds": False, "slack": 4.0, "interval": (3.0, 5.0)}
        entries = [{"feasible": own} for own in (True, verdict, True)]
        return types.SimpleNamespace(constraints={"wait <= 25": entry}, alternatives=entries)

    assert [outlook._is_near_a_noisy_limit(result(own)) for own in (None, True)] == [True, False]


def test_the_chart_has_the_runs_before_an_amendment_and_its_line_goes_to_the_end(tmp_path):
    def simulate(x, seed):
        return (x[0] - 3) ** 2 + np.random.default_rng(seed).normal()

    settings = {"seed": 1, "campaign": tmp_path, "amend": True}
    asktell.minimize(simulate, [1.0], bounds=[(0, 2)], budget=30, **settings)
    result = asktell.minimize(simulate, [1.0], bounds=[(0, 5)], budget=90, **settings)
    history = History.of(asktell.Campaign.open(tmp_path), result.x)
    assert history.superseded[:, 0].tolist() == list(range(30))
    assert charts._running_median(history, history.usual(False))[-1, 0] == history.ids[-1]
