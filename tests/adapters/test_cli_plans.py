"""Plans, predictions and trade-offs from the command line, with an external program."""

import json
import re

import pandas as pd
import pytest

MODEL = """BEGIN { srand(seed); luck = 0.9 + 0.2 * rand()
print "cost =", 100 * n; print "wait =", luck * (rule == "triage" ? 200 : 250) / n ^ 2 }"""
SIMULATOR = """
[simulator]
command = ["awk", "-v", "n={nurses}", "-v", "rule={rule}", "-v", "seed={seed}",
  "-f", "{here}/ward.awk"]
[outputs]
cost = { regex = 'cost = (\\S+)' }
wait = { regex = 'wait = (\\S+)' }
""".replace("\\\\", "\\")
LIMITED = 'objective = "cost"\nconstraints = ["wait <= 10"]\n'
PLANS = "plan,nurses,rule\ntoday,8,fifo\nlean,4,fifo\n<b>new</b>,5,triage\n"


@pytest.fixture
def ward(tmp_path):
    def write(top, plans=PLANS):
        (tmp_path / "ward.awk").write_text(MODEL)
        (tmp_path / "plans.csv").write_text(plans)
        (tmp_path / "ward.toml").write_text(f"budget = 40\nseed = 1\nworkers = 2\n{top}{SIMULATOR}")

    return write


@pytest.mark.parametrize("name", ["plans.csv", "plans.xlsx"])
def test_plans_from_a_file_to_the_report(cli, ward, tmp_path, name):
    ward(f'plans = "{name}"\n{LIMITED}')
    pd.read_csv(tmp_path / "plans.csv").to_excel(tmp_path / "plans.xlsx", index=False)
    assert "obeyed" in cli("check", "ward.toml").stdout
    assert "recommendation: <b>new</b>" in cli("run", "ward.toml").stdout
    status = json.loads(cli("status", "ward.toml", "--json").stdout)
    assert [own["name"] for own in status["alternatives"]] == ["<b>new</b>", "today", "lean"]
    assert "cost  -400\n" in cli("predict", "ward.toml", "lean", "--versus", "plan=today").stdout
    assert ",today," in cli("history", "ward.toml").stdout
    cli("report", "ward.toml")
    page = (tmp_path / "ward.html").read_text()
    assert re.findall("<h2>(.*?)</h2>", page)[:2] == [
        "What is recommended?",
        "How do the plans compare?",
    ]
    assert "<b>new</b>" not in page
    assert "Each plan against the best" in page


def test_plans_without_an_objective_are_tabulated(cli, ward, tmp_path):
    ward('plans = "plans.csv"\n')
    assert re.search(r"lean +13 runs, cost 400, wait 1[56]\.", cli("run", "ward.toml").stdout)
    cli("report", "ward.toml")
    assert "What does each plan give?" in (tmp_path / "ward.html").read_text()


@pytest.mark.parametrize(
    ("plans", "words"),
    [
        (PLANS.replace("plan,", "name,"), "line 1: there is no column 'plan'"),
        ("plan,nurses\na,1\nb,2\n", "line 1: there is no column 'rule'"),
        (
            "Ward\n\nplan,nurses,rule,beds\na,1,x,3\nb,2,x,4\n",
            "line 3: the column 'beds' is unknown",
        ),
        (PLANS.replace("nurses", "nurse"), "columns of plans.csv, line 1"),
        (PLANS.replace("4,", ","), "line 3: there is no value for nurses"),
        (PLANS.replace("4,fifo", "4"), "line 3: there is no value for rule"),
        (PLANS.replace("4,", "four,"), "line 3: 'four' is not a number"),
        (PLANS.replace("lean", "today"), "line 3: the name 'today' is that of line 2 too"),
        (PLANS.replace("lean", ""), "line 3: the plan has no name"),
        (PLANS.replace("4,", "8,"), "line 3: plan lean: it is the same as today"),
    ],
)
def test_a_bad_file_of_plans_is_refused_with_its_line(cli, ward, plans, words):
    ward(f'plans = "plans.csv"\n{LIMITED}', plans)
    assert words in cli("run", "ward.toml", status=1).stderr


def test_a_trade_off_a_prediction_and_its_test(cli, ward, tmp_path):
    ward("""objective = "cost"
trade_off = "wait <= 12 to 3"
[parameters]
nurses = { start = 10, low = 2, high = 12, type = "integer" }
rule = { start = "fifo", values = ["fifo", "triage"] }""")
    assert re.search(r"curve:\n.*; with nurses \d, rule triage", cli("run", "ward.toml").stdout)
    assert "not a change such as +1" in cli("predict", "ward.toml", "nurses=+1", status=2).stderr
    said = json.loads(cli("predict", "ward.toml", "nurses=7", "rule=triage", "--json").stdout)
    assert said["wait"][1] < 200 / 49 < said["wait"][2]
    assert "must be one of fifo, triage" in cli("predict", "ward.toml", "rule=x", status=1).stderr
    assert "Did you mean 'nurses'" in cli("enqueue", "ward.toml", "nurse=7", status=1).stderr
    cli("enqueue", "ward.toml", "nurses=7", "rule=triage")
    cli("extend", "ward.toml", 1)
    assert json.loads(cli("ask", "ward.toml").stdout)["params"] == {"nurses": 7, "rule": "triage"}
    cli("report", "ward.toml")
    headings = re.findall("<h2>(.*?)</h2>", (tmp_path / "ward.html").read_text())
    assert headings[1:4] == [
        "What came next?",
        "What does each level cost?",
        "What would one step do?",
    ]
