import csv
import io
import json
import signal
import struct
import subprocess
from pathlib import Path

import pytest

import asktell
from helpers import ASKTELL, is_alive, lines_of, started, wait_for

HEAD = """# caf\xe9
budget = 30
seed = 1
workers = 2

[parameters]
rate = { start = 5.0, low = 0.1, high = 10.0 }
servers = { start = 3, low = 1, high = 12, type = "integer" }
"""
PLANT = (
    HEAD
    + '\n[simulator]\ncommand = ["sh", "{here}/model", "{rate}", "{servers}", "{id}", "{here}"]\n'
)
MODEL = 'awk "BEGIN { print ($1 - 2)^2 + ($2 - 7)^2 }"\n'
HANGS = 'if [ $3 = 12 ]; then trap "" TERM; sleep 999 & echo $! > "$4/pid"; wait; fi\n'


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())


def status(cli, file="plant.toml"):
    return json.loads(cli("status", file, "--json").stdout)


def asked(cli, count):
    return [json.loads(line) for line in cli("ask", "plant.toml", "-n", count).stdout.splitlines()]


@pytest.fixture
def clean(cli):
    """The status after an undisturbed run."""
    for name, text in (
        ("clean/plant.toml", PLANT),
        ("clean/model", MODEL),
        ("plant.toml", PLANT),
        ("model", MODEL),
    ):
        write(name, text)
    cli("run", "clean/plant.toml")
    return status(cli, "clean/plant.toml")


def test_init_writes_a_file_that_runs(cli):
    cli("init", "my plant.toml")
    assert "exists already" in cli("init", "my plant.toml", status=1).stderr
    assert status(cli, "my plant.toml")["evaluations"] == 0
    assert not Path("my plant.campaign").exists()
    assert "recommendation" in cli("run", "my plant.toml").stdout
    found = status(cli, "my plant.campaign")
    assert (found["done"], found["evaluations"], found["params"]["servers"]) == (True, 100, 7)


def test_extend_run_and_history(cli, clean):
    cli("extend", "clean/plant.campaign", 10)
    cli("run", "clean/plant.campaign", "--workers", 1)
    rows = list(csv.DictReader(io.StringIO(cli("history", "clean/plant.toml").stdout)))
    lines = [
        json.loads(line)
        for line in cli("history", "clean/plant.toml", "--format", "jsonl").stdout.splitlines()
    ]
    assert len(rows) == 40
    assert [float(row["rate"]) for row in rows] == [line["rate"] for line in lines]


def test_methods_are_listed(cli):
    assert [line.split()[0] for line in cli("methods").stdout.splitlines()] == list(asktell.METHODS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_settings_file_as_windows_saves_it(cli, clean, encoding):
    text = PLANT.replace("\n", "\r\n").replace("budget", "Budget").replace("integer", "INTEGER")
    write("plant.toml", text.replace("[simulator]", "[Simulator]").encode(encoding))
    cli("run", "plant.toml")
    assert status(cli) == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgte", "line 2: the file has no key 'budgte'. Did you mean 'budget'?"),
        ("budget = 30", "budget = 0", "line 2: budget must be at least 1"),
        ("low = 0.1", "min = 0.1", "line 7: parameter rate has no key 'min'. Did you mean 'low'?"),
        ("5.0", "50.0", "line 7: parameter rate: start (50.0) is outside"),
        ("5.0", "5,0", "Write numbers with a decimal point"),
        ("seed = 1", 'method = { name = "SPSA", cc = 1 }', "line 3: SPSA has no option 'cc'"),
        ("[simulator]", "[simulator]\nseed = 2", "belongs above the first"),
        ("{rate}", "{rates}", "Did you mean {rate}?"),
        ('"sh"', '"shh"', "cannot start shh"),
        ("{here}/model", "model", "model may need to be {here}/model"),
        ("[simulator]", "[simulator]\nresult = { regex = 'cost (.*)' }", "nothing matches"),
    ],
)
def test_a_mistake_shows_at_once_and_mending_it_costs_nothing(cli, clean, old, new, message):
    write("plant.toml", PLANT.replace(old, new))
    assert message in cli("run", "plant.toml", status=1).stderr
    write("plant.toml", PLANT)
    cli("run", "plant.toml")
    assert status(cli) == clean


def test_a_code_page_in_a_value_is_not_guessed(cli):
    write("plant.toml", PLANT.replace("/model", "/mod\xe8le").encode("cp1252"))
    assert "line 11: a character is not UTF-8" in cli("run", "plant.toml", status=1).stderr


def test_changed_settings_never_discard_results(cli, clean):
    write("clean/plant.toml", PLANT.replace("high = 10.0", "high = 11.0"))
    assert "high in bounds of rate was 10.0" in cli("run", "clean/plant.toml", status=1).stderr
    assert status(cli, "clean/plant.toml") == clean


