"""What people type and programs print meets nonsense with our own errors, and nothing else."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell_adapters import Program
from asktell_adapters.cli.settings_file import SettingsFile
from asktell_adapters.cli.telling import earlier_runs
from asktell_adapters.external import dakota
from asktell_adapters.external.outputs import failures
from asktell_adapters.external.outputs.instructions import Instructions
from asktell_adapters.external.outputs.observations import Observations, Paired
from asktell_adapters.external.outputs.readers import Reader, ReadSeries, Written

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PIECES = [*'\n\0\r\t",;#<[]&{}:~!*/-. 0', "e999", "9" * 5000, "nan", "\ufeff", "\ud800", "\xb2"]
DATA = "t,q,sd\n2024-01-02 10:00,1.5,1\n13/01/2024 1:00 PM,,1\n"


def edits(text, pieces):
    """`text` with a few stretches replaced."""

    def edited(changes):
        result = text
        for place, length, piece in changes:
            result = result[:place] + piece + result[place + length :]
        return result.encode("utf-8", "surrogatepass")

    piece = st.sampled_from(pieces) | st.text(max_size=3)
    return st.lists(st.tuples(st.integers(0, len(text)), st.integers(0, 4), piece), max_size=3).map(
        edited
    )


SETTINGS = {
    "budget": "30",
    "seed": "1",
    "workers": "2",
    "confirm": "2",
    "parallel": "2",
    "maximize": "false",
    "constraints": '["r + n <= 9"]',
    "max_seed": "99",
    "earlier": '"runs.csv"',
    "method": '{ name = "2SPSA", c = 1 }',
    "scheduler": '"x"',
    "parameters.r.start": "1.0",
    "parameters.r.low": "0.5",
    "parameters.r.type": '"real"',
    "parameters.r.log": "true",
    "parameters.n": '{ start = 1, type = "integer" }',
    "parameters.s.start": "1.0",
    "parameters.s.step": "0.5",
    "parameters.c.start": "2",
    "parameters.c.values": "[2, 3]",
    "simulator.command": '[["echo", "{r:.3f}", "{n}"], ["cat", "{s}", "{c:3d}"]]',
    "simulator.markers": '["{", "}"]',
    "simulator.copy": '["*.csv"]',
    "simulator.link": "[]",
    "simulator.stdin": '"data.csv"',
    "simulator.env.A": '"{seed}"',
    "simulator.fail_if": '{ regex = "x", file = "log" }',
    "simulator.timeout": "5",
    "simulator.templates": "{}",
    "simulator.result": '{ regex = "(.+)" }',
    "simulator.keep": '"all"',
    "simulator.dakota": "false",
    "outputs.q.column": '"q"',
    "outputs.q.all": "true",
    "outputs.q.on": '"t"',
    "outputs.q.after": '"x"',
    "outputs.h": '{ pif = "a.ins" }',
    "match.file": '"data.csv"',
    "match.on": '"t"',
    "match.sigma": "{ q = 1 }",
    "match.columns": '{ q = "q" }',
    "match.missing": "-9",
}
TOML_VALUES = [
    "0",
    "-1",
    "1e999",
    "nan",
    "9" * 400,
    "true",
    '""',
    '"\\u0000"',
    "[]",
    "[[1]]",
    '["a", 1, true]',
    '"*"',
    "{ q = [1, 2, 3] }",
    "{}",
    "{ a = 1 }",
    '{ a = "." }',
    "1979-05-27",
    "{ name = 1 }",
    '{ name = "SPSA", self = 1 }',
]


def as_toml(settings):
    return "".join(f"{key} = {value}\n" for key, value in settings.items())


def read_settings(folder, data):
    for name, text in (("data.csv", DATA), ("a.ins", "pif ~\nl1 !h!")):
        (folder / name).write_text(text)
    (folder / "a.toml").write_bytes(data)
    settings = SettingsFile(folder / "a.toml")
    return settings.optimizer()[0], settings.digests


def test_every_setting_with_every_wrong_kind_of_value(tmp_path):
    assert read_settings(tmp_path, as_toml(SETTINGS).encode())
    unmatched = {key: value for key, value in SETTINGS.items() if not key.startswith("match")}
    driven = {key: value for key, value in unmatched.items() if key != "simulator.result"}
    refused = 0
    for others, keys in (
        (SETTINGS, [*SETTINGS, "start_from", "tolerance"]),
        (unmatched, ["objective", "match", "match.observed"]),
        (driven | {"simulator.dakota": "true"}, ["simulator.responses"]),
    ):
        for key in keys:
            for value in TOML_VALUES:
                try:
                    read_settings(tmp_path, as_toml(others | {key: value}).encode())
                except asktell.AskTellError:
                    refused += 1
                except Exception as error:
                    error.add_note(f"with {key} = {value}")
                    raise
    assert refused > 600


@given(data=edits(as_toml(SETTINGS), [*TOML_VALUES, *PIECES, "="]) | st.binary())
def test_edited_settings_files(tmp_path, data):
    with contextlib.suppress(asktell.AskTellError):
        assert read_settings(tmp_path, data)[0].ask()


@pytest.mark.parametrize(
    ("text", "reader"),
    [
        ("log\n1.5D+02\n", {}),
        ("cost = 1.5\n", {"regex": "cost = (.*)"}),
        ('title\nid;"value"\n1;2,5\n', {"column": "value"}),
        ('{"a": [{"b": 1.5}]}', {"key": "a.0.b"}),
        ('<?xml version="1.0"?><a><b c="1.5"/></a>', {"xpath": "b/@c"}),
        ("1.5, 2\n3\n", {"all": True}),
        (
            "A\n1 2\n3 4\nB",
            {"regex": r"(\S+) (\S+)", "after": "A", "before": "B", "all": True, "on": "t"},
        ),
        (DATA, {"column": "q", "all": True, "on": "t"}),
        ('{"a": [{"t": 1, "b": 1.5}]}', {"key": "a.*.b", "all": True, "on": "t"}),
        ('{"t": [1, 2], "b": [1.5, 2]}', {"key": "b", "all": True, "on": "t"}),
        ('<a t="1"><b c="1.5"/></a>', {"xpath": "b/@c", "all": True, "on": "t"}),
    ],
)
@given(data=st.data())
def test_edited_outputs(tmp_path, text, reader, data):
    (tmp_path / "stdout.txt").write_bytes(data.draw(edits(text, PIECES) | st.binary()))
    assert len(failures.cause(tmp_path, 0, or_last_words=True)) <= 300
    with contextlib.suppress(asktell.AskTellError):
        found = Reader.of(reader).read(Written(tmp_path))
        assert type(found) is (ReadSeries if "all" in reader else float)
        assert "on" not in reader or len(found.labels) == len(found.values) > 0


@pytest.mark.parametrize("declared", [None, {"q": True}])
@pytest.mark.parametrize("text", [DATA, "t;q;sd\n1;2,5;1\n2,5;3;1\n"])
@given(data=st.data())
def test_edited_data_files(tmp_path, text, declared, data):
    (tmp_path / "d").write_bytes(data.draw(edits(text, PIECES)))
    labels = data.draw(st.sampled_from([["1/2/24 10:00Z", "2024-01-13 13:00"], ["1", "2.5"]]))
    match = {"file": "d", "sigma": "sd", "on": data.draw(st.sampled_from(["t", []]))}
    with contextlib.suppress(asktell.AskTellError):
        observations = Observations(match, tmp_path, declared)
        for name in observations.series:
            paired = observations.paired(name, ReadSeries(np.ones(2), labels), Paired())
            assert not np.isnan(paired[np.isfinite(observations.observed[name])]).any()


@pytest.mark.parametrize(
    "text",
    [
        "seed,a,c,value,q[0],q[1],error\n1,2.5,x,3,1,2,\n2,1,true,,,,broke\n",
        '{"params": {"a": 1, "c": true}, "value": 2, "q": [1, null]}\n',
    ],
)
@given(data=st.data())
def test_edited_files_of_runs(tmp_path, text, data):
    (tmp_path / "runs").write_bytes(data.draw(edits(text, PIECES) | st.binary()))
    space = {"a": asktell.Real(1.0), "c": asktell.Choice("x", ["x", True, 3])}
    optimizer = asktell.Optimizer(space, budget=9, seed=1)
    with contextlib.suppress(asktell.AskTellError):
        runs = earlier_runs(tmp_path / "runs", optimizer, lambda: None)
        assert 0 < optimizer.result().added <= len(runs)


@pytest.mark.parametrize(
    ("text", "markers"),
    [
        ("x {a:8.3f} {n:>3d}  {a} ${seed} {a/2}\n", "{}"),
        ("@a:.2e@@n@ {a}", "@@"),
        ("ptf ~\n~a     ~~ n ~\n", "{}"),
    ],
)
@given(data=st.data(), a=st.floats(allow_nan=False, allow_infinity=False))
def test_edited_templates(tmp_path, text, markers, data, a):
    (tmp_path / "t").write_bytes(data.draw(edits(text, [*PIECES, *"@deEfgs=,_z+"]) | st.binary()))
    with contextlib.suppress(asktell.AskTellError):
        program = Program(["true"], here=tmp_path, templates={"in": "t"}, markers=list(markers))
        steps = program.resolution({"a": asktell.Real(1.0), "n": asktell.Integer(1)})
        assert all(0 <= relative <= 1 for _, relative in steps.values())
        program.prepare(tmp_path / "out", {"a": a, "n": 7})


PIF = "pif ~\n~A~ w !a! ~=~ !dum!\nl1 [b]1:3 t4\n& (c)5:6\n"


@given(edits(PIF, PIECES), edits("A 1.5 k=2\n1.5 2.5\n", PIECES))
def test_edited_instruction_files(instructions, output):
    with contextlib.suppress(asktell.AskTellError):
        reader = Instructions(instructions.decode(errors="replace"), "i")
        assert list(reader.read(output.decode(errors="replace"))) == reader.names


@given(edits("1.5 mass\n2 stress\n[ 1 2 ]\n", PIECES), st.booleans())
def test_edited_dakota_results(data, strict):
    with contextlib.suppress(asktell.AskTellError):
        responses = dakota.read_responses(data.decode(errors="replace"), strict)
        assert len(dakota.by_name(responses, ())) == len(responses) > 0


def test_past_the_limits_refusal_is_quick_and_small(tmp_path):
    start = b"budget = 9\nparameters.a.start = 1\n"
    files = {
        "nested.toml": b"a = " + b"[" * 100_000,
        "dotted.toml": b"a" + b".a" * 100_000 + b" = 1",
        "digits.toml": b"budget = " + b"9" * 1_000_000,
        "data.toml": start + b'match.file = "large.toml"',
        "format.toml": start + b'simulator.command = ["x", "{a:999999999999f}"]',
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    with (tmp_path / "large.toml").open("wb") as file:
        file.truncate(2**33)
    script = """
import pathlib, resource, sys, asktell
from asktell_adapters.cli.settings_file import SettingsFile
resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        settings = SettingsFile(path)
        settings.observations or settings.program
    except asktell.AskTellError as error:
        print(path.name * ("to run" not in str(error)))
"""
    refused = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).split()
    assert sorted(refused) == sorted(path.name for path in tmp_path.iterdir())
