"""What a program is given: formats, markers, PEST's templates, files, steps and environment."""

import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell_adapters import Program, SimulatorError
from asktell_adapters.external.inputs.fields import PestField
from helpers import needs

AB = {"a": asktell.Real(1.0, 0, 6), "b": asktell.Real(1.0, 0, 6)}
BINARY = bytes(range(256)) * 3 + b"\r\n{a}\x1a"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, data, mode=0o644):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(data if isinstance(data, bytes) else data.encode())
    Path(name).chmod(mode)


def with_deck(text, **settings):
    write("deck.tmpl", text)
    return Program(["true"], templates={"deck": "deck.tmpl"}, **settings)


def filled(text, params, **settings):
    with_deck(text, **settings).prepare("out", params, seed=77, trial_id=5)
    return Path("out/deck").read_text()


def shell(script, *words, **settings):
    return Program(["sh", "-c", script, "sh", *words], folder="runs", **settings)


@pytest.mark.parametrize(
    ("text", "value", "written"),
    [
        ("{a:8.4f}|", 1 / 3, "  0.3333|"),
        ("{a:<10.2E}|", -1234.5, "-1.23E+03 |"),
        ("{a:#5.0f}{a:+.3g}", 7.0, "   7.+7"),
        ("{a:04d} {seed:5d} {id:03d}", 12, "0012    77 005"),
        ("{a:3d}", 4.0, "  4"),
        ("{a} {a:6s}|", "fifo", "fifo fifo  |"),
        ("{a} {a:d}", True, "true 1"),
        ('{"k": {a}, "o": {other:8.4f}}', -3e-05, '{"k": -3e-05, "o": {other:8.4f}}'),
        ("{a}", "{seed}", "{seed}"),
    ],
)
def test_formats(text, value, written):
    assert filled(text, {"a": value}) == written


def test_a_name_may_hold_a_colon():
    assert filled("{k:f} {k:f:.1f}", {"k:f": 0.25}) == "0.25 0.2"


@pytest.mark.parametrize(
    ("text", "space", "cause"),
    [
        ("\n{a:6.4f}", asktell.Real(1.0, 0, 10), "line 2: .* 6 columns, and 10.0000 needs 7"),
        ("{a:2d}", asktell.Integer(1, -10, 10), "-10 needs 3"),
        ("{a:5d}", asktell.Real(1.0, 0, 10), "is for whole numbers"),
        ("{a:5s}", asktell.Real(1.0), "is for text"),
        ("{a:5.2d}", asktell.Integer(1), "not a valid format"),
        ("ptf ~\n~a~", asktell.Real(1.0, 0, 1e30), "has 3 columns"),
    ],
)
def test_a_field_that_cannot_hold_its_parameter_is_refused_before_any_run(text, space, cause):
    with pytest.raises(asktell.SettingsError, match=cause):
        with_deck(text).check({"a": space})


def test_an_overflow_never_shifts_a_column():
    program = with_deck("{a:6.3f}{seed:4d}")
    program.check({"a": asktell.Real(1.0)})
    with pytest.raises(asktell.SettingsError, match=r"100\.000 needs 7"):
        program({"a": 99.9996})
    with pytest.raises(asktell.SettingsError, match="set max_seed"):
        program({"a": 1.0}, seed=12345)


def test_the_resolution_is_that_of_the_finest_place():
    write("pest.tpl", "ptf ~\n~e     ~\n")
    write("deck.tmpl", "{a:.4f} {b:.3e} {c:.1f} {c} {d:.1f} {d:.5g} {n:3d}")
    program = Program(["true"], templates={"1": "pest.tpl", "2": "deck.tmpl"})
    space = dict.fromkeys("abcde", asktell.Real(2.0, 1, 3)) | {"n": asktell.Integer(1)}
    assert program.resolution(space) == {
        "a": (1e-4, 0),
        "b": (0, 1e-3),
        "d": (0, 1e-4),
        "e": (0, 1e-6),
    }


def test_a_vectors_resolution_goes_by_position():
    program = Program(["echo", "{x0}", "{x1:.2f}"])
    assert program.resolution([1, 2]) == {"x1": (0.01, 0)}
    assert program.resolution(pandas.Series({"a": 1, "b": 2})) == {"b": (0.01, 0)}


