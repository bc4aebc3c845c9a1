"""Priors and forecasts at the command line: from files of one's own, and from PEST's."""

import csv
import io
import json
import re
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import asktell
from helpers import ASKTELL, ROOT, needs

NAMES = ["k1", "k2", "k3"]
COVARIANCE = np.array(
    [[0.25, 0.1, 0], [0.1, 0.16, 0], [0, 0, 0.09]]
)  # of logarithms to the base 10
SLOPES = np.array([[1, 0.5, 0], [0, 1, 1], [1, 0, -1], [0.3, 2, 1]])  # the last is the forecast's
DATA, WEIGHT = np.array([0.4, -0.1, 0.2]), 5.0
ROWS = "\n".join(" ".join(map(str, row)) for row in COVARIANCE)
MODEL = {
    "model.tpl": "ptf ~\n" + "".join(f"~{name:<20}~\n" for name in NAMES),
    "model.ins": "pif ~\nl1 !north! !south! !east! !drawdown!\n",
    "model.awk": '{ v[NR] = log($1) / log(10) } END { OFMT = "%.15g"; print '
    + ", ".join(
        "(" + " + ".join(f"({f}) * v[{i}]" for i, f in enumerate(row, 1)) + ")" for row in SLOPES
    )
    + " }",
}
CONTROL = (
    "pcf\n* control data\nrestart estimation\n3 4 1 0 2\n1 1 double point\n"
    "10 2 0.3 0.03 10\n10 10 0.001\n0.1\n30 0.01 3 3 0.01 3\n1 1 1\n* parameter groups\n"
    "g relative 0.01 0 switch 2 parabolic\n* parameter data\n"
    + "".join(f"{name} log factor 1 1e-4 1e4 g 1 0 1\n" for name in NAMES)
    + "* observation groups\nheads\nlater\n* observation data\n"
    + "".join(
        f"{n} {v} {WEIGHT} heads\n" for n, v in zip(["north", "south", "east"], DATA, strict=True)
    )
    + "drawdown 777 0 later\n* model command line\nawk -f model.awk model.in > model.out\n"
    "* model input/output\nmodel.tpl model.in\nmodel.ins model.out\n"
)


def as_binary(matrix):
    entries = [struct.pack("<2id", i, j, matrix[i, j]) for i, j in np.argwhere(matrix)]
    names = b"".join(name.encode().ljust(200) for name in NAMES * 2)
    return struct.pack("<3i", 3, 3, len(entries)) + b"".join(entries) + names


FORMS = {
    "prior.cov": {"prior.cov": f"3 3 1\n{ROWS}\n* row and column names\nK1\nk2\nk3\n"},
    "prior.jcb": {"prior.jcb": as_binary(COVARIANCE)},
    "prior.unc": {
        "prior.unc": "START COVARIANCE_MATRIX\n file two.mat\n variance_multiplier 0.01\n"
        "END COVARIANCE_MATRIX\nSTART STANDARD_DEVIATION\n k3 0.3\nEND STANDARD_DEVIATION\n",
        "two.mat": "2 2 1\n25 10\n10 16\n* row and column names\nk1\nk2\n",
    },
}


def write(files):
    for name, content in (MODEL | files).items():
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def with_prior(name, files):
    write(files | {"case.pst": f"{CONTROL}++parcov({name})\n++forecasts(drawdown)\n"})


def fitted(cli):
    cli("init", "fit.toml", "--from", "case.pst")
    Path("fit.toml").write_text(Path("fit.toml").read_text().replace("budget = 100", "budget = 30"))
    said = cli("run", "fit.toml", "-q").output
    with asktell.Campaign.open("fit.campaign") as campaign:
        return campaign.result(), said


def posterior(rows=SLOPES[:3] * WEIGHT, data=DATA * WEIGHT):
    covariance = np.linalg.inv(rows.T @ rows + np.linalg.inv(COVARIANCE))
    return covariance @ rows.T @ data, covariance


@pytest.mark.parametrize("name", FORMS)
def test_pests_covariance_gives_the_exact_posterior(cli, name):
    with_prior(name, FORMS[name])
    (result, said), (mean, covariance) = fitted(cli), posterior()
    assert np.log10(result.x) == pytest.approx(mean, abs=1e-3)
    forecast = result.forecasts["drawdown"]
    reaches = [np.ptp(forecast[key]) / 2 / 1.96 for key in ("interval", "prior_interval")]
    exact = [np.sqrt(SLOPES[3] @ own @ SLOPES[3]) for own in (covariance, COVARIANCE)]
    assert reaches == pytest.approx(exact, rel=0.02)
    assert said.index("drawdown") < said.index("recommendation")


def test_the_report_shows_a_forecast_and_never_its_dummy_value(cli):
    with_prior("prior.cov", FORMS["prior.cov"])
    result, _ = fitted(cli)
    cli("report", "fit.toml")
    page = Path("fit.html").read_text()
    assert re.search(r"What is forecast.*Worth measuring.*drawdown.*south \(", page, re.DOTALL)
    assert set(result.fit) == {"heads"}
    rows = [*csv.DictReader(io.StringIO(cli("realizations", "fit.toml", "-n", "5").stdout))]
    assert [float(row["k2"]) for row in rows] == [own["k2"] for own in result.realizations(5)]


