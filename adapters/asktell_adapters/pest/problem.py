"""What a control file states, and what of that cannot be kept."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from asktell_adapters.files.text import FileError, listed, quoted
from asktell_adapters.pest import options, priors, syntax
from asktell_adapters.pest.control_file import ControlFile, SectionRow
from asktell_adapters.pest.options import CHANGES

_WIDEST_LOG_SCALE = math.log(10) / 2  # wide bounds in a control file seldom mean a wide doubt
_INEQUALITIES = ("l_", "less", "<@", "g_", "greater", ">@")  # how such groups' names begin
_KEPT_OR_NEEDLESS = (
    *("control data", "parameter groups", "parameter data", "observation groups"),
    *("observation data", "model command line", "model input", "model output"),
    *("model input/output", "prior information"),
)
_SEARCH_SETTINGS = (
    *("singular value decomposition", "lsqr", "svd assist", "automatic user intervention"),
    *("sensitivity reuse", "derivatives command line", "regularization", "regularisation"),
    *("predictive analysis", "pareto"),  # which PESTMODE alone puts in force
)


class Reading(NamedTuple):
    name: str
    group: str
    value: float
    sigma: float


class Problem:
    """`parameters` and `derived` are as in the TOML file. `left` names what is not carried over.

    `computed` has the expression of each reading that is prior information.
    """

    def __init__(self, control: ControlFile) -> None:
        self._control, self.left = control, list[str]()
        self.parameters: dict[str, dict[str, Any]] = {}
        self.derived: dict[str, str] = {}
        self._check_sections()
        self._read_parameters()
        self.priors = list(priors.of_parcov(control, self.parameters, self.derived))
        self.readings, self.computed = self._readings(), dict[str, str]()
        self.forecasts = self._forecasts()
        kept = [own for own in self.readings if own.name not in self.forecasts]
        self.readings = [*kept, *self._prior_information()]
        self.templates, self.instructions = self._files()
        self.commands = self._commands()
        self.allows_exponents = not options.is_on(control, "tpl_force_decimal")

    def _check_sections(self) -> None:
        control = self._control
        titles = [re.sub(" (external|keyword)$", "", title) for title in control.sections]
        for title in titles:
            if title not in (*_KEPT_OR_NEEDLESS, *_SEARCH_SETTINGS):
                raise FileError(
                    f"{control.path}: the section {quoted(title)} is not known here, {CHANGES}"
                )
        first = [line.text.lower() for line in control.sections.get("control data", [])[:1]]
        mode = control.options.get("pestmode", "").lower() or (
            first[0].split()[-1] if first else "estimation"
        )
        if mode.startswith("regul"):
            self.left.append(
                "regularization's changing weight factor: prior information keeps the file's "
                "weights"
            )
        elif not mode.startswith("estim"):
            raise FileError(
                f"{control.path}: PESTMODE is {quoted(mode)}, and only estimation and "
                "regularization can be carried over"
            )
        searches = [title for title in titles if title in _SEARCH_SETTINGS]
        self.left.append(
            f"how PEST searches: {listed(['control data', 'parameter groups', *searches])}"
        )
        if names := options.left_out(control):
            self.left.append(f"the options of PEST++: {listed(names)}")

    def _read_parameters(self) -> None:
        every = self._control.entries("parameter data")
        entries = _by_name([entry for entry in every if "parent" not in entry.fields], "parnme")
        parents = {
            e.text("parnme").lower(): e.fields["parent"] for e in every if "parent" in e.fields
        }
        self._uses_first_command = any(entry.number("dercom", 1) > 1 for entry in entries.values())
        ties = []
        for name, entry in entries.items():
            kind, start = entry.text("partrans", "log").lower(), entry.number("parval1")
            source, factor = name, entry.number("scale", 1)
            if name in ("seed", "here"):
                raise FileError(
                    f"{entry.where}: asktell keeps the name {name} for itself; rename it here and "
                    "in its templates"
                )
            if kind == "tied":
                source = entry.text("partied", parents.get(name)).lower()
                parent = entries.get(source)
                if (
                    not parent
                    or parent.text("partrans", "log").lower() == "tied"
                    or not parent.number("parval1")
                ):
                    raise FileError(
                        f"{entry.where}: {name} is tied to {source}, which must be a parameter "
                        "that is neither tied nor 0"
                    )
                factor *= start / parent.number("parval1")
                ties.append((entry, source))
            else:
                self.parameters[name] = _parameter(entry, kind, start)
            offset = entry.number("offset", 0)
            if not factor:
                raise FileError(
                    f"{entry.where}: with a SCALE of 0, or tied at 0, {name} cannot change; make "
                    "it fixed"
                )
            if (source, factor, offset) != (name, 1, 0):
                term = source if source.isidentifier() else f"`{source}`"
                self.derived[name] = (
                    f"{factor!r} * {term}" + f" {'+-'[offset < 0]} {abs(offset)!r}" * bool(offset)
                )
        for entry, source in ties if options.is_on(self._control, "enforce_tied_bounds") else ():
            _narrow(self.parameters[source], entry)
        if not any(own["low"] < own["high"] for own in self.parameters.values()):
            raise FileError(
                f"{self._control.path} has no adjustable parameter under * parameter data"
            )
        if any("standard_deviation" in entry.fields for entry in entries.values()):
            self.left.append(
                "the parameters' standard_deviation, from which ensembles are drawn; set prior"
            )

    def _prior_information(self) -> Iterator[Reading]:
        """A preferred value is a parameter's prior, if it has none. The rest become readings."""
        taken = {reading.name for reading in self.readings}
        correlated = {name for prior in self.priors for name in prior.names}
        for entry in self._control.entries("prior information"):
            if not (weight := _weight(entry)):
                continue
            _refuse_inequality(entry)
            factors, value = priors.equation(entry, self.parameters)
            name, *others = factors
            if not (others or name in correlated or "prior" in self.parameters[name]):
                priors.prefer(self.parameters[name], factors[name], value, weight)
                continue
            label = entry.text("pilbl").lower()
            label = f"{label} (prior information)" if label in self.parameters else label
            if label in taken:
                raise FileError(f"{entry.where}: {quoted(label)} is listed twice")
            taken.add(label)
            self.computed[label] = priors.expression(factors, self.parameters)
            yield Reading(label, entry.text("obgnme", "prior").lower(), value, 1 / weight)

    def _forecasts(self) -> list[str]:
        """One that has a weight is fitted, and so stays a reading."""
        control, sigmas = self._control, {own.name: own.sigma for own in self.readings}
        text = control.options.get("forecasts") or control.options.get("predictions", "")
        if text.lower() not in sigmas and syntax.is_file(
            file := control.path.parent / syntax.path(text)
        ):
            text = control.text(file)
        names = [*dict.fromkeys(text.lower().replace(",", " ").split())]
        for name in (own for own in names if own not in sigmas):
            raise FileError(f"{control.path}: the forecast {quoted(name)} is no observation")
        if fitted := [name for name in names if math.isfinite(sigmas[name])]:
            self.left.append(
                f"the forecasts that have a weight, and so are fitted: {listed(fitted)}"
            )
        return [name for name in names if name not in fitted]

    def _readings(self) -> list[Reading]:
        for entry in self._control.entries("observation groups"):
            if "covfle" in entry.fields:
                raise FileError(
                    f"{entry.where}: a target or a covariance matrix for a group cannot be "
                    f"carried over, {CHANGES}"
                )
        entries, readings = _by_name(self._control.entries("observation data"), "obsnme"), []
        for name, entry in entries.items():
            if weight := _weight(entry):
                _refuse_inequality(entry)
            group = entry.text("obgnme", "obgnme").lower()
            readings.append(
                Reading(name, group, entry.number("obsval"), 1 / weight if weight else math.inf)
            )
        if not any(math.isfinite(reading.sigma) for reading in readings):
            raise FileError(f"{self._control.path} has no observation with a weight above 0")
        if any("standard_deviation" in entry.fields for entry in entries.values()):
            self.left.append("the observations' standard_deviation: sigma is one over the weight")
        return readings

    def _files(self) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        """Of the templates and then of the instructions: PEST's file and the model's."""
        control, both = self._control, self._control.entries("model input/output")
        lines = control.sections.get("control data", [])
        count = control.options.get("ntplfle") or (
            syntax.words(lines[2].text)[0] if len(lines) > 2 else ""
        )
        inputs, outputs = control.entries("model input"), control.entries("model output")
        if both and not (outputs or count.isdecimal()):
            raise FileError(f"{both[0].where}: NTPLFLE must say how many of these are templates")
        split = len(both) if outputs or not both else int(count[:9])
        inputs, outputs = inputs + both[:split], outputs + both[split:]
        if not (inputs and outputs):
            raise FileError(f"{control.path} must name a template and an instruction file")
        templates, instructions = (
            [
                (
                    syntax.path(entry.text("pest_file")),
                    syntax.path(entry.text("model_file")),
                )
                for entry in entries
            ]
            for entries in (inputs, outputs)
        )
        return templates, instructions

    def _commands(self) -> list[str]:
        commands = [line.text for line in self._control.sections.get("model command line", [])]
        if not commands:
            raise FileError(f"{self._control.path} has no * model command line")
        if len(commands) > 1:
            self.left.append(
                "the commands for derivatives: only the first command is run"
                if self._uses_first_command
                else "the choice among commands: all are run in turn, as PEST++ does"
            )
        return commands[:1] if self._uses_first_command else commands