@pytest.mark.parametrize(
    ("markers", "text", "written"),
    [
        (["@", "@"], "me@host @a:.2f@@a@ ${id} {x}", "me@host 1.501.5 ${id} {x}"),
        (["{{", "}}"], "{ {{a}} {{{seed}}} }", "{ 1.5 {77} }"),
        (["${", "}"], "${a} ${HOME}", "1.5 ${HOME}"),
        (["<%", "%>"], "<x v='<%a%>'/>", "<x v='1.5'/>"),
    ],
)
def test_other_markers(markers, text, written, caplog):
    assert filled(text, {"a": 1.5}, markers=markers) == written
    assert not caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_pest_template_keeps_its_columns(encoding):
    text = "PTF $\r\n{a}$ HK    $$n $ $   hk $\r\n"
    assert filled(text.encode(encoding), {"hk": 1 / 3, "n": 12}) == "{a} .3333333  12 .3333333\n"


@given(st.floats(-1e30, 1e30).filter(lambda x: not 0 < abs(x) < 1e-30), st.integers(8, 26))
def test_a_pest_field_has_as_many_digits_as_fit(value, width):
    text = PestField("a", "~" * width, 0).written(value, False)
    assert len(text) == width
    assert "." in text
    # A sign, a point and an exponent take six columns at most.
    assert float(text) == pytest.approx(value, rel=0.51 * 10.0 ** (7 - width), abs=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ptf ~\n~a~ ~ bb ~", "line 2: 'bb' is not a parameter. Did you mean 'b'"),
        ("ptf ~\n~a~ ~b\n~", "line 2: a ~ is not closed"),
        ("{a} { b }", r"Did you mean \{b\}"),
        ("{a} {B}", r"Did you mean \{b\}"),
        ("{a} {b:%8.4f}", "no valid format"),
    ],
)
def test_a_parameter_that_is_nearly_placed_is_refused(text, cause):
    with pytest.raises(asktell.SettingsError, match=cause):
        with_deck(text).check(AB)


def test_braces_are_refused_under_other_markers():
    with pytest.raises(asktell.SettingsError, match=r"write \{b\} as @b@"):
        with_deck("@a@ {b}", markers=["@", "@"]).check(AB)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("{a}", "neither the command nor a template uses {b}"),
        ("{a} {b}\n{a/2}", "line 2: '{a/2}' is left as it is"),
        ("{a} {b} {sqrt(b) * 2}", "expressions are not worked out"),
        ("{a} {b = 2.5}", "expressions are not worked out"),
        ("{a} {b} { b }", "Did you mean {b}?"),
        ("{a} {b} {b:8.3}", "no valid format"),
        ("{{a}} {b}", "keeps its outer braces"),
        ('for id in 1 2; do echo "${id}" {a} {b}; done', "script's own variable"),
        ('for id in range(3): print(f"{id}", {a}, {b})', "sets its own id"),
        ('seed = 5\nprint(f"{seed}", {a}, {b})', "sets its own seed"),
        ("{a}       {b}", "as in {a:10.4f}"),
        ("GRID         {a}     {b}     0.0", "fixed columns"),
        ("{a}{b}", "fixed columns"),
    ],
)
def test_what_is_suspect_is_warned_of_once(text, warning, caplog):
    program = with_deck(text)
    program.check(AB)
    program.check(AB)
    assert caplog.text.count(warning) == 1


def test_a_format_that_writes_a_bound_as_zero_is_warned_of(caplog):
    with_deck("{k:.4f}").check({"k": asktell.Real(1e-3, 1e-6, 1, log=True)})
    assert "writes 1e-06 as 0.0000" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "{a} {b} {print a} {s += a} {a=$1} {a++} {x/2}",
        "cost = ({a}-3)^2 + ({b}+1)^2",
        '{"a": {a}, "b": {b}, "o": {"a": 1}}',
        "seed = {seed}\nrate {a}    # per hour\n<f id='x{id}' v='{b}'/>",
        "S1   {a}   {b}   0.5",
    ],
)
def test_a_decks_own_braces_pass_in_silence(text, caplog):
    with_deck(text).check(AB)
    assert not caplog.text


def test_a_small_negative_number_is_no_flag():
    parser = "import argparse as p; a = p.ArgumentParser(); a.add_argument('-x', type=float)"
    program = Program(
        [sys.executable, "-S", "-c", f"{parser}; print(a.parse_args().x)", "-x", "{x}"]
    )
    assert program({"x": -1.2345678901234567e-07}) == -1.2345678901234567e-07
    assert filled("#!/bin/sh\nmodel -x {x}", {"x": -3e-05}).endswith("-0.00003")