def test_prior_information_that_relates_parameters_is_a_reading(cli):
    information = "* prior information\nsame 1.0 * log(k1) - 1.0 * log(k3) = -0.3 10 regul\n"
    write(FORMS["prior.cov"] | {"case.pst": f"{CONTROL}{information}++parcov(prior.cov)\n"})
    mean, _ = posterior(
        np.vstack([SLOPES[:3] * WEIGHT, [10, 0, -10]]), np.append(DATA * WEIGHT, -3)
    )
    assert np.log10(fitted(cli)[0].x) == pytest.approx(mean, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("prior.cov", FORMS["prior.cov"]["prior.cov"].replace("k3", "k9"), "'k9' is no parameter"),
        (
            "prior.cov",
            FORMS["prior.cov"]["prior.cov"].replace("0.1 0.16", "0.2 0.16"),
            "not symmetric",
        ),
        ("prior.cov", FORMS["prior.cov"]["prior.cov"].replace("0.25", "0.01"), "not positive"),
        ("prior.cov", "3 3 1\n1 0 0\n", "cut short"),
        ("prior.jcb", as_binary(COVARIANCE)[:-300], "cut short"),
        ("prior.unc", "START STANDARD_DEVIATION\nk1 1\n", "cut short"),
        ("prior.unc", "k1 1\n", "line 1"),
    ],
)
def test_a_wrong_covariance_is_refused_and_nothing_is_written(cli, name, content, cause):
    with_prior(name, {name: content})
    said = cli("init", "fit.toml", "--from", "case.pst", status=1).output
    assert name in said
    assert cause in said
    assert not [*Path().glob("fit*")]


PLACES = "name,x,y\nk1,0,0\nk2,30,40\nk3,0,80\n"
WITH_PLACES = """budget = 9
[parameters]
k1 = { start = 0.0 }
k2 = { start = 0.0 }
k3 = { start = 0.0 }
[match]
file = "data.csv"
sigma = 0.5
[[prior]]
places = "places.csv"
length = 100
sd = 2
"""


def test_a_file_of_places_states_a_prior(cli):
    write({"fit.toml": WITH_PLACES, "places.csv": PLACES, "data.csv": "head\n1\n2\n"})
    assert json.loads(cli("ask", "fit.toml").stdout)["id"] == 0
    with asktell.Campaign.open("fit.campaign") as campaign:
        stated = asktell.Prior(NAMES, places=[(0, 0), (30, 40), (0, 80)], length=100, sd=2)
        assert campaign.objective.prior == (stated,)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("k2,", "k7,", "line 3: 'k7' is no parameter"),
        ("30,", ",", "line 3"),
        ("x,y", "a,b", "no column x"),
    ],
)
def test_a_wrong_file_of_places_is_refused_by_its_line(cli, old, new, cause):
    write(
        {"fit.toml": WITH_PLACES, "places.csv": PLACES.replace(old, new), "data.csv": "head\n1\n"}
    )
    assert cause in cli("ask", "fit.toml", status=1).output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "writer"),
    [("p.cov", "to_ascii"), ("p.jcb", "to_binary"), ("p.jcb", "to_coo"), ("p.unc", "to_uncfile")],
)
def test_it_agrees_with_pyemus_schur_complement(cli, name, writer):
    import pyemu

    with_prior(name, {})
    prior, control = pyemu.Cov(COVARIANCE, NAMES), pyemu.Pst("case.pst")
    getattr(prior, writer)(name)

    def analysed():
        jacobian = pyemu.Jco(SLOPES, control.obs_names, NAMES)  # from which Schur takes a row away
        return pyemu.Schur(jacobian, pst=control, parcov=prior, forecasts=["drawdown"])

    schur = analysed()
    result, variances = fitted(cli)[0], schur.get_forecast_summary().loc["drawdown"]
    reaches = [
        np.ptp(result.forecasts["drawdown"][key]) / 3.92 for key in ("interval", "prior_interval")
    ]
    assert np.square(reaches) == pytest.approx([variances.post_var, variances.prior_var], rel=0.03)
    errors = np.array([*result.params_stderr.values()]) / result.x / np.log(10)
    assert errors**2 == pytest.approx(np.diag(schur.posterior_parameter.x), rel=0.03)
    # A second reading of the same error is as good as a weight that is larger by the root of 2.
    control.observation_data.loc["south", "weight"] *= 2**0.5
    fall = 1 - analysed().posterior_forecast["drawdown"] / variances.post_var
    assert result.data_worth("drawdown")["heads"][1] == pytest.approx(fall, rel=0.03)


@pytest.mark.slow
def test_modflow_is_calibrated_from_its_control_file(tmp_path):
    needs("mf6")

    def output_of(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    shutil.copytree(ROOT / "examples/modflow", tmp_path, dirs_exist_ok=True)
    truth = float(re.search(r"drawdown is (\S+)", output_of(sys.executable, "build.py"))[1])
    output_of(*ASKTELL, "init", "fit.toml", "--from", "model/aquifer.pst")
    output_of(*ASKTELL, "run", "fit.toml", "--workers", "2")
    output_of(sys.executable, "draw.py")
    with asktell.Campaign.open(tmp_path / "fit.campaign") as campaign:
        result = campaign.result()
    (low, high), before = (
        result.forecasts["drawdown"][key] for key in ("interval", "prior_interval")
    )
    assert low < truth < high < low + np.ptp(before) / 2
    assert result.fit["heads"]["rmse"] < 0.07
    assert (tmp_path / "modflow.png").exists()
