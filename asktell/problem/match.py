"""Measurements that a simulator's outputs are to match."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from asktell import checks
from asktell.checks import Array, Mask
from asktell.errors import SettingsError, TrialError
from asktell.labels import pairing
from asktell.labels.scales import Options
from asktell.methods.misfit import MISFITS
from asktell.plain import from_plain, require, to_plain
from asktell.problem import frames, outputs
from asktell.problem.outputs import UNNAMED, Labelled, Outputs, Shapes
from asktell.problem.prior import Prior
from asktell.problem.target import TAKEN, TRANSFORMS, Target

_FITTED, _WARM_UP, _VALIDATION = range(3)


def _read(given: Any, what: str) -> Labelled:
    if isinstance(given, Labelled):
        return given
    if outputs.has_names(given):
        return outputs.read_named(given, what)
    return Labelled(
        {UNNAMED: outputs.read_array(given, what)}, outputs.row_labels({UNNAMED: given})
    )


def _by_labels(read: Labelled, on: tuple[str, ...]) -> Labelled:
    """With the columns that `on` names as its labels, and no longer as data."""
    arrays = {name: values for name, values in read.arrays.items() if name not in on}
    labels, columns = {}, dict(read.columns)
    for name, values in arrays.items():
        if (own := read.labelled_by(on, name)) is not None:
            labels[name] = own
        elif values.ndim:
            raise TrialError(f"on names {checks.listed(list(on))}, and {name} has no such column")
        if name in columns:
            columns[name] = [column for column in columns[name] if column not in on]
            arrays[name] = outputs.by_columns(name, values, read.columns[name], columns[name])
    return Labelled(arrays, labels, columns=columns)


def _sigmas(given: Any, observed: Labelled, on: tuple[str, ...]) -> dict[str, Array]:
    """In the rows and columns of what was observed."""
    read = _read(given, "sigma")
    sigmas = {name: values for name, values in read.arrays.items() if name not in on}
    for name in sigmas.keys() & observed.arrays.keys():
        if name in read.columns and name in observed.columns:
            sigmas[name] = outputs.by_columns(
                "sigma", sigmas[name], read.columns[name], observed.columns[name]
            )
        if name in observed.labels and (labels := read.labelled_by(on, name)) is not None:
            wanted = observed.labels[name]
            try:
                found = pairing.pair(labels, wanted, np.zeros(len(wanted), bool), Options(on=on))
            except pairing.UnpairedError as error:
                raise TrialError(f"sigma's label {wanted[error.row]} {error}") from None
            # With on, a sigma that has only an index of its own goes with the rows as they stand.
            is_apart = on and len(labels) == len(wanted) and (found.rows < 0).any()
            sigmas[name] = sigmas[name] if is_apart else found.applied(sigmas[name])
    return sigmas


def _texts(key: str, given: object, what: str) -> tuple[str, ...] | None:
    names = [given] if isinstance(given, str) else given
    if names is not None and not (
        isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)
    ):
        raise SettingsError(f"{key} must name {what}, or list several, not {checks.shown(given)}")
    return None if names is None else tuple(names)


def _priors(given: Any) -> tuple[Prior, ...]:
    priors = given if isinstance(given, list | tuple) else [] if given is None else [given]
    if not all(isinstance(own, Prior) for own in priors):
        raise SettingsError(f"prior must be a Prior or a list of them, not {checks.shown(given)}")
    return tuple(priors)


def _reading_names(given: Any, observed: dict[str, Array]) -> dict[str, list[str]]:
    if given is not None and not (
        isinstance(given, Mapping)
        and all(np.shape(own) == np.shape(observed.get(key, 0)) != () for key, own in given.items())
    ):
        raise SettingsError("names must map observed outputs to a name for each of their readings")
    return {key: [*map(str, np.ravel(own))] for key, own in (given or {}).items()}


@attrs.frozen(init=False, repr=False, unsafe_hash=False)
class Match:
    """The objective: the sum of ((mean output - observed) / sigma) squared.

    `observed` is an array, or a mapping by output, with NaN for gaps. `Match(0)` says that the
    outputs are residuals already. `sigma` is a number, an array or a mapping; where it is infinite,
    a reading is not fitted and serves for validation. With `loss` "huber" or "cauchy", large
    residuals count for less than their squares. `transform` is "log" or "sqrt", or a mapping of
    outputs to those. It applies to both sides, and `sigma` is then on its scale.

    `warm_up` and `validation` have True or False for each row of the series. Such rows are not
    fitted, and those of the warm-up are not scored. `source` says where the data are from.

    `on` names the columns of DataFrames that pair rows, in place of the index. With `interpolate`,
    a reading between two simulated times is matched to the line between them.

    `prior` is a `Prior`, or a list of them. `forecasts` names outputs that are wanted and are not
    fitted. `names` has, by output, a name for each reading, by which notes and tables call it.
    """

    _observed: Outputs
    _sigma: Outputs
    _labels: dict[str, list[str]]
    loss: str
    _transform: dict[str, str]  # under UNNAMED, it is for all outputs
    _periods: bytes  # of each row, or empty
    on: tuple[str, ...] | None
    interpolate: bool
    prior: tuple[Prior, ...]
    forecasts: tuple[str, ...]
    names: dict[str, list[str]] = attrs.field(eq=False)
    source: str | None = attrs.field(eq=False)
    # Earlier releases kept neither of these, and their campaigns must still resume.
    columns: dict[str, list[str]] = attrs.field(eq=False)  # of each output that is a frame
    guides: dict[str, dict[str, list[str]]] = attrs.field(eq=False)  # see `Labelled`

    def __init__(
        self,
        observed: Any,
        sigma: Any = None,
        *,
        loss: str = "squares",
        transform: str | Mapping[str, str | None] | None = None,
        warm_up: Any = None,
        validation: Any = None,
        on: str | Sequence[str] | None = None,
        interpolate: bool = False,
        source: str | None = None,
        prior: Prior | Sequence[Prior] | None = None,
        forecasts: str | Sequence[str] | None = None,
        names: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        wanted = tuple(dict.fromkeys(_texts("forecasts", forecasts, "an output") or ()))
        try:
            read, columns = _read(observed, "observed"), _texts("on", on, "a column")
            read = _by_labels(read, columns) if columns else read
            if not read.arrays:
                raise TrialError("observed has nothing but the columns that on names")
            arrays, sigmas = (
                read.arrays,
                {} if sigma is None else _sigmas(sigma, read, columns or ()),
            )
        except TrialError as error:
            raise SettingsError(str(error)) from None
        for name in arrays.keys() & wanted:
            own = sigmas.get(name, sigmas.get(UNNAMED, np.ones(1)))
            if np.isfinite(arrays[name]).any() and np.isfinite(own).any():
                raise SettingsError(
                    f"{name} is a forecast, so it cannot be observed and fitted too"
                )
            arrays = {key: values for key, values in arrays.items() if key != name}  # a dummy value
            sigmas.pop(name, None)
        weights = Outputs.of(sigmas) if sigmas else Outputs()
        loss = checks.choice("loss", loss, tuple(MISFITS))
        if loss != "squares" and sigma is None:
            raise SettingsError(
                f"the loss {loss} needs sigma, the usual error of a reading, to tell which "
                "residuals are large"
            )
        if not isinstance(source, str | None):
            raise SettingsError(f"source must be text, not {checks.shown(source)}")
        source = source and source.encode(errors="replace").decode()
        periods = _periods(warm_up, validation, arrays)
        self.__attrs_init__(
            Outputs.of(arrays),
            weights,
            read.labels,
            loss,
            _transforms(transform),
            periods,
            columns,
            checks.flag("interpolate", interpolate),
            _priors(prior),
            wanted,
            _reading_names(names, arrays),
            source,
            dict(read.columns),
            {frame: frames.rising(own) for frame, own in read.guides.items() if columns is None},
        )
        self._check(arrays, sigmas)

    def _check(self, observed: dict[str, Array], sigmas: dict[str, Array]) -> None:
        if np.isinf(self._observed.values).any() or np.isnan(self._observed.values).all():
            raise SettingsError("observed must hold finite numbers, with NaN only for gaps")
        for what, names in (("sigma", sigmas), ("transform", self._transform)):
            for name in () if self._is_bare else names.keys() - observed.keys() - {UNNAMED}:
                hint = checks.suggestion(name, observed)
                raise SettingsError(f"{what} has {name!r}, which is not observed.{hint}")
        pairs = [(np.zeros(()), spread) for spread in sigmas.values()]
        if not self._is_bare or (not self._takes_all and sigmas.keys() <= {UNNAMED}):
            try:
                pairs = list(self.targets({name: v.shape for name, v in observed.items()}).values())
            except TrialError as error:
                raise SettingsError(str(error)) from None
        for values, spread in pairs:
            is_sized = ((spread >= 1e-100) & (spread <= 1e100)) | (spread == np.inf)
            if not (is_sized | np.isnan(values)).all():
                raise SettingsError("sigma must be above 0 wherever there is a value")
        if pairs and not any(Target(*pair).fitted.any() for pair in pairs):
            raise SettingsError(
                "nothing is left to fit: each reading has an infinite sigma, or is kept apart"
            )
        if self._transform and not (self._is_bare and sigmas.keys() - {UNNAMED}):
            try:
                self.fitted_to({name: values.shape for name, values in observed.items()})
            except TrialError as error:
                if not self._is_bare or UNNAMED in self._transform:
                    raise SettingsError(str(error)) from None

    @staticmethod
    def _spread(sigmas: dict[str, Array], name: str, values: Array) -> Array:
        spread = sigmas.get(name, sigmas.get(UNNAMED)) if sigmas else np.ones(())
        if spread is None:
            raise TrialError(f"sigma has no entry for {name!r}; give one for each matched output")
        if spread.size == 1:
            return spread.reshape(())
        if not values.ndim and values == 0:  # residuals, whose shape the first run will show
            return spread
        if spread.squeeze().shape != values.squeeze().shape:
            raise TrialError(f"sigma has the shape {spread.shape}, and {name} has {values.shape}")
        return spread.reshape(values.shape)

    @property
    def observed(self) -> dict[str, Any]:
        """By output. An array that was given without a name is under "value"."""
        return self._observed.by_name()

    @property
    def sigma(self) -> dict[str, Any] | None:
        return self._sigma.by_name() or None

    @property
    def transform(self) -> dict[str, str]:
        """By output. One that was given for all is under "value"."""
        return dict(self._transform)

    @property
    def warm_up(self) -> Mask:
        """For each row, if any are kept for warm-up or validation."""
        return np.asarray(np.frombuffer(self._periods, np.uint8) == _WARM_UP)

    @property
    def labels(self) -> Mapping[str, list[str]]:
        """The row labels of what was observed as a pandas object."""
        return self._labels

    @property
    def _is_bare(self) -> bool:
        return list(outputs.shapes_of(self._observed.layout)) == [UNNAMED]

    @property
    def _takes_all(self) -> bool:
        return self._is_bare and outputs.shapes_of(self._observed.layout)[UNNAMED] == ()

    def targets(self, shapes: Shapes) -> dict[str, tuple[Array, Array]]:
        """For each matched output of a run with these shapes: what was observed, and its sigma."""
        observed, sigmas = self._observed.arrays(), self._sigma.arrays()
        if self._takes_all:
            observed = {name: np.full(shape, observed[UNNAMED]) for name, shape in shapes.items()}
        elif self._is_bare and UNNAMED not in shapes:
            observed = _shared_out(observed[UNNAMED], shapes)
        if len(observed) > 1 and sigmas.get(UNNAMED, np.ones(())).size == len(observed) == sum(
            values.size for values in observed.values()
        ):
            spreads = sigmas[UNNAMED].ravel()
            return {name: (v, spreads[i]) for i, (name, v) in enumerate(observed.items())}
        targets = {}
        for name, values in observed.items():
            if name in shapes and not values.ndim and values == 0:
                values = np.zeros(shapes[name])
            is_a_label = name in self.guides.get("", ()) and len(observed) > 1
            targets[name] = (
                values,
                np.array(np.inf) if is_a_label else self._spread(sigmas, name, values),
            )
            if (left_out := self._period(values) != _FITTED).any():
                targets[name] = values, np.where(left_out, np.inf, targets[name][1])
        return targets

    def _period(self, values: Array) -> Array:
        """Of each reading. An output with another number of rows is all fitted."""
        if values.shape[:1] != (len(self._periods),):
            return np.full(values.shape, _FITTED)
        rows = np.frombuffer(self._periods, np.uint8).reshape(-1, *[1] * (values.ndim - 1))
        return np.broadcast_to(rows, values.shape)

    def fitted_to(self, shapes: Shapes) -> dict[str, Target]:
        """The same with each output's transform, which must be able to take the data."""
        targets = {
            name: Target(
                *pair,
                self._transform.get(name, self._transform.get(UNNAMED)),
                (self._period(pair[0]) == _WARM_UP) | (name in self.guides.get("", ())),
            )
            for name, pair in self.targets(shapes).items()
        }
        for name in self._transform.keys() - targets.keys() - {UNNAMED}:
            hint = checks.suggestion(name, targets)
            raise TrialError(f"transform has {name!r}, which is no matched output.{hint}")
        for name, target in targets.items():
            lost = target.fitted & ~np.isfinite(target.transformed(target.observed))
            if target.transform and lost.any():
                place = int(lost.argmax())
                raise TrialError(
                    f"the transform {target.transform} takes only {TAKEN[target.transform]}, and "
                    f"{self.reading(name, place)} is {target.observed.flat[place]:g}; make that "
                    "reading a gap, or add a constant to both sides"
                )
        return targets

    def reading(self, name: str, place: int) -> str:
        """In words, from an output's name and a flat place in it."""
        if name in self.names:
            return self.names[name][place]
        labels = self._labels.get(name, self._labels.get(UNNAMED, []))
        shapes = outputs.shapes_of(self._observed.layout)
        shape, name = shapes.get(name), "observed" if name == UNNAMED else name
        if shape == (len(labels),):
            return f"{name} at {labels[place].removesuffix('.0').removesuffix(' 00:00:00')}"
        return name if shape == () and not self._takes_all else f"{name}[{place}]"

    def to_plain(self) -> dict[str, Any]:
        labels = [[name, "\0".join(texts)] for name, texts in self._labels.items()]
        return {
            "observed": to_plain(self._observed),
            "sigma": to_plain(self._sigma),
            "labels": labels,
            "loss": self.loss,
            "transform": list(self._transform.items()),
            "periods": self._periods,
            "source": self.source,
            "on": None if self.on is None else list(self.on),
            "interpolate": self.interpolate,
            "prior": [own.to_plain() for own in self.prior],
            "forecasts": list(self.forecasts),
            "names": list(self.names.items()),
            "columns": list(self.columns.items()),
            "guides": [
                [frame, column, "\0".join(texts)]
                for frame, own in self.guides.items()
                for column, texts in own.items()
            ],
        }

    @classmethod
    def restored(cls, data: dict[str, Any]) -> Self:
        observed, sigma = (from_plain(data[key], Outputs()) for key in ("observed", "sigma"))
        more = {
            "loss": data["loss"],
            "transform": dict(data["transform"]),
            "source": data["source"],
            # Formats 1 to 3 have none of these three.
            "prior": [*map(Prior.restored, data.get("prior", ()))],
            "forecasts": data.get("forecasts"),
            "names": {
                name: np.reshape(own, observed.arrays()[name].shape)
                for name, own in data.get("names", ())
            },
        }
        if len(periods := np.frombuffer(data["periods"], np.uint8)):
            more |= {"warm_up": periods == _WARM_UP, "validation": periods == _VALIDATION}
        labels = {name: text.split("\0") for name, text in data["labels"]}
        columns = {name: list(map(str, own)) for name, own in data["columns"]}
        guides: dict[str, dict[str, list[str]]] = {}
        for frame, column, text in data["guides"]:
            guides.setdefault(frame, {})[column] = text.split("\0")
        arrays = observed.arrays()
        require(
            all(arrays[name].shape[:1] == (len(own),) for name, own in labels.items()), "labels"
        )
        read = Labelled(arrays, labels, columns=columns, guides=guides)
        return cls(
            read, sigma.arrays() or None, on=data["on"], interpolate=data["interpolate"], **more
        )

    def __repr__(self) -> str:
        sigma = "" if self.sigma is None else f", sigma={checks.shown(self.sigma)}"
        loss = f", loss={self.loss!r}" * (self.loss != "squares")
        transform = f", transform={checks.shown(self._transform)}" * bool(self._transform)
        counts = [self._periods.count(period) for period in (_WARM_UP, _VALIDATION)]
        rows = ", with {} rows of warm-up and {} of validation".format(*counts) * any(counts)
        return f"Match({checks.shown(self.observed)}{sigma}{loss}{transform}){rows}"


