"""Outputs, constraints, choices and earlier runs, from the file and the command line."""

import csv
import hashlib
import io
import json
import os
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest

import asktell
from asktell_adapters import Program
from asktell_adapters.cli.settings_file import SettingsFile

PARAMETERS = """
[parameters]
a = { start = 1.0, low = 0, high = 6 }
b = { start = 1.0, low = 0, high = 6 }
"""
LINE = """
[simulator]
command = ["awk", 'BEGIN { print "t,flow"; for (t = 0; t < 5; t++) print t "," {a} + {b} * t }']
[outputs]
flow = { column = "flow", all = true }
"""
COSTS = """
[simulator]
command = ["awk", 'BEGIN { print "cost", ({a} - 3)^2 + ({b} - 4)^2; print "wait", 2 * {a} }']
[outputs]
cost = { regex = 'cost (.*)' }
mean-wait = { regex = 'wait (.*)' }
"""
MATCH = '[match]\nfile = "data.csv"\non = "t"\nsigma = { flow = 0.5 }\n'
DATA = "t,flow\n4,19\n1,7\n2,\n0,3\n"
DAKOTA = """
[simulator]
command = ["sh", "-c", '''awk '$2 == "a" { a = $1 } $2 == "b" { b = $1 } END { PRINT }' $0 > $1''']
dakota = true
"""


def settings(top="", rest="", budget=40, name="p.toml", parameters=PARAMETERS):
    Path(name).write_text(f"budget = {budget}\nseed = 1\n{top}\n{parameters}{rest}")


def status(cli, file="p.toml"):
    return json.loads(cli("status", file, "--json").stdout)


def answer(cli):
    cli("run", "p.toml")
    return status(cli)["params"]


def near(a, b):
    return pytest.approx({"a": a, "b": b}, abs=0.1)


def history(cli, file="p.toml"):
    return list(csv.DictReader(io.StringIO(cli("history", file).stdout)))


def asked(cli, count):
    return [json.loads(line) for line in cli("ask", "p.toml", "-n", count).stdout.splitlines()]


def told(cli, text, **options):
    return cli("tell", "p.toml", "--from", "-", input=text, **options).stderr


def test_a_series_is_matched_to_a_data_file(cli):
    settings(rest=LINE + MATCH)
    Path("data.csv").write_text(DATA)
    assert answer(cli) == near(3, 4)
    first = history(cli)[0]
    assert [float(first[f"flow[{i}]"]) for i in range(4)] == [5, 2, 3, 1]
    assert float(first["value"]) == 4 * (14**2 + 5**2 + 2**2)
    line = cli("history", "p.toml", "--format", "jsonl").stdout.splitlines()[0]
    assert json.loads(line)["flow"] == [5, 2, 3, 1]


def test_a_spike_is_named_by_its_label_as_soon_as_the_fit_has_converged(cli):
    settings(rest=LINE.replace("t < 5", "t < 30") + MATCH, budget=200)
    readings = (f"{t},{3 + 4 * t + 60 * (t == 17)}\n" for t in range(5, 30))
    Path("data.csv").write_text("t,flow\n" + "".join(readings))
    program = SettingsFile(Path("p.toml")).program
    result = asktell.minimize(
        program,
        {name: asktell.Real(1.0, 0, 6) for name in "ab"},
        objective=program.objective,
        budget=200,
        seed=1,
        callback=lambda result: bool(result.converged),
    )
    assert result.evaluations < 20
    assert "far from the fit: flow at 17 (131)" in " ".join(result.notes)


def test_mending_rows_that_do_not_pair_costs_nothing(cli):
    settings(rest=LINE + MATCH, budget=10)
    Path("data.csv").write_text(DATA + "2.5,31\n")
    assert (
        "data.csv, line 6: for flow, t '2.5' has no partner"
        in cli("run", "p.toml", status=1).stderr
    )
    assert status(cli)["evaluations"] == 0
    Path("data.csv").write_text(DATA)
    cli("run", "p.toml")
    assert status(cli)["failures"] == 0
    Path("data.csv").write_text(DATA.replace("19", "20"))
    assert "began with other settings" in cli("run", "p.toml", status=1).stderr


