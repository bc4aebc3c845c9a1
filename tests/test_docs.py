"""The code in the README and the manual runs, and its links lead somewhere."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import asktell
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: (\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path):
    """A block with a file name is written there. `python` and `bash` blocks run, in one folder.

    `sh` blocks install, test and benchmark the project, which the Makefile's own targets cover.
    """
    scripts = {"python": "", "bash": ""}
    for language, name, code in BLOCK.findall(page.read_text()):
        if name:
            (tmp_path / name).write_text(code)
        elif language in scripts:
            scripts[language] += code
        else:
            assert language in ("sh", "text")
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command, code in (
        (["bash", "-euo", "pipefail"], scripts["bash"]),
        ([sys.executable], scripts["python"]),
    ):
        if code:
            (tmp_path / "page").write_text(code)
            ran = subprocess.run(
                [*command, "page"], cwd=tmp_path, env=env, capture_output=True, text=True
            )
            assert ran.returncode == 0, ran.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_names_all_that_is_public():
    methods, api = ((ROOT / "docs" / name).read_text() for name in ("methods.md", "api.md"))
    assert [name for name in asktell.METHODS if f"`{name}`" not in methods] == []
    assert [name for name in asktell.__all__ if f"`{name}" not in api] == []


def test_the_optimizers_docstring():
    [example] = doctest.DocTestFinder(recurse=False).find(
        asktell.Optimizer, globs=vars(asktell).copy()
    )
    assert doctest.DocTestRunner().run(example) == (0, 3)


def test_the_slurm_recipe_with_a_stand_in_for_sbatch(tmp_path):
    for page in ("programs.md", "clusters.md"):
        for _, name, code in BLOCK.findall((ROOT / "docs" / page).read_text()):
            if name:
                (tmp_path / name).write_text(code.replace("budget = 100", "budget = 32"))
    stand_ins = {
        "sbatch": 'setsid bash -c "$(cat "$1")" >/dev/null 2>&1 & echo "Submitted batch job $!"',
        "scancel": 'kill -s KILL -- "-$1"',
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    loopback = '{"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}'
    env = os.environ | {
        "PATH": os.pathsep.join(
            [str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]]
        ),
        "DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": loopback,
    }
    subprocess.run([sys.executable, "on_slurm.py"], cwd=tmp_path, env=env, check=True, timeout=120)
    result = asktell.Campaign.open(tmp_path / "on-slurm.campaign").result()
    assert (result.evaluations, result.failures) == (32, 0)
