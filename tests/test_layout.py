import ast
import subprocess
import sys

import pytest

import asktell
from helpers import ROOT

SHARED = ("asktell.errors", "asktell.checks", "asktell.plain", "asktell.digits")
FOLDERS = ("labels", "methods", "problem", "calibration", "machine", "storage")
FRONT_DOOR = ("optimizer", "campaign", "running")
LAYERS = (*SHARED, *(f"asktell.{name}" for name in (*FOLDERS, *FRONT_DOOR)))
# Files must pair, expressions be read and effects be judged by the very code that serves Python.
SERVE_BOTH = (
    "asktell.digits",
    "asktell.labels",
    "asktell.problem.expressions",
    "asktell.problem.formula",
    "asktell.problem.missing_codes",
    "asktell.methods.numerics.regression",
)
SOURCES = sorted(path for path in (ROOT / "asktell").rglob("*.py") if path.name != "__init__.py")
SOURCES.remove(ROOT / "asktell/storage/optimizer.py")  # which only serves old pickles
AUTO = "asktell.methods.auto."


def layer(module):
    return LAYERS.index(max((name for name in LAYERS if module.startswith(name)), key=len))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_imports_point_one_way(path):
    own = layer(".".join(path.relative_to(ROOT).parts))
    for name in imports(path):
        assert not name.startswith("asktell_adapters")
        assert not name.startswith("asktell") or layer(name) <= own, name
        # Only through file descriptors can HiGHS's prints be kept out of standard output.
        if own < layer("asktell.storage") and (path.stem, name) != ("highs", "os"):
            assert name.split(".")[0] not in (
                "os",
                "pathlib",
                "time",
                "subprocess",
                "pickle",
                "random",
            )


def test_no_phase_imports_another_and_the_evidence_imports_none():
    for path in SOURCES:
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for name in imports(path):
            assert not (own.startswith("asktell.methods.numerics") and name.startswith(AUTO)), own
            if name.startswith(f"{AUTO}phases."):
                assert not own.startswith(f"{AUTO}evidence."), own
                if own.startswith(f"{AUTO}phases."):
                    assert name.split(".")[4] in ("phase", own.split(".")[4]), own


def test_adapters_use_public_names_only():
    for path in (ROOT / "adapters").rglob("*.py"):
        for name in imports(path):
            if not name.startswith(SERVE_BOTH):
                assert (
                    not name.startswith("asktell.") or name.split(".", 1)[1] in asktell.__all__
                ), path


def test_importing_asktell_loads_three_packages():
    script = """
import sys, numpy, numpy.random, attrs, msgpack
before = set(sys.modules)
import asktell
print(*{name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert set(loaded.stdout.split()) <= {"asktell", "numpy"}
