"""What `asktell init` writes: a commented file, or one that says what PEST's control file says."""

import json
import re
import sys
from pathlib import Path

from asktell import SettingsError
from asktell_adapters.cli.settings_file import SettingsFile
from asktell_adapters.pest.translation import translated

_SETTINGS = """\
# `asktell check` tries the simulator at the start, and shows what goes in and comes out.
# `asktell run` starts this campaign, and resumes it after any stop.
# Its state goes to the .campaign folder beside this file.

budget = 100     # simulator runs in all; raise it to go on
seed = 1
workers = 2      # simulator runs at a time
# asynchronous = true   # no worker waits for a slower run; the path then depends on their timing
# maximize = true
# objective = "cost + 5 * wait"                    # of parameters and [outputs]
# constraints = ["wait <= 2", "rate * servers <= 40", "chance(wait <= 5) >= 0.9"]
# scenarios = "days.csv"                           # a row of settings each, for the templates
# trade_off = "wait <= 5 to 1"                     # the best objective at each level between
# plans = "plans.csv"                              # to compare, in place of [parameters]
# method = { name = "SPSA", a = 0.1, c = 0.5 }   # the default, auto, needs no tuning

[parameters]     # each may also have a scale or a step, or log = true
rate = { start = 5.0, low = 0.1, high = 10.0 }
servers = { start = 3, low = 1, high = 12, type = "integer" }
# rule = { start = "fifo", values = ["fifo", "edd"] }
# slack = { start = 1.0, when = { rule = "edd" } }

[simulator]
# Put your own program here; this one is a stand-in. It runs without a shell, in a new folder
# each time. {here} is this file's folder, and {seed} should seed its random numbers.
#   command = ["{here}/model", "--rate", "{rate}", "--servers", "{servers}", "--seed", "{seed}"]
command = [PYTHON, "-c", '''
import random
rate, servers = {rate}, {servers}
print((10 + (rate - 2) ** 2 + (servers - 7) ** 2) * random.Random({seed}).gauss(1, 0.02))
''']
timeout = 600    # seconds
# templates = { "input.dat" = "input.tmpl" }       # {rate} or {rate:8.4f} is filled in
# copy = ["mesh", "*.dat"]                         # or link, for large inputs
# fail_if = { file = "run.log", regex = "Fatal" }
# result = { file = "out.csv", column = "cost" }   # or key (JSON), regex or xpath
#                                                  # by default, the last line printed
# keep = "all"                                     # by default only failures keep their folders

# [outputs]                                        # each is found as result is
# wait = { regex = 'wait = (\\S+)' }
# flow = { file = "out.csv", column = "flow", all = true }

# [match]                                          # to calibrate, in place of objective
# file = "gauged.csv"
# on = "time"
"""


def write_starter(path: Path) -> None:
    text = _SETTINGS.replace("PYTHON", json.dumps(sys.executable, ensure_ascii=False))
    _write_new({path: text.encode(errors="surrogateescape")})


def write_from_pest(path: Path, source: Path) -> tuple[Path, list[str]]:
    """Gives the data file, and what is not carried over. Nothing stays unless all of it can run."""
    data = path.with_suffix(".observed.csv")
    files, left = translated(source, path, data)
    _write_new(files)
    try:
        written = SettingsFile(path, outside=True)
        written.require_outputs(written.optimizer()[0], written.program.outputs)
    except BaseException as error:
        for own in files:
            own.unlink()
        if isinstance(error, SettingsError):
            cause = re.sub(rf"^{re.escape(str(path))}(, line \d+)?: ", "", str(error))
            raise SettingsError(f"{source} cannot be run as it is: {cause}") from None
        raise
    return data, left


def _write_new(files: dict[Path, bytes]) -> None:
    for path in files:
        if path.exists():
            raise SettingsError(f"{path} exists already; choose another name")
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(content)