def test_stdin_env_and_steps():
    write("deck.tmpl", "{a}\n")
    write("bin/double", '#!/bin/sh\nread x; echo "$((2 * x + OFFSET))" > twice', 0o755)
    program = Program(
        [["double"], ["cat", "twice"]],
        templates={"deck": "deck.tmpl"},
        stdin="deck",
        env={"OFFSET": "{b}", "PATH": f"{{here}}/bin:{os.defpath}"},
    )
    assert program({"a": 20, "b": 2}) == 42


def test_a_step_may_write_the_next_ones_stdin():
    assert Program([["sh", "-c", "echo {a} > in"], ["cat"]], stdin="in")({"a": 4}) == 4


def test_steps_end_at_a_failure_and_share_one_time_limit():
    with pytest.raises(SimulatorError, match="step 2: exit status 1"):
        Program([["true"], ["false"], ["touch", "{here}/reached"]], folder="runs")({})
    with pytest.raises(SimulatorError, match="timed out"):
        Program([["sleep", 0.2]] * 50 + [["touch", "{here}/reached"]], timeout=0.5, folder="runs")(
            {}
        )
    assert not Path("reached").exists()


def test_a_shells_words_are_not_passed_over(caplog):
    write("deck.tmpl", "{a}")
    with pytest.raises(asktell.SettingsError, match='stdin = "deck"'):
        Program(["cat", "<", "deck"], templates={"deck": "deck.tmpl"})({"a": 1})
    for word in ("|", ">", "2>&1", ">out.txt", "&&"):
        Program(["model", "{a}", word, "x"]).check(["a"])
        assert f"has the word {word!r}" in caplog.text
    Program(["model", "{a}"], env={"PATH": "bin:$PATH"}).check(["a"])
    assert "no shell fills in" in caplog.text


def test_a_category_stays_text():
    odd = "it's $(touch x); *"
    script = 'test "$1" = "$RULE" && printf %s "$1" | wc -c'
    assert shell(script, "{rule}", env={"RULE": "{rule}"})({"rule": odd}) == len(odd)
    assert shell("printf {rule} | wc -c")({"rule": "fifo"}) == 4
    with pytest.raises(asktell.SettingsError, match="as code"):
        shell("echo {rule}")({"rule": odd})


@pytest.mark.parametrize("key", ["copy", "link"])
def test_files_folders_and_patterns_arrive_byte_for_byte(key):
    for name in ("case/mesh/grid.bin", "rain [1].dat", "wind.dat", "old.campaign/x.dat"):
        write(name, BINARY)
    write("case/tool", "#!/bin/sh\necho 1", 0o755)
    Path("case/empty").mkdir()
    settings = {key: ["case", "rain [1].dat", "**/w*.dat"]}
    assert Program(["case/tool"], folder="runs", keep="all", **settings)({}) == 1
    [folder] = Path("runs").iterdir()
    for name in ("case/mesh/grid.bin", "rain [1].dat", "wind.dat"):
        assert (folder / name).read_bytes() == BINARY
        assert (folder / name).is_symlink() == (key == "link")
    assert (folder / "case/empty").is_dir()


def test_copying_everything_leaves_out_campaigns_and_attempts():
    write("model.dat", "")
    write("plant.campaign/history.log", "")
    program = shell("find . -type f ! -name 'std*' | wc -l", copy=["."], keep="all")
    assert program({}) == 1
    assert shell("find . -type f ! -name 'std*' | wc -l", copy=["*"])({}) == 1


def test_nothing_is_written_or_removed_through_a_link():
    originals = {"case/in": "{a}", "case/out": "99", "case/mesh": "m", "stdout.txt": "98"}
    for name, text in originals.items():
        write(name, text)
    settings = {"link": ["case", "*.txt"], "templates": {"case/in": "case/in"}}
    program = shell(
        "cat case/in > case/out; touch case/new", result={"file": "case/out"}, **settings
    )
    assert program({"a": 3}) == 3
    assert {str(p): p.read_text() for p in Path().rglob("*") if p.is_file()} == originals


def test_a_program_that_writes_through_a_link_stops_the_run():
    write("state", "1")
    with pytest.raises(asktell.SettingsError, match="list it under copy"):
        shell("echo 2 >> state; echo 1", link=["state"])({})


def test_where_links_are_not_allowed_files_are_copied(monkeypatch):
    def refuse(*_):
        raise PermissionError

    write("mesh", "5")
    monkeypatch.setattr(Path, "symlink_to", refuse)
    assert Program(["cat", "mesh"], link=["mesh"])({}) == 5