def test_an_objective_and_constraints(cli):
    settings('objective = "cost + 1"\nconstraints = ["mean-wait <= 4", "b - a <= 1"]', COSTS, 60)
    assert answer(cli) == near(2, 3)
    assert all(float(row["b"]) - float(row["a"]) <= 1 + 1e-9 for row in history(cli))
    assert "mean-wait <= 4 slack" in cli("status", "p.toml").stdout


@pytest.mark.parametrize(
    ("top", "rest", "cause"),
    [
        ('objective = "cots"', COSTS, "'cots' is neither a parameter nor an output. Did you mean"),
        ('objective = "cost"\nconstraints = ["a + bb <= 3"]', COSTS, "Did you mean 'b'"),
        ('objective = "cost"', COSTS.partition("[outputs]")[0], "under [outputs]"),
        ("", COSTS, "objective is missing"),
        ('objective = "a"', COSTS.replace("cost = ", "a = "), "has the name of a parameter"),
        ("", '[simulator]\ncommand = ["echo", "{a}", "{b}", "{seed:9d}"]', "set max_seed"),
        ("", LINE, "objective is missing"),
        ('objective = "flow"', LINE + MATCH, "leave objective out"),
        ("", COSTS + "[match]\nobserved = { cots = 1 }", "Did you mean 'cost'"),
        ("", COSTS + '[match]\nfile = "data.csv"', "no header line with 'cost' or"),
        ("", LINE.replace(", all = true", "") + MATCH, "set all = true"),
        ("", COSTS + 'objective = "cost"', "belongs above the first"),
        ("", COSTS + "timeout = 5", "belongs under [simulator]"),
        ('objective = "cost"\nconstraints = ["a < 3"]', COSTS, "line 4: constraints: a strict <"),
        ('objective = "stres"', DAKOTA + 'responses = ["mass", "stress"]', "mean 'stress'"),
    ],
)
def test_a_name_that_no_run_gives_is_refused_before_anything_runs(cli, top, rest, cause):
    settings(top, rest)
    Path("data.csv").write_text(DATA)
    for command in ("check", "run"):
        assert cause in cli(command, "p.toml", status=1).stderr
    assert not Path("p.campaign").exists()


RESIDUALS = "for (t = 1; t <= 3; t++) print a - 3 + (b - 4) * t"
LABELLED = 'print 9 - a, "mass"; print (a - 3)^2 + (b - 4)^2, "stress"'


@pytest.mark.parametrize(
    ("prints", "top", "rest"),
    [
        (RESIDUALS, "", "[match]\nobserved = 0"),
        (RESIDUALS + ', "r" t', "", "[match]\nobserved = 0"),
        (RESIDUALS, "", "responses = 3\n[match]\nobserved = [0, 0, 0]"),
        ("print a + b, a + 2 * b", "", '[match]\nfile = "data.csv"'),
        (LABELLED, 'objective = "stress"', ""),
        (LABELLED, 'objective = "stress"', 'responses = ["stress", "mass"]'),
        (LABELLED, 'objective = "second"', 'responses = ["first", "second"]'),
    ],
)
def test_a_dakota_drivers_responses_are_outputs(cli, caplog, prints, top, rest):
    settings(top, DAKOTA.replace("PRINT", prints) + rest)
    Path("data.csv").write_text("measured\n7\n11\n")
    assert answer(cli) == near(3, 4)
    assert not caplog.text


def test_without_an_objective_the_first_response_stands_with_a_warning(cli, caplog):
    settings(rest=DAKOTA.replace("PRINT", LABELLED), budget=8)
    cli("run", "p.toml")
    assert float(history(cli)[0]["value"]) == 8
    assert caplog.text.count("2 responses (mass, stress), and only the first") == 1


def test_beside_other_outputs_the_first_response_is_the_value():
    outputs = {"wait": {"regex": "wait (.*)"}}
    program = Program(["sh", "-c", "echo wait 3; echo 1 2 > $1"], dakota=True, outputs=outputs)
    program.expect(lambda _: ("value", "wait"), has_objective=False)
    assert program({}) == {"value": 1, "wait": 3, "response_fn_1": 1, "response_fn_2": 2}