def _by_name(entries: list[SectionRow], field: str) -> dict[str, SectionRow]:
    found: dict[str, SectionRow] = {}
    for entry in entries:
        if found.setdefault(name := entry.text(field).lower(), entry) is not entry:
            raise FileError(f"{entry.where}: {quoted(name)} is listed twice")
    return found


def _parameter(entry: SectionRow, kind: str, start: float) -> dict[str, Any]:
    if kind == "fixed":
        return {"start": start, "low": start, "high": start}
    if kind not in ("log", "none"):
        raise FileError(
            f"{entry.where}: PARTRANS must be none, log, fixed or tied, not {quoted(kind)}"
        )
    low, high = entry.number("parlbnd", 1.1e-10), entry.number("parubnd", 1.1e10)
    if not low <= start <= high or (kind == "log" and low <= 0):
        raise FileError(
            f"{entry.where}: PARVAL1 must lie between the bounds, and with log those must be "
            "above 0"
        )
    found: dict[str, Any] = {"start": start, "low": low, "high": high}
    if kind == "log":
        is_wide = math.log(high) - math.log(low) > 4 * _WIDEST_LOG_SCALE
        return found | {"log": True} | ({"scale": round(_WIDEST_LOG_SCALE, 2)} if is_wide else {})
    return found


def _narrow(parent: dict[str, Any], tied: SectionRow) -> None:
    """To the values at which the tied parameter keeps its own bounds."""
    start, low, high = (tied.number(field) for field in ("parval1", "parlbnd", "parubnd"))
    if not low <= start <= high:
        raise FileError(f"{tied.where}: with enforce_tied_bounds, PARVAL1 must lie within bounds")
    low, high = sorted(end / start * parent["start"] for end in (low, high))
    parent["low"], parent["high"] = max(parent["low"], low), min(parent["high"], high)


def _weight(entry: SectionRow) -> float:
    if (weight := entry.number("weight", 1)) < 0:
        raise FileError(f"{entry.where}: WEIGHT must not be below 0")
    return weight


def _refuse_inequality(entry: SectionRow) -> None:
    group = entry.text("obgnme", "").lower()
    if group.startswith(_INEQUALITIES) or entry.fields.keys() & {"less_than", "greater_than"}:
        raise FileError(
            f"{entry.where}: PEST++ takes this for an inequality, by its group's name or its "
            "columns, "
            f"{CHANGES}. Give it a weight of 0 and state it under constraints, or rename the group"
        )