def test_an_old_result_is_not_copied_in():
    write("case/out", "99")
    with pytest.raises(SimulatorError, match="wrote no case/out"):
        shell("true", copy=["case"], result={"file": "case/out"})({})


@pytest.mark.parametrize("data", [BINARY, bytes([1, 0, 13, 0] * 50)], ids=["any", "like UTF-16"])
def test_a_binary_file_or_a_folder_given_as_a_template_is_not_altered(data, caplog):
    write("in/mesh", data)
    Program(["true", "{a}"], templates={"m": "in/mesh", "d": "in"}).prepare("out", {"a": 1})
    assert Path("out/m").read_bytes() == Path("out/d/mesh").read_bytes() == data
    assert "is not text" in caplog.text


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"copy": ["*.dat"]}, "nothing in .* matches"),
        ({"link": ["../x"]}, "must be under"),
        ({"copy": ["loop"]}, "a folder that holds it"),
        ({"copy": ["out"], "result": {"file": "out"}}, "could pass for a result"),
        ({"stdin": "deck"}, "list it under templates or copy"),
        ({"stdin": "/dev/zero"}, "inside the attempt's folder"),
        ({"markers": "@"}, "markers must be"),
        ({"env": {"A=B": "1"}}, "env must map"),
        ({"fail_if": {"file": "log"}}, "regex in fail_if"),
        ({"responses": 2}, "dakota = true"),
    ],
)
def test_wrong_settings(settings, cause):
    write("loop/file", "")
    Path("loop/self").symlink_to(".")
    with pytest.raises(asktell.SettingsError, match=cause):
        Program(["echo", "1"], **settings)({})


@pytest.mark.parametrize(
    ("script", "fail_if"),
    [
        ("echo '** Severe ** no air' > run.err", {"file": "run.err", "regex": "Severe"}),
        ("echo '** Severe ** no air' >&2", {"regex": "Severe"}),
        ("echo '** Severe ** no air'; yes | head -c 3000000", ["Fatal", "Sev.re"]),
    ],
)
def test_fail_if(script, fail_if):
    program = shell(f"if [ {{a}} = 1 ]; then {script}; fi; echo 7", fail_if=fail_if)
    assert program({"a": 0}) == 7
    with pytest.raises(SimulatorError, match=r"\*\* Severe \*\* no air"):
        program({"a": 1})


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (
            "printf 'Warning: no error file\\nERROR: bad mesh\\nbye\\n' >&2; exit 1",
            "ERROR: bad mesh",
        ),
        ("printf 'max error = 0.1\\nFatal: no rain\\n'; echo bye >&2; exit 1", "Fatal: no rain"),
        (
            "printf 'FATAL ERROR:\\n\\n  no field U\\nexiting\\n' >&2; exit 1",
            "FATAL ERROR: no field U",
        ),
        ("echo 'ERROR 209: no node J9' > model.rpt; exit 1", "model.rpt: ERROR 209: no node J9"),
        ("echo 'Error: singular matrix' >&2; echo done", "It said: Error: singular matrix"),
        ("echo 'licence expired'; exit 4", "exit status 4: licence expired"),
        (f"{sys.executable} -S -c 'raise KeyError(1)'; echo cleaned >&2; exit 1", ": KeyError: 1"),
    ],
)
def test_a_failure_quotes_its_cause(script, cause):
    with pytest.raises(SimulatorError, match=re.escape(f"{cause} [folder")):
        shell(script)({})


def test_a_fatal_error_beside_a_result_is_warned_of_once(caplog):
    shell("echo 'Severe errors: 0'; echo 'no fatal error'; echo 7")({})
    assert not caplog.text
    program = shell("echo ' ** Fatal ** diverged' > run.err; echo 7")
    assert program({}) == program({}) == 7
    assert caplog.text.count("run.err has '** Fatal ** diverged'") == 1


def test_a_file_left_behind_is_pointed_out():
    write("inputs/mesh", "")
    with pytest.raises(SimulatorError, match="inputs/mesh may need to be listed under copy"):
        shell("cat inputs/mesh")({})


def test_a_fortran_programs_failure_quotes_its_cause_and_not_its_backtrace():
    write("m.f90", "open(10, file='rain.dat', status='old')\nend\n")
    needs("gfortran")
    subprocess.run(["gfortran", "m.f90", "-o", "m"], check=True)
    with pytest.raises(SimulatorError, match=r"Cannot open file 'rain\.dat'"):
        Program(["m"], folder="runs")({})


