"""`asktell check` and `asktell export`: one point's files and runs, outside the campaign."""

import math
import shlex
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import asktell
from asktell_adapters.cli.settings_file import SettingsFile
from asktell_adapters.external.inputs.preparation import Launch
from asktell_adapters.files.text import FileError

_MOST_LINES = 30
_WIDEST = 200


def check(settings: SettingsFile, once: bool) -> Iterator[str]:
    """Lines of text, each as soon as it is known."""
    program = settings.program
    optimizer, _ = settings.optimizer()
    settings.require_outputs(optimizer, program.outputs)
    params = _start(settings, optimizer)
    largest = settings.largest_seed
    # Seeds as long as real ones, so that a field or a simulator that cannot take them shows now.
    seed, other_seed = largest - largest // 7, max(1, largest // 3)
    with tempfile.TemporaryDirectory() as scratch:
        launch = program.prepare(scratch, params, seed)
    yield from _launch_lines(launch)
    observations = program.outputs.observations
    for target, template in program.inputs.deck.templates.items():
        yield f"{target}, where it is filled in:"
        lines = template.filled_lines(launch.values)
        yield from _some([f"{number:>6}  {line}" for number, line in lines.items()])
    if observations:
        yield from _some(list(observations.described()))
    seconds: list[float] = []
    needed = optimizer.needed_outputs(program.outputs.declared)

    def run(seed: int) -> dict[str, Any]:
        began = time.monotonic()
        result = program(params, seed)
        seconds.append(time.monotonic() - began)
        return result if isinstance(result, dict) else {"value": result}

    def same(one: dict[str, Any], other: dict[str, Any]) -> bool:
        # An output that nothing uses, such as the time taken, may differ freely.
        names = [name for name in needed if name in one] or one
        return all(np.array_equal(one[n], other.get(n, ()), equal_nan=True) for n in names)

    first = run(seed)
    yield "outputs:"
    yield from _some(
        [f"  {name:<12} {_described(np.asarray(value))}" for name, value in first.items()]
    )
    if observations and (pairs := list(observations.first_pairs(first))):
        yield "the first pairs:"
        yield from _some(pairs)
    value = _objective(optimizer, params, first)
    if optimizer.objective is not None or "value" in first or not optimizer.plans:
        yield f"{'objective':<14} {value:.8g}"
    if once:
        verdict = "not tried"
    elif not same(first, run(seed)):
        verdict = "not obeyed: the same seed gave another result. Seeding the simulator saves runs"
    elif seed == other_seed or same(first, run(other_seed)):
        verdict = "make no difference: the simulator has no noise, or does not use {seed}"
    else:
        verdict = "obeyed: the same seed gave the same result, and another seed another"
    yield f"{'seeds':<14} {verdict}"
    usual, workers, budget = (
        float(np.median(seconds)),
        settings.workers or 1,
        optimizer.result().budget,
    )
    yield f"{'one run':<14} {_duration(usual)}"
    yield (
        f"{'the budget':<14} about {_duration(usual * math.ceil(budget / workers))} of simulation, "
        f"for {budget} runs, {workers} at a time"
    )


def _start(settings: SettingsFile, optimizer: asktell.Optimizer) -> dict[str, Any]:
    parameters = optimizer.parameters
    if "start_from" in settings.arguments and asktell.Campaign.exists(settings.folder):
        with asktell.Campaign.open(settings.folder) as campaign:
            parameters |= {k: p for k, p in campaign.parameters.items() if k in parameters}
    start = {name: parameter.start for name, parameter in parameters.items()}
    return start | next(iter(settings.scenarios.values()), {})


def _objective(optimizer: asktell.Optimizer, params: dict[str, Any], outputs: Any) -> float:
    """As a campaign would record it, so that what it would refuse is refused here."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        asktell.Campaign.create(scratch, optimizer) as campaign,
    ):
        campaign.add(params, outputs)
        [run] = campaign.runs()
    if run.error is not None:
        raise FileError(f"the start would count as a failed run: {run.error}")
    return math.nan if run.value is None else run.value


def export(settings: SettingsFile, params: Mapping[str, Any], folder: Path) -> Iterator[str]:
    """With the settings of the first scenario, if there are any."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileError(f"{folder} exists and is not an empty folder; name a new one")
    launch = settings.program.prepare(
        folder, {**params, **next(iter(settings.scenarios.values()), {})}
    )
    for name in list(settings.scenarios)[:1]:
        yield f"# for the scenario {name}"
    yield f"cd {shlex.quote(str(folder))}"
    for name, text in launch.env.items():
        yield f"export {name}={shlex.quote(text)}"
    for step in range(len(launch.steps)):
        words = settings.program.inputs.located(launch, step, folder.absolute())
        has_stdin = launch.stdin and (
            (folder / launch.stdin).exists() or step == len(launch.steps) - 1
        )
        yield shlex.join(words) + f" < {shlex.quote(launch.stdin or '')}" * bool(has_stdin)


def _launch_lines(launch: Launch) -> Iterator[str]:
    for words in launch.steps:
        yield f"{'command':<14} {shlex.join(words)}"
    if launch.stdin:
        yield f"{'stdin':<14} {launch.stdin}"
    shown = {name: text for name, text in launch.env.items() if name != "PATH"}
    yield f"{'environment':<14} " + " ".join(f"{k}={shlex.quote(v)}" for k, v in shown.items())


def _some(lines: list[str]) -> list[str]:
    shown = [line[:_WIDEST] + "..." * (len(line) > _WIDEST) for line in lines[:_MOST_LINES]]
    return shown + [f"  ... and {len(lines) - len(shown)} more"] * (len(lines) > len(shown))


def _described(values: Any) -> str:
    if not values.ndim:
        return f"{values:.8g}"
    gaps = int(np.isnan(values).sum())
    ends = [*values[:3], None, values[-1]] if len(values) > 4 else values
    numbers = ", ".join("..." if value is None else f"{value:.6g}" for value in ends)
    return f"{len(values)} numbers{f', {gaps} of them gaps' * bool(gaps)}: {numbers}"


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.3g} s"
