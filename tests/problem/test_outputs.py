"""Series, PEST's instruction files, and data files with the rows that they pair with."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_equal

import asktell
from asktell_adapters import Program, SimulatorError
from asktell_adapters.external.outputs.instructions import Instructions
from asktell_adapters.files.text import FileError

NAN = np.nan
FLOW = {"column": "flow", "all": True}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printing(text, **settings):
    Path("printed").write_text(text)
    return Program(["cat", "{here}/printed"], folder="runs", **settings)


def matching(data, printed="", reader=FLOW, **match):
    Path("data.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return printing(printed, outputs={"flow": reader}, match={"file": "data.csv", **match})


LABELLED = [
    ("title\nt,flow\ns,m3/s\n1,1.5\n# note\n2,\n3,2.5D1\n", {"column": "flow"}),
    ("Flow, by hour\n  t   flow\n ---------\n  1   1.5\n  2   NaN\n  3   25\n", {"column": "flow"}),
    ("t;flow\n1;1,5\n2;NA\n3;25\n", {"column": "flow"}),
    ("t=1 q=1.5\nt=2 q=nan\nt=3 q=25\n", {"regex": r"t=(\S+) q=(\S+)"}),
    ("1.5@1 nan@2 25@3", {"regex": r"(\S+)@(?P<t>\S+)"}),
    (
        "A\n1 9\nB\n1 1.5\n2 nan\n3 25\nC\n1 9",
        {"regex": r"^(\d) (.+)", "after": "B", "before": "C"},
    ),
    ('{"t": [1, 2, 3], "flow": [1.5, null, 25]}', {"key": "flow"}),
    ('{"flow": {"1": 1.5, "2": NaN, "3": 25}}', {"key": "flow"}),
    ('log\n[{"t": 1, "q": 1.5}, {"t": 2, "q": null}, {"t": 3, "q": 25}]', {"key": "*.q"}),
    ('<r><e t="1" q="1.5"/><e t="2" q=""/><s t="3"><e q="25"/></s></r>', {"xpath": "//e/@q"}),
    (
        "<r><e><t>1</t><q>1.5</q></e><e><t>2</t><q>-</q></e><e><t>3</t><q>25</q></e></r>",
        {"xpath": "e/q"},
    ),
]


@pytest.mark.parametrize(
    ("text", "reader"),
    [
        *(case for case in LABELLED if "@(" not in case[1].get("regex", "")),
        ("1.5 nan\n25\n", {}),
        ("1.5,nan,25.0", {}),
        ("1,5; nan; 25", {"decimal": ","}),
        ("q=1.5 q=nan q=25", {"regex": r"q=(\S+)"}),
        ('{"q": [[1.5], [null, 25]]}', {"key": "q"}),
    ],
)
def test_each_reader_reads_a_series(text, reader):
    program = printing(text, outputs={"flow": reader | {"all": True}})
    assert_equal(program({}), {"flow": [1.5, NAN, 25]})


@pytest.mark.parametrize(("text", "reader"), LABELLED)
def test_each_reader_pairs_its_rows_by_label(text, reader):
    program = matching("t,flow\n3,20\n1.0,2\n", text, reader | {"all": True}, on="t")
    assert_equal(program({}), {"flow": [25, 1.5]})
    assert_equal(program.objective.observed, {"flow": [20, 2]})


@pytest.mark.parametrize(
    ("form", "reader"),
    [
        (lambda rows: "t,flow\n" + "".join(f"{t},{q}\n" for t, q in rows), {"column": "flow"}),
        (lambda rows: "".join(f"at {t}: {q}\n" for t, q in rows), {"regex": r"^at (\d+): (.+)"}),
        (lambda rows: json.dumps({"q": dict(rows)}), {"key": "q"}),
        (
            lambda rows: "<r>" + "".join(f'<e t="{t}" q="{q}"/>' for t, q in rows) + "</r>",
            {"xpath": "e/@q"},
        ),
    ],
    ids=["column", "regex", "key", "xpath"],
)
def test_a_hundred_thousand_numbers(form, reader):
    values = np.random.default_rng(0).standard_normal(100_000)
    text = form(list(enumerate(values.tolist())))
    program = matching(
        "t,flow\n" + "".join(f"{t},1\n" for t in range(99_999, -1, -1)),
        text,
        reader | {"all": True},
        on="t",
    )
    assert_array_equal(program({})["flow"], values[::-1])


def test_result_is_the_output_named_value():
    program = printing("wait 2\n7\n", result={}, outputs={"wait": {"regex": "wait (.*)"}})
    assert program({}) == {"value": 7, "wait": 2}


@pytest.mark.parametrize(
    ("text", "reader", "cause"),
    [
        ("t,flow\n1,2\n2", FLOW, "flow: stdout, line 3 has fewer cells"),
        ("t,flow\n1,2\n2,****\n", FLOW, "line 3: .* too wide"),
        ("t,flow\n", FLOW, "no row"),
        ("1 2 x", {"all": True}, "entry 3: 'x' is not a number"),
        ("A 1", {"regex": r"\d", "after": "A", "before": "end"}, "may be cut short"),
        ('{"q": [1]}', {"key": "q"}, "set all = true"),
        ('{"q": [{"a": 1}]}', {"key": "q", "all": True}, r"rows\.\*\.flow"),
    ],
)
def test_a_broken_series_is_a_failure(text, reader, cause):
    with pytest.raises(SimulatorError, match=cause):
        printing(text, outputs={"flow": reader})({})


HOURS = "time,flow\n2024-02-01 00:00,1\n2024-02-01 13:30,2\n2024-02-02 00:00,3\n"


@pytest.mark.parametrize(
    ("second", "third"),
    [
        ("2024-02-01T13:30:00", "2024-02-02"),
        ("2024-02-01T13:30:00.000+01:00", "2024-02-01T24:00Z"),
        ("2/1/2024 1:30 PM", "2/2/2024 12:00:00 AM"),
        ("01.02.24 13:30", "02.02.24"),
        ("01-Feb-2024 13:30", "2 February 2024"),
        ('"Thu, Feb 1st, 2024 1:30 p.m."', "20240202"),
    ],
)
def test_dates_pair_however_they_are_written(second, third):
    program = matching(f"Time,Flow\n{third},9\n{second},8\n", HOURS, on="time")
    assert_array_equal(program({})["flow"], [3, 2])


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        (["0.1", "0.33333334", "0.5"], "0.3333"),
        (["1", "2.000E+00", "3"], "2"),
        (["0:00", "0:15", "0:30"], "00:15:00"),
        (["a", "Main  St", "b"], "main st"),
        (["a", "A", "b"], "A"),
        (["a", "H\xf6he", "b"], "Ho\u0308he"),
        (["#1", "#2", "#3"], "#2"),
        (["2024-01-01 11:00Z", "2024-01-01 12:00Z", "2024-01-01 13:00Z"], "2024-01-01 13:00+01:00"),
    ],
)
def test_numbers_clocks_and_labels_pair(given, wanted):
    printed = "t,flow\n" + "".join(f"{label},{i}\n" for i, label in enumerate(given))
    assert matching(f"t,flow\n{wanted},9\n", printed, on="t")({})["flow"].tolist() == [1]


def test_a_date_and_a_time_in_two_columns_pair_with_one():
    data = (
        "day,hour,Q (l/s),sd\n2024-02-01,13:30,8,0.5\n2024-02-02,0:00,-9999,\n2025-01-01,0:00,,\n"
    )
    settings = {"columns": {"flow": "Q (l/s)"}, "sigma": {"flow": "sd"}, "missing": -9999}
    program = matching(data, HOURS, FLOW | {"on": "time"}, on=["day", "hour"], **settings)
    assert_array_equal(program({})["flow"], [2, 3, NAN])
    assert_equal(program.objective.observed, {"flow": [8, NAN, NAN]})
    assert program.objective.sigma["flow"][0] == 0.5


@pytest.mark.parametrize(
    ("data", "printed", "on", "cause"),
    [
        (
            "t,flow\n1,1\n5,1\n6,1\n",
            "t,flow\n1,1\n2,1\n",
            "t",
            "line 3: for flow, t '5' has no partner",
        ),
        ("t,flow\n100001,1\n", "t,flow\n100000,1\n900000,1\n", "t", "'100001' has no partner"),
        ("t,flow\n1,1\n", "t,flow\n1,1\n1,2\n", "t", "several partners"),
        ("t,flow\n1/2/2024,1\n", "t,flow\n2024-01-02,1\n2024-02-01,2\n", "t", "first or second"),
        ("flow\n1\n2\n3\n", "flow\n1\n2\n", [], "data.csv, line 4 has no partner"),
        ("flow\n1\n2\n", "flow\n1\n2\n3\n", [], "entry 3 has no partner"),
    ],
)
def test_rows_that_do_not_pair_are_a_mistake_at_first_and_a_failure_later(data, printed, on, cause):
    program = matching(data, printed, on=on)
    with pytest.raises(asktell.SettingsError, match=cause):
        program({}, trial_id=0)
    with pytest.raises(SimulatorError, match=cause):
        program({}, trial_id=9)


@pytest.mark.parametrize(
    "data",
    [
        b"flow\n1.5\n\n2500\n",
        b"t,flow\n1,1.5\n  \n2,\n3,2500\n",
        b"```csv\nt,flow\nh,-\n1,1.5\n#1.5,9\n2,\n3,2500\n```\n",
        b'flow\n1.5\n""\n2500\n\n\n',
        "D\xe9bit, 2024\r\n\r\nt; FLOW ;note\r\ns;l/s;\r\n"
        "1;1,5;ok\r\n;;\r\n2;#N/A;\r\n3;2.500,0;\r\n".encode("cp1252"),
        "t\tflow\n1\t1,5\n2\t\n3\t2500,000\n".encode("utf-16"),
        b'\xef\xbb\xbft,flow\n1,"1.5"\n2\n3,"2,500.0"',
    ],
)
def test_data_files_as_people_save_them(data):
    program = matching(data, "flow\n1\n2\n3\n")
    assert_equal(program.objective.observed, {"flow": [1.5, NAN, 2500]})
    assert_equal(program({}), {"flow": [1, 2, 3]})


@pytest.mark.parametrize("cells", [("1,234.5", "12,000"), ("1.234,5", "12.000")])
def test_one_number_shows_how_a_column_groups_thousands(cells):
    program = matching('t,flow\n1,"{}"\n2,"{}"\n'.format(*cells))
    assert_equal(program.objective.observed, {"flow": [1234.5, 12000]})


@pytest.mark.parametrize(
    ("data", "match", "cause"),
    [
        ("t,flwo\n1,2\n", {}, "Did you mean 'flwo'"),
        ("t,flow\n1,2\n2,1.2.3\n", {}, "line 3: '1.2.3' is not a number"),
        ('t,flow\n1,"1,234"\n', {}, "thousands"),
        ("t,flow\n1,2\n2,Inf\n", {}, "line 3: flow is infinite"),
        ("t,flow\n1,\n", {}, "no number in the column"),
        ("t,flow\n1,2\n", {"on": "time"}, "no header line with 'time'"),
        ("t,flow\n1,2\n", {"sigma": {"flo": 1}}, "Did you mean 'flow'"),
        ("t,flow,sd\n1,2,0\n", {"sigma": "sd"}, "line 2: sd must be a number above 0"),
        ("t,flow\n1,2\n", {"columns": {"stage": "flow"}}, "none of the outputs"),
        ("t,flow\n1,2\n", {"observed": 0}, "a file of data, or observed"),
    ],
)
def test_wrong_data_are_refused_before_any_run(data, match, cause):
    with pytest.raises(asktell.SettingsError, match=cause):
        matching(data, **match)


def test_a_column_that_nothing_matches_is_not_passed_over(caplog):
    outputs = {"flow": FLOW, "stage": FLOW}
    Path("data.csv").write_text("date,flow,rain,note\n1,-999,3,x\n")
    printing("", outputs=outputs, match={"file": "data.csv"})
    assert "no output goes with 'rain'\n" in caplog.text
    assert "set missing = -999" in caplog.text
    Path("data.csv").write_text("flow,Stage (m)\n1,2\n")
    with pytest.raises(asktell.SettingsError, match="If it is stage, rename it"):
        printing("", outputs=outputs, match={"file": "data.csv"})


LISTING = """\
 PERIOD 1 heads
   1.0   2.0
 PERIOD 2 budget
 PERIOD 2 heads
