"""A PEST control file runs as it is, and names may be derived from parameters."""

import math
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import asktell
from asktell_adapters import Program
from asktell_adapters.external.outputs.instructions import Instructions
from asktell_adapters.files.text import FileError
from asktell_adapters.pest import syntax

CONTROL = """pcf
* control data
restart estimation
5 4 1 2 2
2 2 single point
* parameter groups
all relative 0.01 0.0 switch 2.0 parabolic
* parameter data
K1 log factor 2.0 1e-10 1e10 all 1.0 0.0 1
k2 tied factor 6.0 0.1 100 all 2.0 1.0 1
r:1 none relative 1.5D0 0 9 all -1.0 10.0 1
s fixed factor 0.5 0.1 1 all 1.0 0.0 1  # measured
k2 k1
* observation groups
heads
flows
* observation data
H1 3.0 2.0 heads
h2 19.0 0.5 heads
q1 8.0 1.0 flows
q2 99.0 0.0 flows
* model command line
awk -f model.awk in/one.dat two.dat
* model input/output
one.tpl in\\one.dat
"two b.tpl" two.dat
one.ins one.out
two.ins out/two.out
* prior information
pi1 2.0 * log(k1) = 1.0
& 0.5 regul
pi2 1.0 * k1 - 1.0 * r:1 = 0 0.0 regul
++ies_num_reals(50)
"""
PHI = (
    (2 * (2 - 3)) ** 2
    + (0.5 * (13 - 19)) ** 2
    + (8.5 - 8) ** 2
    + (0.5 * (2 * math.log10(2) - 1)) ** 2
)
FILES = {
    "one.tpl": "ptf ~\n~k1          ~\n~ K2         ~\n",
    "two b.tpl": "ptf $\n$r:1          $\n$s    $\n",
    "one.ins": "pif ~\nl1 !h1! !q1!\n",
    "two.ins": "pif ~\nl1 !H2! !q2!\n",
    "out/two.out": "stale",
    "model.awk": '{ v[NR] = $1 } END { OFMT = "%.12g"; print v[1], v[3] > "one.out"; '
    'print v[2], v[4] > "out/two.out" }',
}
VERSION_2 = {
    "case.pst": "pcf version=2\n* control data keyword\npestmode estimation\n"
    "* parameter data external\npars.csv\n* observation data external\nobs.txt sep w\n"
    "* model command line\nawk -f model.awk in/one.dat two.dat > log\n"
    "* model input external\ninputs.csv\n* model output\none.ins one.out\ntwo.ins out/two.out\n"
    "* prior information external\npi.csv\n",
    "pars.csv": "name,partrans,parval1,parlbnd,parubnd,scale,offset,partied\nk1,log,2,0.1,99,,,\n"
    "k2,tied,6,1,9,2,1,k1\nr:1,none,1.5,0,9,-1,10,\ns,fixed,0.5,0,1,1,0,\n",
    "obs.txt": "obsnme obsval weight obgnme\nh1 3 2 heads\nh2 19 .5 heads\nq1 8 1 flows\n"
    "q2 99 0 flows\n",
    "inputs.csv": "pest_file,model_file\none.tpl,in/one.dat\ntwo b.tpl,two.dat\n",
    "pi.csv": "pilbl,equation,weight,obgnme\npi1,2.0 * log(k1) = 1.0,0.5,regul\n",
}


def write(files, folder="."):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


def objective_at_start(cli, file):
    return float(re.search(r"objective +(\S+)", cli("check", file, "--once").output)[1])


@pytest.mark.parametrize("version", [{"case.pst": CONTROL}, VERSION_2], ids=["1", "2"])
@pytest.mark.parametrize("folder", [".", "model"])
def test_the_objective_at_the_start_is_phi(cli, version, folder):
    write(FILES | version, folder)
    cli("init", "fit.toml", "--from", f"{folder}/case.pst")
    assert objective_at_start(cli, "fit.toml") == pytest.approx(PHI, rel=1e-7)