def test_responses_reach_minimize_in_workers(tmp_path):
    command = tomllib.loads(DAKOTA.replace("PRINT", LABELLED))["simulator"]["command"]
    program = Program(command, dakota=True, folder=tmp_path)
    assert program({"a": 1.0, "b": 1.0}) == 8
    space = dict.fromkeys("ab", asktell.Real(1.0, 0, 6))
    result = asktell.minimize(program, space, budget=30, seed=1, objective="stress", workers=2)
    assert result.params == near(3, 4)
    assert result.outputs["mass"] == pytest.approx(6, abs=0.1)


CHOICES = """
[parameters]
gap = { start = 0.3, low = 0, high = 2, step = 0.1 }
pipe = { start = 68, values = [4.7, 10, 22, 68] }
rule = { start = "-first in", values = ["-first in", "edd"] }
on = { start = false, values = [false, true] }
"""


def test_values_stay_as_they_were_typed(cli):
    script = '{ print ($1 - 1.2)^2 + ($2 != 22) + ($3 != "edd") + ($4 != "true") }'
    simulator = f"""[simulator]
        command = ["awk", "-F;", '{script}', "deck"]
        templates = {{ deck = "deck.tmpl" }}
        keep = "all"
    """
    Path("deck.tmpl").write_text("{gap};{pipe};{rule};{on}")
    settings(rest=simulator, parameters=CHOICES, budget=100)
    assert answer(cli) == {"gap": 1.2, "pipe": 22, "rule": "edd", "on": True}
    decks = {path.read_text() for path in Path("p.campaign/runs").glob("*/deck")}
    assert {"0.3;68;-first in;false", "1.2;22;edd;true"} <= decks
    rows = history(cli)
    assert [rows[0][name] for name in ("gap", "pipe", "rule", "on")] == [
        "0.3",
        "68",
        "'-first in",
        "false",
    ]
    assert max(len(row["gap"]) for row in rows) == 3


def test_choices_come_back_from_a_spreadsheet(cli):
    settings(parameters=CHOICES)
    header, row = cli("ask", "p.toml", "--format", "csv").stdout.splitlines()
    assert "has rule = -first in" in told(
        cli, f"{header},value\n{row.replace(chr(39) + '-first in', 'edd')},1", status=1
    )
    assert "Took 1" in told(cli, f"{header},value\n{row.upper()},1")


def test_max_seed_tolerance_and_resolution_reach_the_optimizer(cli):
    simulator = """[simulator]\ncommand = ["awk", "BEGIN { print ({a:.1f} - 3)^2 + {b:.3e} }"]"""
    settings("max_seed = 999\ntolerance = 0.5", simulator, budget=500)
    assert max(trial["seed"] for trial in asked(cli, 4)) <= 999
    expected = asktell.Optimizer(
        dict.fromkeys("ab", asktell.Real(1.0, 0, 6)),
        budget=500,
        seed=1,
        max_seed=999,
        tolerance=0.5,
        resolution={"a": (0.1, 0), "b": (0, 1e-3)},
    )
    expected.claim(4)
    assert asktell.Campaign.open("p.campaign").to_optimizer().to_bytes() == expected.to_bytes()


def test_outputs_are_told_by_name(cli):
    settings('objective = "cost + wait"')
    asked(cli, 4)
    cli("tell", "p.toml", 0, "cost=-1.5", "wait=2")
    assert "no output 'wait'" in cli("tell", "p.toml", 1, "cost=1", status=1).stderr
    assert "no column 'wait'. Did you mean 'wiat'" in told(cli, "id,cost,wiat\n1,1,1", status=1)
    assert "line 2: wait: there is no value" in told(cli, "id,cost,wait\n1,1,", status=1)
    told(cli, "id;Cost;WAIT;host;memory;error\n1;1,5;1;n1;7;\n2;;;n2;;no licence\n")
    told(cli, '{"id": 3, "outputs": {"cost": 1, "wait": 4, "queue": [1, 2]}}\n')
    rows = history(cli)
    assert [row["value"] for row in rows] == ["0.5", "2.5", "", "5.0"]
    assert (rows[1]["memory"], rows[2]["error"], rows[3]["queue[1]"]) == (
        "7.0",
        "no licence",
        "2.0",
    )