@pytest.mark.parametrize(
    ("script", "interrupted"),
    [
        *((f"kill -s {name} $$", True) for name in ("TERM", "KILL")),
        *((f"exit {128 + number}", True) for number in (1, 2, 9, 15)),
        ("kill -s SEGV $$", False),
        ("exit 1", False),
        ("exec sleep 99", False),
    ],
)
def test_an_interruption_is_told_from_a_failure(script, interrupted):
    with pytest.raises(SimulatorError) as failure:
        shell(script, timeout=0.2 if "sleep" in script else None)({})
    assert pickle.loads(pickle.dumps(failure.value)).interrupted is interrupted


SH = "#!/bin/sh\n"
DRIVERS = {
    "the files in its environment": (
        SH + 'test -f "$DAKOTA_PARAMETERS_FILE" && echo 2.5 > "$DAKOTA_RESULTS_FILE"',
        2.5,
    ),
    "a helper beside it": (SH + 'helper > "$2"', 2.5),
    "an exit status": (SH + 'echo 2.5 f > "$2"; exit 3', 2.5),
    "no #! line": ('# (c) us\necho 2.5 > "$2"', 2.5),
    "the variables' order": (
        SH + "awk 'NR == 2 || NR == 3 { s = 10 * s + $1 } END { print s }' $1 > $2",
        18,
    ),
    "status 255": (SH + 'echo 2.5 > "$2"; exit 255', None),
    "a word of failure": (SH + 'echo Failed > "$2"', None),
    "no results": (SH + "exit 3", None),
}


def write_driver(name):
    script, value = DRIVERS[name]
    write("driver", script + "\n", 0o755)
    write("helper", SH + "echo 2.5\n", 0o755)
    return value


@pytest.mark.parametrize("name", DRIVERS)
def test_a_driver_runs_as_under_dakota(name):
    value, program = write_driver(name), Program(["driver"], dakota=True, folder="runs")
    if value is None:
        with pytest.raises(SimulatorError, match=r"exit status|wrote 'fail'"):
            program({"n": 3, "x": 1.5})
    else:
        assert program({"n": 3, "x": 1.5}) == value


def under_dakota(variables, point, responses, style=""):
    write(
        "study.in",
        f"method list_parameter_study list_of_points {point}\nvariables {variables}\n"
        f"interface fork analysis_drivers 'driver' work_directory {style}\n"
        "  parameters_file 'params.in' results_file 'results.out'\n"
        f"responses {responses} no_gradients no_hessians\n",
    )
    dakota = shutil.which("dakota", path=Path(sys.executable).parent)
    said = subprocess.run([dakota, "-i", "study.in"], capture_output=True, text=True).stdout
    assert "Begin Evaluation" in said
    found = re.search(r"Active set vector.*\n\s*(\S+)", said)
    return found and float(found[1])


NUMBERS = "continuous_design 1 descriptors 'x' discrete_design_range 1 descriptors 'n'"


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
def test_dakota_itself_gives_the_same(name):
    value = write_driver(name)
    assert under_dakota(NUMBERS, "1.5 3", "objective_functions 1") == value


@pytest.mark.slow
@pytest.mark.parametrize("style", ["", "aprepro"])
def test_dakota_itself_writes_the_same_parameters_file(style):
    write("driver", f'{SH}cp "$1" "{Path.cwd()}/theirs"; echo 1 2 > "$2"\n', 0o755)
    sets = (
        "discrete_design_set integer 1 elements 2 4 descriptors 'k' string 1 elements 'edd' "
        "'fifo' descriptors 'rule' real 1 elements 1.5 2 descriptors 'r'"
    )
    assert under_dakota(f"{NUMBERS} {sets}", "1.5 3 0 1 1", "calibration_terms 2", style) == 1
    ours = re.sub("0e", "e", parameters_file(style))  # we write one digit more
    assert ours.split() == Path("theirs").read_text().split()


def parameters_file(style):
    program = Program(["driver"], dakota=style or True, responses=2)
    choices = {"r": [1.5, 2], "rule": ["edd", "fifo"], "k": [2, 4]}
    space = {name: asktell.Choice(values[0], values) for name, values in choices.items()}
    program.check(space | {"n": asktell.Integer(3), "x": asktell.Real(1.5)})
    program.prepare("ours", {"r": 2, "rule": "fifo", "k": 2, "n": 3, "x": 1.5})
    return Path("ours/params.in").read_text()


def test_a_variables_place_does_not_depend_on_its_value():
    assert parameters_file("").split()[3:12:2] == ["x", "n", "k", "rule", "r"]
