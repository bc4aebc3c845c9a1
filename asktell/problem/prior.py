"""What is known of a field before the data: a correlated normal prior."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from asktell import checks
from asktell.checks import Array
from asktell.errors import SettingsError
from asktell.methods.numerics import correlation
from asktell.methods.numerics.blas import one_thread
from asktell.methods.numerics.correlation import KERNELS, Root
from asktell.methods.prior import Group, NormalPrior
from asktell.problem import frames
from asktell.problem.space import LOG, REAL, Space

MOST_EXACT = 2000  # places; more are approximated, so that no whole matrix is formed
MOST_IN_A_MATRIX = 10_000  # names; the time to factor it grows with their cube
_ROUNDED = 1e-6  # of a correlation, as by a file with few digits

_SAME = attrs.cmp_using(eq=np.array_equal)


@attrs.frozen(init=False, repr=False, unsafe_hash=False)
class Prior:
    """A normal prior on the parameters `names`, around each one's start or `preferred` value.

    It is in natural logarithms for a parameter with `log`. Give either the `covariance` matrix; or
    each name's `places`, a correlation `length` and the standard deviation `sd`. At a distance of
    h lengths, the correlation is exp(-h), exp(-h²) or 1 - 1.5 h + 0.5 h³, for the `kind`
    "exponential", "gaussian" or "spherical". `length` may have an entry for each axis, and `sd`
    one for each name.
    """

    names: tuple[str, ...]
    covariance: Array | None = attrs.field(eq=_SAME)
    places: Array | None = attrs.field(eq=_SAME)
    length: Array | None = attrs.field(eq=_SAME)
    sd: Array = attrs.field(eq=_SAME)
    kind: str

    def __init__(
        self,
        names: Iterable[str],
        *,
        covariance: Any = None,
        places: Any = None,
        length: Any = None,
        sd: Any = None,
        kind: str = "exponential",
    ) -> None:
        names, kind = _names(names), checks.choice("kind", kind, tuple(KERNELS))
        given = [own is not None for own in (places, length, sd)]
        if any(given) if covariance is not None else not all(given):
            raise SettingsError("a Prior needs either covariance, or all of places, length and sd")
        if covariance is not None:
            matrix = _covariance(covariance, names)
            self.__attrs_init__(names, matrix, None, None, np.sqrt(np.diag(matrix)), kind)
            return
        table = checks.floats("places", _by_names(places, names))
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or len(table) != len(names) or not table.size:
            raise SettingsError(
                f"places must have a row for each of the {len(names):,} names and a column for "
                f"each axis, not the shape {table.shape}"
            )
        for row in np.flatnonzero(~(np.abs(table) < 1e100).all(axis=1)):
            raise SettingsError(f"places must be finite numbers, and that of {names[row]} is not")
        if kind == "spherical" and table.shape[1] > 3:
            raise SettingsError("the kind spherical is positive only for places of up to 3 axes")
        lengths = _positive("length", length, table.shape[1], "axes of places")
        deviations = _positive("sd", _by_names(sd, names), len(names), "names")
        self.__attrs_init__(names, None, table, lengths, deviations, kind)

    def root(self, rows: Sequence[int]) -> Root:
        """Of the correlations among these of its names."""
        from scipy.spatial.distance import cdist

        if self.covariance is not None:
            sizes = np.outer(self.sd[rows], self.sd[rows])
            return correlation.SymmetricRoot(self.covariance[np.ix_(rows, rows)] / sizes)
        assert self.places is not None
        places = (self.places[rows] - self.places[0]) / self.length
        if len(rows) > MOST_EXACT:
            return correlation.VecchiaRoot(places, KERNELS[self.kind])
        return correlation.SymmetricRoot(KERNELS[self.kind](cdist(places, places)))

    def to_plain(self) -> dict[str, Any]:
        plain = attrs.asdict(self, recurse=False)
        return plain | {"names": list(self.names), "sd": None if self.places is None else self.sd}

    @classmethod
    def restored(cls, data: dict[str, Any]) -> Self:
        return cls(**data)

    def __repr__(self) -> str:
        how = "a covariance" if self.places is None else f"kind={self.kind!r}"
        return f"Prior({checks.shown(list(self.names))}, {how})"


def _names(given: Any) -> tuple[str, ...]:
    names = () if isinstance(given, str | set) or not isinstance(given, Iterable) else tuple(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise SettingsError(f"a Prior's names must list parameters, not be {checks.shown(given)}")
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise SettingsError(f"a Prior names {name} twice")
        seen.add(name)
    return tuple(map(str, names))


def _by_names(given: Any, names: tuple[str, ...]) -> Any:
    """A mapping, or a pandas object that is labelled by the names, in their order."""
    labels = given.index if hasattr(given, "iloc") else given if isinstance(given, dict) else ()
    if not any(name in labels for name in names[:1000]):
        return given
    for name in (name for name in names if name not in labels):
        raise SettingsError(f"the Prior has no entry for {name}")
    return [given[name] for name in names] if isinstance(given, dict) else given.loc[list(names)]


def _positive(what: str, given: Any, count: int, of: str) -> Array:
    values = checks.floats(what, given)
    if values.shape not in ((), (1,), (count,)) or not ((values > 1e-100) & (values < 1e100)).all():
        raise SettingsError(
            f"{what} must be a number above 0, or one for each of the {count:,} {of}, not "
            f"{checks.shown(given)}"
        )
    return np.full(count, values)


def _covariance(given: Any, names: tuple[str, ...]) -> Array:
    given = _by_names(_by_names(given, names).T, names).T if frames.is_frame(given) else given
    matrix, size = checks.floats("covariance", given), len(names)
    if matrix.shape != (size, size) or size > MOST_IN_A_MATRIX:
        raise SettingsError(
            f"covariance must have a row and a column for each of the {size:,} names, up to "
            f"{MOST_IN_A_MATRIX:,}, not the shape {matrix.shape}. For more, give places"
        )
    if not (np.abs(matrix) < 1e200).all():
        raise SettingsError("covariance must hold finite numbers")
    for i in np.flatnonzero(np.diag(matrix) < 1e-200):
        raise SettingsError(
            f"covariance is not positive: {names[i]} has the variance {matrix[i, i]:g}"
        )
    own = matrix / np.sqrt(np.diag(matrix)) / np.sqrt(np.diag(matrix))[:, None]
    for i, j in np.argwhere(np.abs(own - own.T) > _ROUNDED)[:1]:
        raise SettingsError(
            f"covariance is not symmetric: for {names[i]} and {names[j]} it has {matrix[i, j]:g} "
            f"and {matrix[j, i]:g}"
        )
    for i, j in np.argwhere(np.triu(np.abs(own), 1) > 1 - 1e-14)[:1]:
        raise SettingsError(
            f"covariance is not positive definite: {names[i]} and {names[j]} have the correlation "
            f"{own[i, j]:g}"
        )
    try:
        np.linalg.cholesky(own + _ROUNDED * size**0.5 * np.eye(size))
    except np.linalg.LinAlgError:
        raise SettingsError(
            "covariance is not positive definite: some combination of the parameters would have a "
            "variance below 0"
        ) from None
    return np.asarray((matrix + matrix.T) / 2)


def deviations_of(space: Space, priors: Sequence[Prior]) -> Array:
    """By parameter, from its own prior or from one of these, and else 0."""
    deviations = np.resize(space.priors, len(space.start))
    is_real = space.of_kind(REAL, LOG)
    is_real[list(space.steps)] = False
    for prior in priors:
        for name, deviation in zip(prior.names, prior.sd.tolist(), strict=True):
            if (i := space.places.get(name)) is None:
                hint = checks.suggestion(name, space.names[:1000])
                raise SettingsError(f"a Prior names {name!r}, which is no parameter.{hint}")
            if deviations[i]:
                raise SettingsError(f"parameter {name} has two priors; leave one out")
            if not (is_real[i] or space.plan_names):
                raise SettingsError(f"a Prior names {name}, which must be a Real without a step")
            deviations[i] = deviation
    return deviations


class SpacePrior:
    """All the priors of a space together. Fixed parameters have no part in a `Prior`."""

    def __init__(self, space: Space, priors: Sequence[Prior]) -> None:
        self.deviations, self._log = deviations_of(space, priors), space.of_kind(LOG)
        self.groups: list[Group] = []
        for prior in priors:
            columns = np.array([space.places[name] for name in prior.names])
            self.deviations[columns[~space.free[columns]]] = 0
            if len(rows := np.flatnonzero(space.free[columns])):
                with one_thread():
                    self.groups.append(Group(columns[rows], prior.root(rows.tolist())))
        centre, ones = self._logged(space.centres), np.ones(len(space.start))
        self._whole = NormalPrior(centre, self.deviations, ones, self.groups)

    def _logged(self, x: Array) -> Array:
        return np.log(x, out=x.copy(), where=self._log)

    def misfit(self, x: Array) -> float:
        """The squared distance from the centre, in standard deviations."""
        with one_thread():
            return float(self._whole.value(self._logged(x)))
