"""The examples, run as a user would run them."""

import re
import subprocess
import sys

import pytest

from helpers import ROOT, follow

EXAMPLES = ROOT / "examples"


def output_of(*command, cwd):
    return subprocess.check_output(command, cwd=cwd, text=True)


def surely_improved(output):
    return float(re.search(r"improvement +(?:.* interval )?(\S+)", output)[1]) > 0


@pytest.mark.parametrize(
    "words",
    [["ask_tell.py"], ["ciw_network.py", "120"], ["salabim_desk.py"], ["libensemble_run.py"]],
    ids=str,
)
def test_a_python_example_improves_on_its_start(tmp_path, words):
    assert surely_improved(output_of(sys.executable, EXAMPLES / words[0], *words[1:], cwd=tmp_path))


def installed(folder, *requirement):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    python = folder / "bin/python"
    output_of(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "-q",
        "--no-compile",
        *requirement,
        cwd=folder,
    )
    return python


@pytest.mark.slow
def test_a_simopt_experiment(tmp_path):
    python = installed(tmp_path / "env", f"{ROOT}[simopt]")
    start, end = map(
        float, output_of(python, EXAMPLES / "simopt_experiment.py", cwd=tmp_path).split()[-3::2]
    )
    assert end < 0.5 * start


def wheel_in(folder):
    output_of(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


def test_a_wheel_outside_the_checkout_runs_the_same_job(tmp_path):
    python = installed(tmp_path / "env", wheel_in(tmp_path))
    [packages] = tmp_path.glob("env/lib/*/site-packages")
    assert len(list(packages.glob("asktell*/py.typed"))) == 2
    example = EXAMPLES / "ask_tell.py"
    assert output_of(python, example, cwd=tmp_path) == output_of(
        sys.executable, example, cwd=tmp_path
    )
    output_of(python.with_name("asktell"), "init", cwd=tmp_path)
    assert surely_improved(
        output_of(python.with_name("asktell"), "run", "asktell.toml", cwd=tmp_path)
    )


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fresh_install_runs_the_readmes_jobs(tmp_path, source):
    url = wheel_in(tmp_path).as_uri() if source == "wheel" else f"git+file://localhost{ROOT}"
    follow(ROOT / "README.md", tmp_path, installed(tmp_path / "env", f"asktell[plot] @ {url}"))
    assert (tmp_path / "plant.html").exists()


def test_the_river_gets_the_wide_interval_that_the_manual_shows(tmp_path):
    output = output_of(sys.executable, EXAMPLES / "hymod.py", cwd=tmp_path)
    found = re.search(r"capacity +(\S+) .*error (\S+), .* interval (\S+) to (\S+)\)", output)
    assert [*map(float, found.groups())] == pytest.approx([197, 3.4, 134, 259], rel=0.03)
    assert "run in streaks" in output
    assert "hymod_input.csv" in (tmp_path / "runs/hymod.html").read_text()


def test_the_aquifer_is_fitted_and_drawn(tmp_path):
    output = output_of(sys.executable, EXAMPLES / "aquifer.py", cwd=tmp_path)
    assert float(re.search(r"RMSE ([\d.]+)", output)[1]) < 0.03
    assert (tmp_path / "aquifer.png").exists()
    assert 88 <= int(re.search(r"keeps the limit in (\d+)", output)[1]) < 100


def test_a_method_of_ones_own_is_compared_and_drawn(tmp_path):
    output = output_of(sys.executable, EXAMPLES / "custom_method.py", "3", cwd=tmp_path)
    ends = {name: float(mean) for name, mean in re.findall(r"(\S+) +([\d.]+) ±", output)}
    assert ends["custom"] < min(ends["SPSA"], ends["FDSA"]) / 3  # which are biased
    assert (tmp_path / "convergence.png").exists()