def test_it_runs_to_the_best_fit_and_names_what_it_left(cli):
    write(FILES | {"case.pst": CONTROL})
    assert "ies_num_reals" in cli("init", "fit.toml", "--from", "case.pst").output
    Path("fit.toml").write_text(Path("fit.toml").read_text().replace("budget = 100", "budget = 25"))
    cli("run", "fit.toml")
    result = asktell.Campaign.open("fit.campaign").result()
    assert result.params == pytest.approx({"k1": 3.0, "r:1": 2.0, "s": 0.5}, abs=0.01)
    assert result.fit["flows"]["validation"]["count"] == 1
    assert "<h3>heads</h3>" in Path(cli("report", "fit.toml") and "fit.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            "= 0 0.0 regul",
            "= 0 1.0 regul",
            "line 32: 'k1' must be an adjustable parameter, with log",
        ),
        ("restart estimation", "restart prediction", "PESTMODE"),
        ("flows\n* obs", "flows cov.mat\n* obs", "line 16: .* covariance"),
        ("8.0 1.0 flows", "8.0 1.0 less_than", "line 20: .* inequality"),
        ("k2 k1\n", "", "line 10: PARTIED is missing"),
        ("1.5D0", "1,5", "line 11: PARVAL1 must be a number"),
        ("q2 99.0", "q3 99.0", "no reader under .outputs. gives 'q3'"),
        ("one.tpl in", "none.tpl in", "cannot read the template"),
        ("* prior information", "* secondary parameters", "'secondary parameters' is not known"),
        ("++ies", "++tie_by_group(True) ++ies", "tie_by_group cannot"),
        ("++ies", "++additional_ins_delimiters(;) ++ies", "as markers"),
        ("pcf\n", "", "does not begin with pcf"),
    ],
)
def test_what_would_change_the_problem_is_refused(cli, old, new, cause):
    write(FILES | {"case.pst": CONTROL.replace(old, new)})
    assert re.search(cause, cli("init", "fit.toml", "--from", "case.pst", status=1).output)
    assert not list(Path().glob("fit.*"))


@pytest.mark.parametrize(
    ("old", "mistake", "advice", "remedy"),
    [
        ("8.0 1.0 flows", "8.0 1.0 less_than", "Give it a weight of 0", "8.0 0.0 less_than"),
        ("8.0 1.0 flows", "8.0 1.0 less_than", "rename the group", "8.0 1.0 lower"),
        ("k2 tied factor 6.0", "k2 tied factor 0.0", "make it fixed", "k2 fixed factor 0.0"),
    ],
)
def test_the_advice_of_a_refusal_works(cli, old, mistake, advice, remedy):
    write(
        FILES | {"bad.pst": CONTROL.replace(old, mistake), "good.pst": CONTROL.replace(old, remedy)}
    )
    assert advice in cli("init", "fit.toml", "--from", "bad.pst", status=1).output
    cli("init", "fit.toml", "--from", "good.pst")
    assert objective_at_start(cli, "fit.toml") > 0


def test_a_models_files_are_copied_though_pests_have_the_same_endings(cli):
    write(FILES | {"case.pst": CONTROL} | dict.fromkeys(["lake.res", "case.res", "case.1.rei"], ""))
    cli("init", "fit.toml", "--from", "case.pst")
    copied = tomllib.loads(Path("fit.toml").read_text())["simulator"]["copy"]
    assert {name for name in copied if name.endswith(("res", "rei"))} == {"lake.res"}


def test_sodium_is_a_name_and_no_gap(cli):
    write(FILES | VERSION_2 | {"obs.txt": VERSION_2["obs.txt"].replace("q1", "na")})
    write({"one.ins": "pif ~\nl1 !h1! !na!\n"})
    cli("init", "fit.toml", "--from", "case.pst")
    assert objective_at_start(cli, "fit.toml") == pytest.approx(PHI, rel=1e-7)


@pytest.mark.parametrize(
    ("marker", "line", "first"),
    [("E", "1.5E+02 E 2", 150), ("-", "1.0e-3 - 2", 1e-3), ("-", "7-2", 7), (";", "7;2 ;", 7)],
)
def test_a_marker_ends_a_number_only_where_it_must(marker, line, first):
    found = Instructions(f"pif ~\nl1 !k! ~{marker}~ !j!\n", "a.ins").read(line)
    assert found == {"k": first, "j": 2}


def test_a_huge_control_file_is_refused_unread(cli):
    with Path("case.pst").open("wb") as file:
        file.truncate(2**26 + 1)
    assert "over 64 MiB" in cli("init", "fit.toml", "--from", "case.pst", status=1).output


def test_derived_names_are_filled_in(tmp_path, caplog):
    derived = {"k2": "0.5 * k1 + 3", "n": "2 * n - 1"}
    launch = Program(["echo", "{k2}", "{n:d}"], derived=derived).prepare(
        tmp_path, {"k1": 3.0, "n": 4}
    )
    assert (launch.steps, caplog.text) == ([["echo", "4.5", "7"]], "")


@pytest.mark.parametrize(
    ("text", "cause"),
    [("2 * kk", "Did you mean 'k'"), ("k ^ 2", "write a power as"), (3, "must be text")],
)
def test_a_wrong_derived_name_is_refused(text, cause):
    with pytest.raises(asktell.SettingsError, match=cause):
        Program(["echo", "{d}"], derived={"d": text}).check({"k": asktell.Real(1)})