def test_a_changed_simulator_is_announced(cli, clean, caplog):
    write("clean/plant.toml", PLANT + "timeout = 5\n")
    cli("run", "clean/plant.toml")
    assert "have changed" not in caplog.text
    write("clean/plant.toml", PLANT + "result = { regex = '.+' }\n")
    cli("run", "clean/plant.toml")
    assert "have changed since the last run" in caplog.text


def test_a_report_overwrites_only_a_page(cli, clean):
    assert "not an .html file" in cli("report", "plant.toml", "-o", "plant.toml", status=1).stderr
    assert Path("plant.toml").read_text() == PLANT


def test_another_campaigns_results_are_refused_by_their_seeds(cli):
    write("plant.toml", HEAD)
    [trial] = asked(cli, 1)
    for seed, code in ((trial["seed"] + 1, 1), (trial["seed"], 0)):
        cli("tell", "plant.toml", "--from", "-", input=f"id,seed,value\n0,{seed},1\n", status=code)


def test_a_warm_start(cli, clean):
    write(
        "plant.toml",
        'start_from = "clean/plant.toml"\nmethod = "SPSA"\n' + PLANT.replace("12", "5"),
    )
    assert status(cli)["params"] == {"rate": clean["params"]["rate"], "servers": 5}
    cli("run", "plant.toml")
    Path("clean").rename("gone")
    assert "budget spent" in cli("run", "plant.toml").stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_every_simulator_and_the_run_resumes(cli, clean, number):
    write("model", HANGS + MODEL)
    with started([*ASKTELL, "run", "plant.toml"], stderr=subprocess.PIPE) as process:
        [pid] = wait_for(lambda: lines_of(Path("pid")))
        assert status(cli)["evaluations"] >= 11
        assert len(cli("history", "plant.toml").stdout.splitlines()) >= 12
        assert "in use" in cli("run", "plant.toml", status=1).stderr
        process.send_signal(number)
        said = process.communicate(timeout=30)[1]
    wait_for(lambda: not is_alive(pid))
    assert "Traceback" not in said
    assert number == signal.SIGKILL or (process.returncode == 128 + number and "resume" in said)
    write("model", MODEL)
    cli("run", "plant.toml")
    assert status(cli) == clean


def test_max_time_stops_a_simulation_that_would_overrun(cli, clean):
    write("model", HANGS + MODEL)
    assert "max_time reached" in cli("run", "plant.toml", "--max-time", "00:00:02").stdout
    wait_for(lambda: not is_alive(lines_of(Path("pid"))[0]))
    write("model", MODEL)
    cli("run", "plant.toml")
    assert status(cli) == clean


def test_jobs_run_by_hand_reach_the_same_answer(cli, clean):
    write("plant.toml", HEAD)
    values = {
        row["id"]: row["value"] for row in asktell.Campaign.open("clean/plant.campaign").history()
    }
    while trials := asked(cli, 3):
        for trial in reversed(trials):
            cli("tell", "plant.toml", trial["id"], values[trial["id"]])
    assert status(cli) == clean


def test_claims_can_be_released_and_text_stays_text(cli):
    write("plant.toml", HEAD.replace("rate", '"=rate"'))
    header, *rows = cli("ask", "plant.toml", "-n", 4, "--format", "csv").stdout.splitlines()
    assert (header, len(rows)) == ("id,seed,'=rate,servers", 4)
    cli("tell", "plant.toml", 0, "-1.5e1")
    cli("tell", "plant.toml", 1, "--fail", "=cmd() \x1b[2J")
    assert "already has the value -15.0" in cli("tell", "plant.toml", 0, "2", status=1).stderr
    cli("release", "plant.toml", 3)
    assert [trial["id"] for trial in asked(cli, 2)] == [3, 4]
    cli("release", "plant.toml", "--all")
    assert status(cli)["claimed"] == []
    assert ",'=cmd() \ufffd[2J," in cli("history", "plant.toml").stdout


def test_many_tells_at_once_all_land(cli):
    write("plant.toml", "parallel = 8\n" + HEAD)
    tells = [
        subprocess.Popen([*ASKTELL, "tell", "plant.toml", str(t["id"]), str(t["id"])])
        for t in asked(cli, 8)
    ]
    assert [process.wait() for process in tells] == [0] * 8
    assert sorted(
        row["value"] for row in asktell.Campaign.open("plant.campaign").history()
    ) == list(range(8))


