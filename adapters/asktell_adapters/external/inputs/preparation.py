"""A deck and its command together: all that an attempt needs before it starts."""

import logging
import math
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import attrs

import asktell
from asktell import SettingsError
from asktell_adapters.external import dakota
from asktell_adapters.external.inputs import mistakes
from asktell_adapters.external.inputs.command import Command
from asktell_adapters.external.inputs.deck import Deck
from asktell_adapters.external.inputs.derived import Derived
from asktell_adapters.external.inputs.fields import Value
from asktell_adapters.external.inputs.templates import OWN_NAMES, Markers, Template
from asktell_adapters.files.text import printable

Space = Mapping[str, Any]

_log = logging.getLogger("asktell")


class Launch(NamedTuple):
    """How to run a folder that has been prepared."""

    steps: list[list[str]]
    env: dict[str, str]
    stdin: str | None
    values: dict[str, Value]  # what was filled in


@attrs.define
class InputFiles:
    deck: Deck
    command: Command
    here: Path
    markers: Markers
    dakota: bool | str
    responses: tuple[str, ...]
    derived: Derived
    names: frozenset[str] | None = None
    unused: list[str] = attrs.Factory(list)  # the names that vary and reach no file
    _ranks: dict[str, int] = attrs.Factory(dict)
    _said: set[str] = attrs.Factory(set)

    @property
    def _templates(self) -> list[Template]:
        return [*self.command.templates, *self.deck.templates.values()]

    def check(self, names: Collection[str], fixed: Collection[str], max_seed: int | None) -> None:
        if taken := {"seed", "here"} & set(names):
            raise SettingsError(
                f"a parameter cannot be named {min(taken)}, which has its own placeholder"
            )
        space: Space = names if isinstance(names, Mapping) else dict.fromkeys(names)
        extremes = {name: _extremes(parameter) for name, parameter in space.items()}
        self.derived.bind(extremes)
        extremes |= self.derived.extremes(extremes)
        known = dict.fromkeys([*extremes, *OWN_NAMES])
        warnings = [*self.deck.bind(known), *self.command.bind(known, self.deck)]
        idle = {*fixed, *(name for name, p in space.items() if _is_fixed(p))}
        needed = [] if self.dakota else [name for name in extremes if name not in idle]
        reals = {name for name, p in space.items() if isinstance(p, asktell.Real | float)} - idle
        templates = self._templates
        warnings += mistakes.placeholder_warnings(
            templates, needed, known, reals, self.markers, self.derived.terms
        )
        used = mistakes.used_names(templates, self.derived.terms)
        self.unused = [name for name in needed if name in space and name not in used]
        warnings += mistakes.format_warnings(templates, extremes | {"seed": [max_seed or 0]})
        self.command.require_text_stays_text(extremes)
        _refuse_whole_formats_of_reals(templates, space)
        for warning in warnings:
            if warning not in self._said:
                self._said.add(warning)
                _log.warning("%s", printable(warning))
        self._ranks = {name: dakota.rank_of(p) for name, p in space.items() if p is not None}
        self.names = frozenset(names)

    def unfilled(self) -> list[tuple[str, str]]:
        return list(mistakes.unfilled(self._templates))

    def resolution(self, space: Space) -> dict[str, tuple[float, float]]:
        """A change shows if it shows in any one place, so the finest place counts."""
        found: dict[str, tuple[float, float]] = {}
        for template in self._templates:
            for field in template.fields:
                parameter = None if field.name in self.derived.terms else space.get(field.name)
                if isinstance(parameter, asktell.Real):
                    size = abs(parameter.start) or parameter.scale or 1.0
                    negative = not parameter.log and (parameter.low is None or parameter.low < 0)
                    steps = [field.resolution(-size if negative else size)]
                    steps += [found[field.name]] if field.name in found else []
                    found[field.name] = min(steps, key=lambda step: step[0] + step[1] * size)
        used = {own for terms in self.derived.terms.values() for own in terms}
        found = {name: step for name, step in found.items() if name not in used}
        return {} if self.dakota else {name: step for name, step in found.items() if any(step)}

    def write(self, folder: Path, params: Mapping[str, Value], seed: int, trial_id: int) -> Launch:
        if self.names != frozenset(params):
            self.check(params, (), None)
        self.command.require_text_stays_text({name: [value] for name, value in params.items()})
        params = {**params, **self.derived.values(params)}
        values: dict[str, Value] = {"here": str(self.here), "seed": seed, "id": trial_id, **params}
        steps = self.command.steps(values)
        env = {"ASKTELL_SEED": str(seed), "ASKTELL_ID": str(trial_id)}
        env |= self.command.environment(values)
        self.deck.write(folder, values)
        if self.dakota:
            aprepro = self.dakota == "aprepro"
            text = dakota.parameters_file(params, self._ranks, self.responses, trial_id, aprepro)
            (folder / dakota.PARAMETERS).write_text(text, "utf-8")
            steps = [[*step, dakota.PARAMETERS, dakota.RESULTS] for step in steps]
            path = env.get("PATH", os.environ.get("PATH", os.defpath))
            env |= dakota.environment(folder, self.here, path)
        stdin = self.command.stdin
        return Launch(steps, env, str(stdin) if stdin else None, values)

    def located(self, launch: Launch, step: int, folder: Path) -> list[str]:
        path = launch.env.get("PATH")
        return self.command.located(launch.steps[step], folder, path, bool(self.dakota))


def _extremes(parameter: Any) -> list[Value]:
    """The values that need most room, of a parameter or of just one value of it."""
    if parameter is None:
        return []
    if isinstance(parameter, Value):
        return [parameter]
    if isinstance(parameter, asktell.Choice):
        return list(parameter.values)
    if not isinstance(parameter, asktell.Real | asktell.Integer):
        return []
    kind = float if isinstance(parameter, asktell.Real) else int
    ends = (parameter.start, parameter.low, parameter.high)
    return [kind(end) for end in ends if end is not None and math.isfinite(end)]


def _is_fixed(parameter: object) -> bool:
    if isinstance(parameter, asktell.Real | asktell.Integer):
        return parameter.low is not None and parameter.low == parameter.high
    return isinstance(parameter, asktell.Choice) and len(parameter.values) == 1


def _refuse_whole_formats_of_reals(templates: list[Template], space: Space) -> None:
    for template in templates:
        for field in template.fields:
            real = space.get(field.name)
            if (
                field.format.endswith("d")
                and isinstance(real, asktell.Real)
                and not _is_fixed(real)
            ):
                template.written(field, float(real.start + (real.step or 0.5)))