def test_a_parameter_has_one_value_in_fields_of_two_widths(tmp_path):
    write({"a": "ptf ~\n~k   ~\n", "b": "ptf ~\n~k             ~\n"}, tmp_path)
    Program(["true"], here=tmp_path, templates={"a": "a", "b": "b"}).prepare(
        tmp_path / "run", {"k": math.pi}
    )
    assert [(tmp_path / "run" / name).read_text().strip() for name in "ab"] == ["3.1416"] * 2


def test_under_other_markers_an_id_in_braces_is_the_users_own(tmp_path, caplog):
    launch = Program(["echo", "@k@", "{id}"], markers=["@", "@"]).prepare(tmp_path, {"k": 1})
    assert launch.steps == [["echo", "1", "{id}"]]
    assert "left as it is" in caplog.text


@pytest.mark.parametrize(
    ("instructions", "text", "value"),
    [
        ("~Head~ !x!", "HEAD 2024 SURVEY\nHead 12.5\n", 12.5),
        ("~Head~ !x!", "HEAD 2024\n", 2024),
        ("l01 t02 [x]03:05", "1 7.5", 7.5),
        ("l1 [x]7:9", "H\xf6he 123456", 123),
        ("l1 ~,~ ~,~ !x!", "1.5,,3.5", 3.5),
    ],
)
def test_markers_and_columns_are_pests(instructions, text, value):
    assert Instructions(f"pif ~\n{instructions}\n", "i").read(text) == {"x": value}


@pytest.mark.parametrize(
    "instructions", ["l1 !a! !b!", "l1 w !b!", "l1 ~,~ !b!", "l1 !dum! !dum! !c!"]
)
def test_an_empty_field_shifts_nothing(instructions):
    with pytest.raises(FileError, match="field between commas is empty"):
        Instructions(f"pif ~\n{instructions}\n", "i").read("1.5, ,3.5,4.5\n")


