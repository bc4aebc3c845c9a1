import gc
import os
import signal

# Tests run side by side, and threads inside NumPy would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import pytest
from click.testing import CliRunner

from asktell_adapters.cli import main

# A shell's background job ignores Ctrl-C, and so would the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

hypothesis.settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("ASKTELL_EXAMPLES", 100)),
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in this process, in `tmp_path`. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def invoke(*words, status=0, **options):
        outcome = CliRunner().invoke(
            main, [str(w) for w in words], catch_exceptions=False, **options
        )
        assert status in (None, outcome.exit_code), outcome.output
        return outcome

    return invoke


def pytest_collection_finish():
    """What is imported stays, and the collector's visits to it would slow every forked child."""
    gc.freeze()
