import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import asktell
from asktell_adapters import Program, SimulatorError
from helpers import SPACE, is_alive, wait_for

STUBBORN = 'trap "" TERM; sleep 999 & echo $! >> "$0"; wait'


def test_arguments_and_templates_are_filled_in_and_stay_text(tmp_path):
    here = tmp_path / "a b $(touch x) {rate}"
    here.mkdir()
    (here / "deck").write_bytes(b'\xef\xbb\xbf{"r": {rate}, "n": {n}, "o": "{other} \xe9"}\r\n')
    script = "import sys; print(sys.argv[1:], file=sys.stderr); print(7)"
    program = Program(
        [sys.executable, "-c", script, "{here}", "{rate};{seed}"],
        here=here,
        templates={"in/deck.json": "deck"},
        folder=tmp_path / "runs",
        keep="all",
    )
    assert program({"rate": 0.1 + 0.2, "n": 3}, seed=5) == 7
    [folder] = (tmp_path / "runs").iterdir()
    assert (
        folder / "in/deck.json"
    ).read_bytes() == b'{"r": 0.30000000000000004, "n": 3, "o": "{other} \xe9"}\n'
    assert (folder / "stderr.txt").read_text() == f"{[str(here), '0.30000000000000004;5']}\n"


@pytest.mark.parametrize(
    ("script", "result", "reason"),
    [
        ("echo 1; echo out of memory >&2; exit 3", None, "exit status 3: out of memory"),
        ("echo 1; kill -SEGV $$", None, "killed by SIGSEGV"),
        ("true", None, "stdout: it is empty"),
        ("echo NaN", None, "NaN"),
        ("echo 1", {"file": "out.csv", "column": "cost"}, "wrote no out.csv"),
    ],
)
def test_a_failure_has_its_reason_and_keeps_its_folder(tmp_path, script, result, reason):
    with pytest.raises(SimulatorError, match=reason) as failure:
        Program(["sh", "-c", script], result=result, folder=tmp_path)({})
    assert (Path(re.search(r"\[folder: (.*)\]", str(failure.value))[1]) / "stdout.txt").exists()


def test_a_time_out_ends_the_whole_group(tmp_path):
    with pytest.raises(SimulatorError, match="timed out after 1 s"):
        Program(["sh", "-c", STUBBORN, tmp_path / "pid"], timeout=1, folder=tmp_path)({})
    wait_for(lambda: not is_alive((tmp_path / "pid").read_text().strip()))


def test_minimize_runs_a_program_in_workers_and_its_limit_reaches_the_group(tmp_path):
    script = (
        f'if [ {{id}} = 4 ]; then {STUBBORN}; fi; awk "BEGIN '
        f'{{ print ({{rate}} - 2)^2 + ({{servers}} - 7)^2 }}"'
    )
    program = Program(["sh", "-c", script, tmp_path / "pid"], folder=tmp_path / "runs")
    result = asktell.minimize(program, SPACE, budget=80, seed=1, workers=2, timeout=2)
    assert (result.failures, result.params["servers"]) == (1, 7)
    assert len(list((tmp_path / "runs").iterdir())) == 1
    wait_for(lambda: not is_alive((tmp_path / "pid").read_text().strip()))


@pytest.mark.parametrize(
    ("style", "driver"),
    [
        (
            True,
            """awk 'NR == 1 { n = $1 } NR > 1 && NR <= n + 1 { s = 10 * s + $1 } END { print s, """
            """"f" }' "$0" > "$1" """,
        ),
        (
            "aprepro",
            """awk '$2 == "x" { x = $4 } $2 == "n" { n = $4 } END { print 10 * x + n }' """
            """"$0" > "$1" """,
        ),
    ],
)
def test_a_dakota_driver_runs_unchanged(tmp_path, style, driver):
    assert Program(["sh", "-c", driver], dakota=style, folder=tmp_path)({"n": 3, "x": 1.5}) == 18
    with pytest.raises(SimulatorError, match="wrote 'fail'"):
        Program(["sh", "-c", 'echo FAIL > "$1"'], dakota=style, folder=tmp_path)({"x": 1.5})


def test_gigabytes_of_output_do_not_fill_memory(tmp_path):
    simulator = (
        "import os; os.write(1, b'cost\\n' * 999); os.lseek(1, 3 * 2**30, 0); os.write(1, "
        "b'\\n' + os.environ['LAST'].encode())"
    )
    script = f"""
import resource, sys
from asktell_adapters import Program
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
for result in (None, {{"regex": "^[0-9.]+$"}}, {{"key": "0"}}):
    command = [sys.executable, "-c", {json.dumps(simulator)}]
    env = {{"LAST": "[12.5]" if "key" in (result or ()) else "12.5"}}
    print(Program(command, env=env, result=result, folder=sys.argv[1])({{}}))
"""
    assert (
        subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True) == "12.5\n" * 3
    )


@pytest.mark.parametrize(
    ("command", "settings", "cause"),
    [
        ("model {rate}", {}, "list of words"),
        (["no-such-program", "{rate}"], {}, "cannot start no-such-program"),
        (["echo", "{rat}"], {}, r"'\{rat\}' is not a known name. Did you mean \{rate\}"),
        (["echo", "{rate}", "{random_seed}"], {}, r"Did you mean \{seed\}"),
        (["echo", "{rate:.3}"], {}, "has no valid format"),
        (["echo"], {"templates": {"a": "absent"}}, "cannot read the template"),
        (["echo"], {"templates": {"../a": "absent"}}, "inside the attempt's folder"),
        (["echo"], {"result": {"file": "{here}/out.csv"}}, "inside the attempt's folder"),
    ],
)
def test_a_mistake_is_not_charged(tmp_path, command, settings, cause):
    space = {"rate": asktell.Real(1)}
    with pytest.raises(asktell.SettingsError, match=cause):
        asktell.minimize(
            Program(command, folder=tmp_path, **settings), space, budget=9, campaign=tmp_path / "c"
        )
    assert (
        not (tmp_path / "c").exists()
        or asktell.Campaign.open(tmp_path / "c").result().evaluations == 0
    )