MODEL = """import numpy as np
values = np.loadtxt("model.in")
np.savetxt("model.out", [own.mean() for own in np.array_split(values, 12)], "%.15e")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("version", "size"), [(1, 40), (2, 40), (1, 8000), (2, 8000)])
def test_pyemu_has_the_same_phi_and_input_files(cli, version, size):
    import pyemu

    rng = np.random.default_rng(size)
    write(
        {
            "model.py": MODEL,
            "model.tpl": "ptf ~\n" + "".join(f"~ pname:k_i:{i:<14}~\n" for i in range(size)),
            "model.ins": "pif ~\n" + "".join(f"l1 !h{i}!\n" for i in range(12)),
        }
    )
    pst = pyemu.Pst.from_io_files("model.tpl", "model.in", "model.ins", "model.out")
    pars, obs = pst.parameter_data, pst.observation_data
    pars["parval1"], pars["parlbnd"], pars["parubnd"] = rng.uniform(1, 2, size).round(5), 0.1, 10.0
    pars["partrans"] = np.resize(["log", "none", "fixed", "tied"], size)
    pars["partied"] = np.where(pars.partrans == "tied", pars.parnme.iloc[0], None)
    pars["scale"], pars["offset"] = rng.choice([1, 2.5, -1], size), rng.choice([0, 0.5], size)
    obs["obsval"], obs["weight"] = rng.normal(1, 1, 12).round(5), np.resize([2.0, 0.5, 0], 12)
    obs["obgnme"] = np.resize(["heads", "flows"], 12)
    pyemu.helpers.zero_order_tikhonov(pst)
    pars["parval1"] = (1.25 * pars.parval1).round(
        5
    )  # so that the prior information has a part in phi
    pst.control_data.pestmode = "estimation"  # or pyEMU leaves that part out
    pst.model_command = [f"{sys.executable} model.py"]
    pst.write("case.pst", version=version)

    pst = pyemu.Pst("case.pst")
    pst.write_input_files()
    subprocess.run([sys.executable, "model.py"], check=True)
    modelled = pst.process_output_files().obsval
    values = pst.parameter_data.parval1
    rows = [
        (n, o.obgnme, o.obsval, modelled[n], o.weight) for n, o in pst.observation_data.iterrows()
    ]
    for name, prior in pst.prior_information.iterrows():
        _, _, term, _, preferred = prior.equation.split()
        own = np.log10(values[term[4:-1]]) if term.startswith("log(") else values[term]
        rows.append((name, prior.obgnme, float(preferred), own, prior.weight))
    lines = (f"{n} {g} {o:.17g} {m:.17g} {o - m:.17g} {w:.17g}\n" for n, g, o, m, w in rows)
    Path("case.rei").write_text("name group measured modelled residual weight\n" + "".join(lines))
    pst.set_res("case.rei")

    cli("init", "fit.toml", "--from", "case.pst")
    assert objective_at_start(cli, "fit.toml") == pytest.approx(pst.phi, rel=1e-6)
    cli("export", "fit.toml", "ours")
    assert np.loadtxt("ours/model.in") == pytest.approx(np.loadtxt("model.in"), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("line", "step"),
    [
        (r"..\..\bin\model in\new.dat", ["{here}/../../bin/model", "in/new.dat"]),
        (r".\run\..\model.bat", ["./run/../model.bat"]),
        (r'"C:\Program Files\m.exe" -x', ["C:/Program Files/m.exe", "-x"]),
        ('"sh m.sh"', ["sh", "m.sh"]),
        ("'sh \"my m.sh\"'", ["sh", "my m.sh"]),
        ('"two b.tpl"', ["two b.tpl"]),  # which is a file
        (r'printf "a\tb" my\ file', ["printf", r"a\tb", "my file"]),
        (r"tr 'a\n' b <in\x >..\y", ["sh", "-c", r"""PATH="$PATH:." ; tr 'a\n' b <in/x >../y"""]),
    ],
)
def test_a_command_line_is_split_as_pest_does(tmp_path, line, step):
    write(FILES, tmp_path)
    assert syntax.command(line, tmp_path, "{here}") == step


@pytest.mark.parametrize("ending", ["", " > log"])
def test_a_program_above_the_models_folder_runs(cli, ending):
    control = CONTROL.replace("awk -f model.awk in/one.dat two.dat", rf"..\..\bin\model{ending}")
    control = control.replace('"two b.tpl" two.dat', '"two #b.tpl" two.dat  # it\'s "quoted"')
    write(FILES | {"case.pst": control, "two #b.tpl": FILES["two b.tpl"]}, "my $cases/one")
    write({"bin/model": "#!/bin/sh\nawk -f model.awk in/one.dat two.dat"})
    Path("bin/model").chmod(0o755)
    cli("init", "fit.toml", "--from", "my $cases/one/case.pst")
    assert objective_at_start(cli, "fit.toml") == pytest.approx(PHI, rel=1e-7)


def with_option(option, version):
    """In version 2, without its brackets."""
    if version == 1:
        return {"case.pst": f"{CONTROL}++ lambdas(1, 2) {option}\n"}
    line = f"noptmax 9 ~ a comment\n{option.replace('(', ' ', 1)[:-1]}\n* parameter data"
    return VERSION_2 | {"case.pst": VERSION_2["case.pst"].replace("* parameter data", line)}


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("option", "is_refused"),
    [
        ('tie_by_group("True")', True),
        ("tie_by_group('false')", False),
        ("ies_drop_conflicts(1)", True),
        ("ies_reg_factor(0.0)", False),
        ("ies_reg_factor(0.1)", True),
        ("ies_phi_factor_file(phi.csv)", True),
        ("obscov(noise.cov)", True),
        ("opt_direction(max)", True),
        ("novelty(2)", True),
        ('ies_par_en("my (#1) draws.csv")', False),
        ("panther_echo(true)", False),
    ],
)
def test_only_an_option_that_is_known_to_be_harmless_is_left_out(cli, option, is_refused, version):
    write(FILES | with_option(option, version))
    said = cli("init", "fit.toml", "--from", "case.pst", status=int(is_refused)).output
    assert option.partition("(")[0] in said


def test_a_tied_parameters_bounds_narrow_its_parents(cli):
    write(FILES | with_option("enforce_tied_bounds(true)", 2))
    cli("init", "fit.toml", "--from", "case.pst")
    own = tomllib.loads(Path("fit.toml").read_text())["parameters"]["k1"]
    assert (own["low"], own["high"]) == pytest.approx((1 / 3, 3))


def test_no_exponent_is_written_where_it_is_forbidden(cli):
    files = with_option("tpl_force_decimal(true)", 1)
    write(FILES | {"case.pst": files["case.pst"].replace("2.0 1e-10 1e10", "2e-7 1e-9 1e3")})
    cli("init", "fit.toml", "--from", "case.pst")
    assert " 0.0000002\n" in cli("check", "fit.toml", "--once").output


def test_a_columns_formal_name_beats_its_alias(cli):
    rows = VERSION_2["obs.txt"].replace("obgnme", "obgnme value").replace("s\n", "s 100\n")
    write(FILES | VERSION_2 | {"obs.txt": rows})
    cli("init", "fit.toml", "--from", "case.pst")
    assert objective_at_start(cli, "fit.toml") == pytest.approx(PHI, rel=1e-7)
