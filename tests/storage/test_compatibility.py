"""What was saved once must open in every later release, and on other Pythons and NumPys."""

import os
import shutil
import subprocess
import sys

import pytest

import asktell
import golden_files
from asktell.methods.streams import Purpose, Stream, TrialSeeds
from helpers import ROOT, follow


@pytest.mark.parametrize("family", golden_files.FAMILIES)
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_golden_files(version, family):
    golden_files.check(ROOT / f"tests/golden/{version}" / family)


@pytest.mark.parametrize("family", ["auto", "auto-hadamard"])
def test_golden_files_of_format_1_with_autos_second_revision(family):
    golden_files.check(ROOT / "tests/golden/1-auto-2" / family)


@pytest.mark.parametrize("family", golden_files.ASYNCHRONOUS)
@pytest.mark.parametrize("version", [3, 4])
def test_golden_files_of_asynchronous_campaigns(version, family):
    golden_files.check(ROOT / f"tests/golden/{version}" / family)


@pytest.mark.parametrize("family", golden_files.QUESTIONS)
def test_golden_files_of_each_kind_of_question(family):
    golden_files.check(ROOT / "tests/golden/4" / family)


@pytest.mark.parametrize("version", [3, 4])
def test_the_golden_file_of_a_corrected_campaign(tmp_path, version):
    golden_files.check(folder := ROOT / f"tests/golden/{version}/auto-corrected")
    (shutil.copytree(folder, tmp_path / "copy") / "snapshot.msgpack").unlink()
    campaign = asktell.Campaign.open(tmp_path / "copy")
    made = [(own.evaluations, own.run) for own in campaign.corrections()]
    assert made == [(20, 7), (20, None), (20, 12)]
    assert [len(run.x) for run in campaign.runs()] == [4] * 18 + [5] * 40


def test_random_numbers_are_pinned():
    assert Stream(1, Purpose.DIRECTIONS).signs(5, 1, 8).tolist() == [[1, 1, -1, -1, 1, -1, -1, 1]]
    assert Stream(2**100, Purpose.DITHER).uniforms(7, 1, 1).tolist() == [[0.7849681909083975]]
    assert TrialSeeds(1).of([0, 1, 1], odd=False) == [427989088, 1229134089, 1229134089]


def test_no_two_groups_share_a_seed():
    seeds = TrialSeeds(1)
    assert len({seed for odd in (False, True) for seed in seeds.of(range(100_000), odd)}) == 200_000


@pytest.mark.slow
def test_a_campaign_moves_from_the_oldest_versions_to_the_newest(tmp_path):
    """Set ASKTELL_NEW_PYTHON if python3.13 is not on PATH, and run this under Python 3.11."""
    oldest = ["numpy==1.26.0", "attrs==23.1.0", "msgpack==1.0.5", "filelock==3.12.0"]
    stages = [
        (sys.executable, oldest, "write"),
        (os.environ.get("ASKTELL_NEW_PYTHON", "python3.13"), [], "check"),
    ]
    for python, pins, action in stages:
        subprocess.run([python, "-m", "venv", tmp_path / action], check=True)
        python = tmp_path / action / "bin/python"
        subprocess.run([python, "-m", "pip", "install", "-q", ROOT, *pins], check=True)
        outcome = subprocess.run([python, golden_files.__file__, action, tmp_path / "campaigns"])
        assert outcome.returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("commit", ["c868821", "ce5230d", "7f5e576"])
def test_the_programs_in_an_earlier_releases_manual_run_unchanged(tmp_path, commit):
    """Those of 0.2.0, 0.3.0 and 0.4.0. It needs the repository's history."""
    archive = subprocess.check_output(["git", "archive", commit, "README.md", "docs"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=tmp_path, check=True)
    pages = sorted(tmp_path.rglob("*.md"))
    assert len(pages) > 5
    for page in pages:
        if (commit, page.stem) == ("c868821", "checkpoints"):
            continue  # it saves a new file, and then takes it apart by the keys of format 1
        (folder := tmp_path / page.stem).mkdir()
        follow(page, folder, sys.executable)
