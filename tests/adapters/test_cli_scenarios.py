"""Scenarios, chances and conditions from the command line, with an external program."""

import json

import pytest

TEMPLATE = """BEGIN {{ srand({seed}); load = {calls} * (0.9 + 0.2 * rand())
print "wait =", load / {staff} / ("{rule}" == "triage" ? 1 + {share} : 1) }}"""
SETTINGS = """
budget = 60
seed = 1
workers = 2
objective = "staff ** 1.1"
constraints = ["chance(wait <= 2) >= 0.7", "staff * share <= 90"]
[parameters]
staff = { start = 300, low = 10, high = 1000, type = "integer", log = true }
rule = { start = "fifo", values = ["fifo", "triage"] }
share = { start = 0.2, low = 0, high = 1, when = { rule = "triage" } }
[simulator]
command = ["awk", "-f", "desk.awk"]
templates = { "desk.awk" = "desk.tmpl" }
[outputs]
wait = { regex = 'wait = (.+)' }
"""
ROWS = "scenario,calls\nquiet,100\n<i>busy</i>,200\n"


@pytest.fixture
def desk(tmp_path):
    def write(top='scenarios = "days.csv"', rows=ROWS):
        (tmp_path / "desk.tmpl").write_text(TEMPLATE)
        (tmp_path / "days.csv").write_text(rows)
        (tmp_path / "desk.toml").write_text(top + SETTINGS)

    return write


def test_from_a_file_of_scenarios_to_the_report(cli, desk, tmp_path):
    desk()
    cli("check", "desk.toml")
    cli("run", "desk.toml")
    status = json.loads(cli("status", "desk.toml", "--json").stdout)
    quiet, busy = (own["wait"] for own in status["by_scenario"].values())
    assert busy / quiet == pytest.approx(2, rel=0.2)
    assert status["params"]["staff"] < 150
    assert "<i>busy</i>" in cli("history", "desk.toml").stdout
    cli("report", "desk.toml")
    page = (tmp_path / "desk.html").read_text()
    assert "&lt;i&gt;busy" in page
    assert "<i>busy" not in page


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rows": "scenario,calls,staff\nquiet,1,2\n"}, "staff is a parameter already"),
        ({"rows": "scenario,calls\nquiet,1\nbusy,\n"}, "line 3"),
        ({"rows": "scenario,calls\nquiet,1\nquiet,2\n"}, "line 3"),
        ({"top": "scenarios = { a = { calls = 1 } }\nscenario_weights = [-1]"}, "not negative"),
    ],
)
def test_a_mistake_in_the_scenarios_is_named(cli, desk, change, cause):
    desk(**change)
    outcome = cli("run", "desk.toml", status=None)
    assert outcome.exit_code
    assert cause in outcome.output