@pytest.mark.parametrize(
    "data",
    [
        b"id,value\n0,1.5\n1,-250\n2,nan\n",
        "R\xe9sultats\r\n\r\n Value ;ID;\r\n1,5;0;\r\n;;\r\n-2,5E+02;1;\r\nfailed;2;\r\n".encode(
            "cp1252"
        ),
        'ID\tValue\r\n0.0\t"1.5"\r\n1\t-2.5D+02\r\n2\tNaN'.encode("utf-16"),
        b"\xef\xbb\xbfid,value\n0,1.5\nid,value\n1,-250\n#1,7\n1,-250\n2,NA\n",
    ],
)
def test_results_files_as_people_save_them(cli, data):
    write("plant.toml", HEAD)
    asked(cli, 3)
    write("my results.csv", data)
    cli("tell", "plant.toml", "--from", "my results.csv")
    assert [row["value"] for row in asktell.Campaign.open("plant.campaign").history()] == [
        1.5,
        -250,
        None,
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,abc", "not a number"),
        ("1,", "no value"),
        ("99,1", "not been handed out"),
        ("0,2", "already"),
        ("1,2,5", "more cells"),
        ("1.5,2", "whole"),
    ],
)
def test_a_results_file_is_checked_whole_first(cli, row, cause):
    write("plant.toml", HEAD)
    asked(cli, 3)
    said = cli(
        "tell", "plant.toml", "--from", "-", input=f"id,value\n0,1\n{row}\n", status=1
    ).stderr
    assert "line 3" in said
    assert cause in said
    assert status(cli)["evaluations"] == 0


@pytest.mark.parametrize(
    "command",
    [
        *("run", "status", "ask", "history", "report", "repair", "tell 0 1", "extend 1"),
        *("release 0", "check", "export out", "finish", "add --from runs.csv"),
    ],
)
@pytest.mark.parametrize("file", ["absent.toml", "."])
def test_a_wrong_path_gets_a_message(cli, command, file):
    verb, *rest = command.split()
    assert cli(verb, file, *rest, status=1).stderr.startswith("Error: ")
    assert not list(Path().iterdir())


def test_repair(cli, clean):
    history = Path("clean/plant.campaign/history.log")
    before = list(asktell.Campaign.open("clean/plant.campaign").runs())[12]
    when = struct.pack(">d", before.seconds)  # as msgpack writes it, in that result alone
    history.write_bytes(history.read_bytes().replace(when, bytes(8)))
    assert "asktell repair" in cli("history", "clean/plant.toml", status=1).stderr
    said = cli("repair", "clean/plant.toml").stderr
    assert "at 30 evaluations, and its history lists 29" in said
    assert str(before.id) in said.partition("lists 29")[2]
    assert status(cli, "clean/plant.toml") == clean


def test_ask_goes_on_past_stuck_jobs_once_the_file_says_asynchronous(cli, tmp_path):
    settings = "budget = 60\nparallel = 4\n[parameters]\nrate = { start = 5.0 }\n"
    (tmp_path / "jobs.toml").write_text(settings)
    assert cli("ask", "jobs.toml", "-n", 9).stdout.count("\n") == 4
    assert not cli("ask", "jobs.toml").stdout
    (tmp_path / "jobs.toml").write_text(f"asynchronous = true\n{settings}")
    cli("tell", "jobs.toml", 2, 1.5)
    more = cli("ask", "jobs.toml", "-n", 9)
    assert [json.loads(line)["id"] for line in more.stdout.splitlines()] == [4, 5, 6, 7]
    assert "at most parallel = 4" in more.stderr
    assert json.loads(cli("status", "jobs.toml", "--json").stdout)["claimed"] == [
        0,
        1,
        *range(3, 8),
    ]


@pytest.mark.parametrize(
    "label", ["-O2", "'=x", " padded ", "two\nlines", 'a,"b"', "a\tb", "", "NA"]
)
def test_a_label_is_written_out_and_read_back(cli, label, caplog):
    space = {"flag": asktell.Choice(label, [label, "other"])}
    asktell.Campaign.create("c", asktell.Optimizer(space, budget=9)).close()
    asked = cli("ask", "c", "--format", "csv")
    assert ("--format jsonl" in caplog.text) == (label in ("-O2", "'=x"))
    header, row = asked.stdout[:-1].split("\n", 1)
    Path("told.csv").write_text(f"{header},value\n{row},3\n")
    cli("tell", "c", "--from", "told.csv")
    asktell.Campaign.create("d", asktell.Optimizer(space, budget=9)).close()
    Path("history.csv").write_text(cli("history", "c").stdout)
    cli("add", "d", "--from", "history.csv")
    assert [run.params for run in asktell.Campaign.open("d").runs()] == [{"flag": label}]


def test_a_label_with_a_control_character_is_refused_but_an_old_one_opens():
    with pytest.raises(asktell.SettingsError, match=r"control character '\\r'"):
        asktell.Choice("a", ["a", "b\rc"])
    with pytest.raises(asktell.SettingsError, match=r"plan 2: .* control character"):
        asktell.Plans([{"rule": "a"}, {"rule": "\x1b"}])
    old = asktell.Optimizer({"c": asktell.Choice.stored("a\rb", ["a\rb", "z"])}, budget=9)
    opt = asktell.Optimizer.from_bytes(old.to_bytes())
    assert opt.parameters["c"].start == opt.ask()[0].params["c"] == "a\rb"
