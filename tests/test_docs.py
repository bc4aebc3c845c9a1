"""The code in the README and the manual runs, and its links lead somewhere."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import asktell
from helpers import BLOCK, ROOT, follow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_PAGES = [ROOT / "CHANGELOG.md", *sorted((ROOT / "benchmarks").rglob("*.md"))]
# What each walk-through says that its reader will find, and within how much.
ANSWERS = {
    "decide": ({"morning": 13, "afternoon": 7}, 1),
    "run-a-program": ({"drain": 0.16}, 0.005),
    "on-a-cluster": ({"sweep": 27, "twist": -2}, 1),
}


def named(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_a_pages_code_runs(page, tmp_path):
    follow(page, tmp_path, sys.executable)
    if page.stem in ANSWERS:
        folder = next(tmp_path.glob("*.html")).with_suffix(".campaign")
        found, (said, within) = asktell.Campaign.open(folder).result().params, ANSWERS[page.stem]
        assert {name: found[name] for name in said} == pytest.approx(said, abs=within)


@pytest.mark.parametrize("page", [*PAGES, *OTHER_PAGES], ids=named)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / (file or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]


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
    for _, name, code in BLOCK.findall((ROOT / "docs/on-a-cluster.md").read_text()):
        if name:
            (tmp_path / name).write_text(code.replace("budget = 60", "budget = 32"))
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