1236.5678495.000-900.000
 well A:  4.5  -6.25E-01   7 ratio = 21.5
   12.125      88
5,6.5,7.5
"""
# What pyEMU reads too.
SHARED = """pif ~
~period 1~
l1 !dum! !H2!
~PERIOD 2~ ~heads~
l1 [a]1:8 [b]9:16 [c]17:24
~well A:~ w w !w2! !w3! ~=~ !ratio!
l1 (s1)2:5 (s2)14:16
l1 w !c2! !c3!
"""
FOUND = {"h2": 2, "a": 1236.567, "b": 8495, "c": -900, "w2": -0.625, "w3": 7, "ratio": 21.5}
FOUND |= {"s1": 12.125, "s2": 88, "c2": 6.5, "c3": 7.5}


def test_an_instruction_file_gives_outputs_or_one_series():
    Path("model.ins").write_bytes(SHARED.replace("\n", "\r\n").encode("utf-16"))
    assert printing(LISTING, outputs={"any": {"pif": "model.ins"}})({}) == FOUND
    reader = {"pif": "model.ins", "all": True}
    program = matching("name,flow\nS2,80\nb,1\n", LISTING, reader, on="name")
    assert_equal(program({}), {"flow": [88, 8495]})


@pytest.mark.parametrize(
    ("instructions", "text", "value"),
    [
        ("l1 t4 !x!", "1 2 3 4", 3),
        ("l1 !dum!\n& !x!", "1 2", 2),
        ("l1 *=* !x! *%*", "wet=21.5%", 21.5),
        ("l1 !dum! *-* !x!", "-1-2", 2),
        ("l1 (x)4:5", " -1234.5", -1234.5),
        ("L2 W !X!", "\nq\t1.5D+02", 150),
        ("l1 [x]2:30", " 1.5-102", 1.5e-102),
    ],
)
def test_the_rest_of_pests_instructions(instructions, text, value):
    assert Instructions(f"pif *\n{instructions}\n\n", "i").read(text) == {"x": value}


@pytest.mark.parametrize(
    ("instructions", "cause"),
    [
        ("l1 !a!", "must begin with pif"),
        ("pif ~\n!a!", "line 2: a line must begin"),
        ("pif ~\nl1 !a! !A!", "read twice"),
        ("pif ~\nl1 ~x !a!", "not closed"),
        ("pif ~\nl1 [a]5:2", "backwards"),
        ("pif ~\nl1 a", "'a' is not an instruction"),
        ("pif ~\nl9 !a!", "line 2, at line 0 of the output: it ends"),
        ("pif ~\n~PERIOD 3~ !a!", "no later line has 'PERIOD 3'"),
        ("pif ~\nl1 !a!", "'(?i:period)' is not a number"),
        ("pif ~\nl7 (a)11:13", "no number for 'a'"),
        ("pif ~\nl2 !a! !b! !c!", "no number for 'c'"),
    ],
)
def test_wrong_instructions_name_their_line(instructions, cause):
    with pytest.raises(FileError, match=cause):
        Instructions(instructions, "model.ins").read(LISTING)


def random_listing(rng):
    """A model's output, its instructions, and the numbers that these should find."""
    lines, instructions, numbers = [], ["pif ~"], {}
    for row in range(30):
        values = (rng.standard_normal(4) * 10.0 ** rng.integers(-3, 4)).round(5).tolist()
        skipped, kind, place = rng.integers(3), rng.integers(5), rng.integers(4)
        name = f"o{row}"
        numbers[name] = values[place]
        lines += ["between"] * skipped
        if kind < 2:
            lines.append("".join(f"{value:14.5f}" for value in values))
            end = 14 * place + 14
            item = f"[{name}]{end - 13}:{end}" if kind else f"({name}){end - 13}:{end}"
            instructions.append(f"l{skipped + 1} {item}")
        else:
            lines.append(f"Row {row}: " + ", "[kind % 2].join(map(str, values)))
            passing = "w " * (place + 1) if kind == 2 else "!dum! " * place
            instructions.append(f"~row {row}:~ {passing}!{name}!")
    return "\n".join(lines) + "\n", "\n".join(instructions) + "\n", numbers


@pytest.mark.parametrize("seed", range(5))
def test_random_listings(seed):
    text, instructions, numbers = random_listing(np.random.default_rng(seed))
    assert Instructions(instructions, "i").read(text) == numbers


@pytest.mark.slow
def test_pyemu_reads_and_writes_the_same():
    from pyemu import pst_utils

    cases = [random_listing(np.random.default_rng(seed))[:2] for seed in range(100)]
    for text, instructions in [(LISTING, SHARED), *cases]:
        Path("model.out").write_text(text)
        Path("model.ins").write_text(instructions)
        theirs = pst_utils.InstructionFile("model.ins").read_output_file("model.out")
        assert Instructions(instructions, "i").read(text) == theirs.obsval.to_dict()
    Path("in.tpl").write_text("ptf ~\nk ~ HK         ~ s~sy        ~ end\n")
    pst_utils.write_to_template({"hk": 12.5, "sy": -0.125}, "in.tpl", "theirs")
    Program(["true"], templates={"in": "in.tpl"}).prepare("ours", {"hk": 12.5, "sy": -0.125})
    for line in (Path("theirs").read_text(), Path("ours/in").read_text()):
        assert (float(line[2:16]), float(line[18:30]), line[30:]) == (12.5, -0.125, " end\n")
