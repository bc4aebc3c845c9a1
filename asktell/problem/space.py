"""The user's parameters, and the map between them and the coordinates that methods search."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
import numpy.typing as npt

from asktell import checks
from asktell.checks import Array, Mask
from asktell.errors import SettingsError
from asktell.methods.contract import LARGEST_MATRIX, Domain
from asktell.plain import require
from asktell.problem.parameters import Integer, Real

MOST_PARAMETERS = 10_000_000
MOST_NAMES = 1_000_000
REAL, INTEGER, LOG = b"ril"

SpaceLike = Mapping[str, Real | Integer] | npt.ArrayLike
BoundsLike = Sequence[Sequence[float | None]] | npt.NDArray[Any]


@attrs.frozen(eq=False, slots=False)
class Space:
    given_names: list[str] | None  # None for a start vector
    kinds: bytes
    start: Array
    low: Array
    high: Array
    scale: Array  # 0 where the user gave none

    def __attrs_post_init__(self) -> None:
        if not 0 < len(self.start) <= MOST_PARAMETERS:
            raise SettingsError(f"space must have from 1 to {MOST_PARAMETERS:,} parameters")
        inside = (self.low <= self.start) & (self.start <= self.high)
        usable = (self.scale == 0) | ((self.scale >= 1e-100) & (self.scale <= 1e100))
        for good, fault in (
            (np.abs(self.start) <= 1e300, "start is not a finite number"),
            (self.low <= self.high, "low is above high in bounds; swap them"),
            (inside, "start is outside the bounds; move it or widen them"),
            (usable, "scale must be between 1e-100 and 1e100"),
        ):
            if not good.all():
                i = int(good.argmin())
                entry = f"start {self.start[i]}, bounds [{self.low[i]}, {self.high[i]}]"
                raise SettingsError(f"parameter {self.names[i]} ({entry}): {fault}")
        if not self.free.any():
            raise SettingsError("every parameter is fixed (low == high); free at least one")

    @classmethod
    def of(cls, space: SpaceLike, bounds: BoundsLike | None, scale: npt.ArrayLike | None) -> Self:
        if isinstance(space, Mapping):
            if bounds is not None or scale is not None:
                raise SettingsError(
                    "bounds and scale go with a start vector; "
                    "in a named space, give them to each Real or Integer"
                )
            return cls._named(space)
        start = checks.floats("space", space)
        if start.ndim != 1:
            raise SettingsError(
                "space must be a start vector such as [1.0, 2.0], "
                f"or a mapping of names to Real and Integer, not {checks.shown(space)}"
            )
        low, high = _ends(bounds, len(start))
        return cls(None, bytes([REAL]) * len(start), start, low, high, _scales(scale, len(start)))

    @classmethod
    def _named(cls, space: Mapping[str, Real | Integer]) -> Self:
        if len(space) > MOST_NAMES:
            raise SettingsError(f"space has over {MOST_NAMES:,} names; use a start vector")
        for name, entry in space.items():
            if not (isinstance(name, str) and name and name.isprintable()):
                raise SettingsError(f"a name in space must be printable text: {checks.shown(name)}")
            if not isinstance(entry, Real | Integer):
                raise SettingsError(
                    f"parameter {name} must be an asktell.Real or asktell.Integer, "
                    f"not {checks.shown(entry)}"
                )
        entries = space.values()
        return cls(
            [str(name) for name in space],
            bytes(INTEGER if isinstance(e, Integer) else LOG if e.log else REAL for e in entries),
            np.array([e.start for e in entries], float),
            np.array([-np.inf if e.low is None else e.low for e in entries], float),
            np.array([np.inf if e.high is None else e.high for e in entries], float),
            np.array([e.scale or 0 for e in entries], float),
        )

    @classmethod
    def restored(cls, data: dict[str, Any]) -> Self:
        names, kinds = data["names"], data["kinds"].encode()
        arrays = [data[key] for key in ("start", "low", "high", "scale")]
        require(all(array.shape == (len(kinds),) for array in arrays), "the size of the space")
        if names is None:
            require(not kinds.strip(bytes([REAL])), "a kind of parameter")
            return cls(None, kinds, *arrays)
        require(type(names) is list and len(set(names)) == len(kinds), "the list of names")
        makers: dict[int, Any] = {
            REAL: Real,
            INTEGER: Integer,
            LOG: functools.partial(Real, log=True),
        }
        rows = zip(names, kinds, *(array.tolist() for array in arrays), strict=True)
        return cls._named(
            {
                name: makers[kind](
                    start, None if low == -np.inf else low, high, scale=scale or None
                )
                for name, kind, start, low, high, scale in rows
            }
        )

    def moved_to(self, params: Mapping[str, float]) -> Self:
        """This space, starting as near to `params` as its bounds allow."""
        shared = [name in params for name in self.names]
        if not any(shared) or (self.given_names is None and len(params) != len(shared)):
            raise SettingsError(
                f"start_from has the parameters {checks.shown(list(params))}, "
                f"which do not match {checks.shown(self.names)}"
            )
        start = np.array(
            [params.get(name, own) for name, own in zip(self.names, self.start, strict=True)]
        )
        start = np.clip(np.where(self._is(INTEGER), np.rint(start), start), self.low, self.high)
        return attrs.evolve(self, start=np.where(self._is(LOG) & (start <= 0), self.start, start))

    def to_plain(self) -> dict[str, Any]:
        arrays = {"start": self.start, "low": self.low, "high": self.high, "scale": self.scale}
        return {"names": self.given_names, "kinds": self.kinds.decode(), **arrays}

    @functools.cached_property
    def names(self) -> list[str]:
        return self.given_names or [f"x{i}" for i in range(len(self.start))]

    @functools.cached_property
    def free(self) -> Mask:
        return self.low < self.high

    def _is(self, kind: int) -> Mask:
        mask: Mask = np.frombuffer(self.kinds, np.uint8) == kind
        return mask

    @functools.cached_property
    def _is_direct(self) -> bool:
        return bool(self.free.all()) and LOG not in self.kinds

    def parameters(self) -> dict[str, Real | Integer]:
        parameters: dict[str, Real | Integer] = {}
        columns = (array.tolist() for array in (self.start, self.low, self.high, self.scale))
        for name, kind, *numbers, scale in zip(self.names, self.kinds, *columns, strict=True):
            cast = int if kind == INTEGER else float
            ends: list[Any] = [None if abs(end) == np.inf else cast(end) for end in numbers]
            parameters[name] = (
                Integer(*ends, scale=scale or None)
                if kind == INTEGER
                else Real(*ends, scale=scale or None, log=kind == LOG)
            )
        return parameters

    def params(self, x: Array) -> dict[str, Any]:
        values = x.tolist()
        if INTEGER in self.kinds:
            values = [
                int(v) if k == INTEGER else v for v, k in zip(values, self.kinds, strict=True)
            ]
        return dict(zip(self.names, values, strict=True))

    @functools.cached_property
    def domain(self) -> Domain:
        """The free parameters, with logarithms taken where the user asked for them."""
        log, whole = self._is(LOG)[self.free], self._is(INTEGER)[self.free]
        start, low, high, given = (
            a[self.free] for a in (self.start, self.low, self.high, self.scale)
        )
        for array in (start, low, high):
            array[log] = np.log(np.maximum(array[log], 1e-305))
        open_log = log & (np.isinf(self.low) | np.isinf(self.high))[self.free]
        with np.errstate(over="ignore"):
            span = high - low
            nearest = np.minimum(start - low, high - start)
        size = np.where(start != 0, np.abs(start), np.where(np.isfinite(nearest), nearest, 0))
        guess = np.where(np.isfinite(span), span / 4, np.where(size > 0, size / 2, 0.5))
        guess[open_log] = 0.5
        guess[whole] = np.maximum(guess[whole], 1)
        high[log] = np.minimum(high[log], 700)  # exp must stay finite
        return Domain(
            start=start,
            low=low,
            high=high,
            scale=np.where(given > 0, given, np.clip(guess, 1e-150, 1e150)),
            given_scale=np.where(given > 0, given, 1.0),
            whole=np.flatnonzero(whole),
        )

    def to_user(self, points: Array) -> Array:
        """Points of the domain (the last axis) as read-only points of the user's space."""
        if not self._is_direct:
            points = self._expanded(points)
        points.flags.writeable = False
        return points

    def holds(self, points: Array) -> bool:
        """Whether these are finite points of this space's size."""
        return points.shape[-1:] == self.start.shape and bool(np.isfinite(points).all())

    def hessian_to_user(self, hessian: Array | None, sign: float) -> Array | None:
        """A matrix with zeros for fixed parameters; only its diagonal if that is too large."""
        if hessian is None:
            return None
        size = len(self.start)
        if (hessian.ndim == 1) == (size <= LARGEST_MATRIX):
            hessian = np.diag(hessian)
        full = np.zeros((size,) * hessian.ndim)
        full[np.ix_(*[self.free] * hessian.ndim)] = sign * hessian
        return full

    def _expanded(self, points: Array) -> Array:
        domain, free = self.domain, self.free
        log = self._is(LOG)[free]
        values = np.where(log, np.exp(np.clip(points, -745, 709)), points)
        low, high = self.low[free], self.high[free]
        # exp(log(v)) can miss v by a rounding error, which must not cross a bound.
        inside = (points >= domain.low) & (points <= domain.high)
        values = np.where(inside, np.clip(values, low, high), values)
        for ours, theirs in (
            (domain.low, low),
            (domain.high, high),
            (domain.start, self.start[free]),
        ):
            values = np.where((points == ours) & np.isfinite(theirs), theirs, values)
        full = np.tile(self.start, (*points.shape[:-1], 1))
        full[..., free] = values
        return full


def _ends(bounds: Any, size: int) -> tuple[Array, Array]:
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    pairs = checks.floats("bounds", bounds)
    if pairs.shape != (size, 2):
        raise SettingsError(f"bounds must be one (low, high) pair for each of the {size} entries")
    unset = np.isnan(pairs)
    if unset.any() and any(end is not None for end in np.array(bounds, object)[unset]):
        raise SettingsError("bounds hold NaN; use None for an open end")
    low, high = np.where(unset, [-np.inf, np.inf], pairs).T
    return low.copy(), high.copy()


def _scales(scale: npt.ArrayLike | None, size: int) -> Array:
    if scale is None:
        return np.zeros(size)
    scales = checks.floats("scale", scale)
    if scales.shape not in ((), (size,)) or not (scales > 0).all():
        raise SettingsError(
            f"scale must be a number above 0, or one for each of the {size} entries"
        )
    return np.full(size, scales)