def _periods(warm_up: Any, validation: Any, observed: dict[str, Array]) -> bytes:
    counts, periods = {len(own) for own in observed.values() if own.ndim}, None
    for period, name, given in (
        (_VALIDATION, "validation", validation),
        (_WARM_UP, "warm_up", warm_up),
    ):
        if given is None:
            continue
        rows = checks.flags(name, given)
        if counts != {len(rows)}:
            raise SettingsError(
                f"{name} has {len(rows)} entries, and must have one for each row of every observed "
                f"series; those have {' or '.join(map(str, sorted(counts))) or 'none'}"
            )
        periods = np.where(rows, period, _FITTED if periods is None else periods)
    return periods.astype(np.uint8).tobytes() if periods is not None and periods.any() else b""


def _transforms(given: object) -> dict[str, str]:
    named = given if isinstance(given, Mapping) else {UNNAMED: given}
    if not all(isinstance(name, str) for name in named):
        raise SettingsError(f"transform must have outputs' names as keys: {checks.shown(given)}")
    return {
        name: checks.choice("transform", own, tuple(TRANSFORMS))
        for name, own in sorted(named.items())
        if own is not None
    }


def _shared_out(observed: Array, shapes: Shapes) -> dict[str, Array]:
    """An array without a name goes with the only output, or with single numbers in their order."""
    if len(shapes) == 1:
        return dict.fromkeys(shapes, observed)
    if len(shapes) == observed.size and not any(shapes.values()):
        return {name: np.array(v) for name, v in zip(shapes, observed.flat, strict=True)}
    raise TrialError(
        f"the run gave the outputs {checks.shown(list(shapes))}; say which is matched, as in "
        f"Match({{{next(iter(shapes), 'flow')!r}: observed}})"
    )
