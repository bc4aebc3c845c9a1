"""Other tests again, in environments that the usual one cannot be."""

import re
import subprocess
import sys
import tomllib

import pytest

from helpers import ROOT

pytestmark = pytest.mark.slow

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = ("dask", "examples", "gest", "plot", "workbooks")
# These need frameworks and simulators with requirements of their own.
LEFT_OUT = ("docs", "examples", "gest")


def passes(folder, requirements, *arguments):
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    python = folder / "bin/python"
    install = [python, "-m", "pip", "install", "-q", "pytest", "hypothesis", *requirements]
    subprocess.run(install, check=True)
    return subprocess.run([python, "-m", "pytest", "-q", *arguments], cwd=ROOT).returncode == 0


def test_the_lowest_declared_version_of_every_dependency(tmp_path):
    optional = PROJECT["optional-dependencies"]
    declared = [*PROJECT["dependencies"], *(entry for extra in EXTRAS for entry in optional[extra])]
    lowest = [re.sub(r">=([^,]+).*", r"==\1", entry) for entry in declared]
    left_out = [f"--ignore-glob=*/test_{name}.py" for name in LEFT_OUT]
    for_tests = ["filelock", "openpyxl", "pandas", "xlsxwriter"]
    assert passes(tmp_path, ["-e", ROOT, *lowest, *for_tests], *left_out)


def test_simopt(tmp_path):
    assert passes(
        tmp_path, ["-e", f"{ROOT}[simopt]"], "-m", "slow", "tests/adapters/test_simopt.py"
    )