@pytest.mark.parametrize(
    "text",
    [
        "id,flow[0],flow[1],flow[2],flow[3]\n0,20,7,,3\n",
        "id,t,flow\n0,0,3\n0,1,7\n0,3,15\n0,4,20\n",
        '{"id": 0, "flow": [20, 7, null, 3]}',
        '[\n{"id": 0, "flow": [20, 7, null, 3]}\n]',
    ],
)
def test_a_series_is_told_in_columns_rows_or_a_list(cli, text):
    settings(rest=MATCH)
    Path("data.csv").write_text(DATA)
    asked(cli, 1)
    told(cli, text)
    assert history(cli)[0]["value"] == "4.0"


def test_a_row_with_other_parameters_is_refused_but_rounding_is_not(cli):
    settings()
    trials = asked(cli, 4)

    def rows(form, shift=0):
        lines = (f"{t['id']},{t['params']['a'] + shift:{form}},{t['id']}\n" for t in trials)
        return "".join(["id,a,value\n", *lines])

    assert "`asktell add` takes runs" in told(cli, "a,b,value\n1,2,3", status=1)
    for _ in ("awaited", "told already"):
        assert "`asktell add` takes runs" in told(cli, rows(".3f", 0.01), status=1)
        assert "has a = 1.0, and not 2" in told(cli, rows(".0f", 1), status=1)
        for form in (".2f", ".2E", ".15g"):
            told(cli, rows(form))
    assert status(cli)["evaluations"] == 4


def earlier_csv():
    points = np.random.default_rng(0).uniform(0, 6, (12, 2)).tolist()
    rows = (f"{b},{a},{(a - 3) ** 2 + (b - 4) ** 2},by hand\n" for a, b in points)
    Path("old.csv").write_text("".join(["B,A,Value,note\n", *rows, "9,9,failed,\n"]))


def test_earlier_runs_are_added_once_and_not_charged(cli):
    settings(budget=8)
    earlier_csv()
    assert "Added 13 new runs of 13" in cli("add", "p.toml", "--from", "old.csv").stderr
    assert "Added 0 new runs" in cli("add", "p.campaign", "--from", "old.csv").stderr
    assert [status(cli)[key] for key in ("evaluations", "added")] == [0, 13]
    while trials := asked(cli, 8):
        for trial in trials:
            a, b = trial["params"].values()
            cli("tell", "p.toml", trial["id"], (a - 3) ** 2 + (b - 4) ** 2)
    assert status(cli)["params"] == near(3, 4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b,value\n1,2,3\n1,x,3", "line 3: b: 'x' is not a number"),
        ("a,value\n1,3", "no value for the parameter b"),
        ("a,b,cost\n1,2,3", "no column 'value'"),
        ("x,y\n1,2", "no header line with 'a' or 'b'"),
    ],
)
def test_a_bad_file_adds_nothing(cli, text, cause):
    settings()
    assert cause in cli("add", "p.toml", "--from", "-", input=text, status=1).stderr
    assert not Path("p.campaign").exists()


@pytest.mark.parametrize("source", ["first.toml", "history.csv", "history.jsonl"])
def test_another_campaigns_runs_come_along_with_their_outputs(cli, source):
    Path("data.csv").write_text(DATA)
    settings(rest=LINE + MATCH, budget=6, name="first.toml")
    cli("run", "first.toml")
    for form in ("csv", "jsonl"):
        Path(f"history.{form}").write_text(cli("history", "first.toml", "--format", form).stdout)
    settings(f'start_from = "first.toml"\nearlier = "{source}"', LINE + MATCH, budget=6)
    cli("run", "p.toml")
    kept = ("a", "b", "seed", "value", "flow[0]", "flow[3]")
    added = [[row[key] for key in kept] for row in history(cli) if row["role"] == "added"]
    assert added == [[row[key] for key in kept] for row in history(cli, "first.toml")]
    assert "Added 0" in cli("add", "p.toml", "--from", "first.campaign").stderr
    Path("first.campaign").rename("gone")
    cli("run", "p.toml")


def test_a_false_start_keeps_added_runs_and_renames_no_open_folder(cli, monkeypatch):
    def rename(folder, to):
        assert asktell.Campaign.open(folder).writer is None
        os.rename(folder, to)
        return to

    monkeypatch.setattr(Path, "rename", rename)
    settings(rest='[simulator]\ncommand = ["false", "{a}", "{b}"]', budget=10)
    earlier_csv()
    cli("add", "p.toml", "--from", "old.csv")
    cli("run", "p.toml", status=1)
    settings(rest='[simulator]\ncommand = ["awk", "BEGIN { print {a} + {b} }"]', budget=10)
    cli("run", "p.toml")
    assert [status(cli)[key] for key in ("failures", "added")] == [0, 13]


