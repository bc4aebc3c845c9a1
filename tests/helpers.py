"""What many tests share: a small noisy problem, and ways to drive an optimizer."""

import contextlib
import itertools
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import asktell

ROOT = Path(__file__).parent.parent
ASKTELL = [sys.executable, "-m", "asktell_adapters"]
BLOCK = re.compile(r"^```(\w+)(?: (\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)  # of a page

SPACE = {
    "rate": asktell.Real(5.0, low=0.1, high=10.0),
    "servers": asktell.Integer(3, low=1, high=12),
}
MIXED = SPACE | {
    "fixed": asktell.Real(2.0, low=2.0, high=2.0),
    "leak": asktell.Real(0.1, low=1e-4, high=1.0, log=True),
}

# Each distinct algorithm once, and the options that change what a state holds.
VARIANTS = [
    *(
        asktell.Method(name)
        for name in {text: name for name, text in asktell.METHODS.items()}.values()
    ),
    asktell.Method("SPSA", q=3, recommend="tail"),
    asktell.Method("G-SPSA", order=3, a=0.05, c=0.3, recommend="random"),
    asktell.Method("2SPSA", a=0.1, c=0.3, projection="absolute", warmup=0.2),
    asktell.Method("2SPSA-2UR", hessian="full"),
    asktell.Method("2RDSA-Lex-DP", hessian="diagonal"),
    asktell.Method("2RDSA-Perm-DP", hessian="full"),
    asktell.Method("2RDSA-AsymBer", q=2, b=[0.5] * 5000, clip=(0.1, np.inf)),
    asktell.Method(
        "custom",
        entries={"values": [-2, 0, 1], "chances": [0.25, 0.25, 0.5]},
        stencil={"offsets": [0.5, -1.5], "weights": [0.5, -0.5]},
        c=0.3 / np.arange(1, 5001) ** 0.1,
    ),
]


def simulate(params, seed):
    cost = (params["rate"] - 2) ** 2 + (params["servers"] - 7) ** 2 + params.get("leak", 0)
    return cost + random.Random(seed).gauss(0, 0.1) * params["rate"]


def measure(trial):
    return simulate(trial.params, trial.seed)


def flaky(trial):
    return None if random.Random(trial.id).random() < 0.1 else measure(trial)


def run(opt, value_of=measure, until=None):
    """Tell trials one by one, to the end or until `until` more are told. Returns those told."""
    told = []
    while not opt.done and len(told) != until:
        [trial] = opt.ask(1)
        opt.tell(trial, value_of(trial))
        told.append(trial)
    return told


def solve(loss, start, **settings):
    opt = asktell.Optimizer(start, **{"seed": 1} | settings)
    run(opt, lambda trial: loss(trial.x))
    return opt.result()


def noisy(loss, sd, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: loss(x) + sd * rng.standard_normal()


def reloaded(opt):
    return asktell.Optimizer.from_bytes(opt.to_bytes())


def needs(program):
    """Skips the test without it. Where all programs are to be there, that is a failure."""
    if not shutil.which(program):
        import pytest  # the golden files are checked in environments that lack it

        give_up = pytest.fail if os.environ.get("ASKTELL_NO_SKIPS") else pytest.skip
        give_up(f"needs the program {program}")


def follow(page, folder, python):
    """A block with a file name is written there. `python` and `bash` blocks run, in one folder.

    `sh` blocks install, test, benchmark or submit, which other tests cover.
    """
    scripts = {"python": "", "bash": ""}
    for language, name, code in BLOCK.findall(page.read_text()):
        if name:
            (folder / name).write_text(code)
        elif language in scripts:
            scripts[language] += code
        else:
            assert language in ("sh", "text")
    env = os.environ | {"PATH": f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"}
    commands = {"bash": ["bash", "-euo", "pipefail"], "python": [python]}
    for language, command in commands.items():
        if scripts[language]:
            (folder / "page").write_text(scripts[language])
            ran = subprocess.run(
                [*command, "page"], cwd=folder, env=env, capture_output=True, text=True
            )
            assert ran.returncode == 0, ran.stderr
            print(ran.stdout)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return found


def lines_of(path):
    return path.read_text().splitlines() if path.exists() else []


def is_alive(pid):
    needs("ps")
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


@contextlib.contextmanager
def started(command, **options):
    """A process that can import these helpers, and is gone when the block ends."""
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    with subprocess.Popen(command, env=env, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def fault_at(step, fault, patch):
    """Call `fault` before or after the step-th call; a write is also cut in half."""
    count = itertools.count()

    def wrapped(name, real):
        def call(*arguments):
            if next(count) == step:
                if name == "write":
                    real(arguments[0], arguments[1][: len(arguments[1]) // 2])
                fault()
            outcome = real(*arguments)
            if next(count) == step:
                fault()
            return outcome

        return call

    for name in ("write", "fsync", "replace", "ftruncate"):
        patch(os, name, wrapped(name, getattr(os, name)))
    return lambda: next(count) > step


def in_child(work):
    """The exit status of a forked process that does `work`."""
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    try:
        work()
        os._exit(0)
    finally:
        os._exit(1)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def run_unevenly(opt, value_of=measure, until=None, lost=(), between=lambda opt: opt):
    """Keep `parallel` trials claimed, and tell them as log-normal run times would.

    The ids in `lost` are never told. `between` gets the optimizer after each tell, and gives one
    back. Returns that and the trials told.
    """
    ends = {trial.id: 0.0 for trial in opt.claimed if trial.id not in lost}
    now, told = 0.0, []
    while len(told) != until:
        for trial in opt.claim(opt.parallel - len(ends)) if len(ends) < opt.parallel else ():
            if trial.id not in lost:
                ends[trial.id] = now + random.Random(trial.id).lognormvariate(0, 0.8)
        if not ends:
            break
        trial = opt.trial(min(ends, key=ends.get))
        now = ends.pop(trial.id)
        opt.tell(trial, value_of(trial))
        told.append(trial)
        opt = between(opt)
    return opt, told