def test_finish_leaves_only_the_confirmation(cli):
    settings(budget=1000)
    for finished in (False, True):
        while (finished or status(cli)["evaluations"] < 12) and (trials := asked(cli, 100)):
            rows = (f"{t['id']},{t['params']['a'] + t['seed'] % 97 / 970}\n" for t in trials)
            told(cli, "".join(["id,value\n", *rows]))
        cli("finish", "p.toml")
    found = status(cli)
    assert found["done"]
    assert found["evaluations"] < 200
    assert found["value"] is not None


def test_status_shows_every_parameter_and_whether_a_run_is_live(cli):
    settings(
        parameters="[parameters]\n" + "".join(f"k{i}.start = 1\n" for i in range(30)), budget=200
    )
    asked(cli, 1)
    said = cli("status", "p.toml").stdout
    assert "k29" in said
    assert "not running" in said
    with asktell.Campaign.open("p.campaign", wait=0):
        assert f"running now, in this process (pid {os.getpid()}" in cli("status", "p.toml").stdout
        assert status(cli)["writer"]


def test_the_digest_of_a_file_without_new_keys_is_that_of_0_2_0(cli):
    simulator = '[simulator]\ncommand = ["cat", "in"]\ntemplates = { in = "t" }\ntimeout = 5\n'
    settings(rest=simulator, budget=4)
    Path("t").write_bytes(b"{a}\r\n{b}\r\n")
    cli("run", "p.toml")
    decisive = [["cat", "in"], {"in": "t"}, None, None, "{a}\n{b}\n"]
    parts = decisive, tomllib.loads(Path("p.toml").read_text())
    expected = [hashlib.sha256(ascii(part).encode()).hexdigest() for part in parts]
    assert Path("p.campaign/last-run.sha256").read_text().split() == expected


@pytest.mark.parametrize(
    ("noise", "verdict", "runs"),
    [("{seed} % 1000", "obeyed", 3), ("0", "make no difference", 3), ("$$", "not obeyed", 2)],
)
def test_check_tries_the_start_outside_the_campaign(cli, noise, verdict, runs):
    script = f"echo >> {{here}}/count; echo $(({noise}))"
    settings(rest=f'[simulator]\ncommand = ["sh", "-c", "{script}"]\ntemplates.in = "t"')
    Path("t").write_text("title\n{a:6.2f}{b:6.2f}\n")
    said = cli("check", "p.toml").stdout
    assert f"seeds          {verdict}" in said
    assert "     2    1.00  1.00\n" in said
    assert "for 40 runs, 1 at a time" in said
    assert len(Path("count").read_text()) == runs
    assert not Path("p.campaign").exists()


def test_check_shows_outputs_and_the_objective_or_the_cause_of_a_failure(cli):
    settings(rest=LINE + MATCH)
    Path("data.csv").write_text(DATA)
    said = cli("check", "p.toml", "--once").stdout
    assert "flow         4 numbers: 5, 2, 3, 1\n" in said
    assert "\nobjective      900\n" in said
    settings('objective = "cost"', COSTS.replace('"cost",', '"cost nan\\n",'))
    assert "the output cost was nan" in cli("check", "p.toml", status=1).stderr


def test_export_writes_a_deck_that_gives_the_answers_value(cli):
    simulator = """[simulator]
        command = ["awk", "-f", "my model.awk"]
        copy = ["*.awk"]
        templates = { "in/deck" = "t" }
        stdin = "in/deck"
        env = { B = "{b}" }
    """
    settings(rest=simulator, budget=20)
    Path("t").write_text("{a}\n")
    Path("my model.awk").write_text('{ print ($1 - 3)^2 + (ENVIRON["B"] - 4)^2 + 1 }')
    assert "files of the start" in cli("export", "p.toml", "start").stderr
    cli("run", "p.toml")
    script = cli("export", "p.toml", "the best").stdout
    assert float(subprocess.check_output(["sh", "-c", script])) == pytest.approx(
        status(cli)["value"]
    )
    assert "not an empty folder" in cli("export", "p.toml", "the best", status=1).stderr
