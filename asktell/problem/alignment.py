"""A run's labelled outputs, put into the rows and columns of what was observed."""

import functools
import logging
from collections.abc import Sequence

import numpy as np

from asktell import checks
from asktell.checks import Array, Mask
from asktell.errors import TrialError
from asktell.labels import pairing
from asktell.labels.scales import Options
from asktell.problem.match import Match
from asktell.problem.outputs import UNNAMED, Labelled, by_columns
from asktell.problem.series import Series
from asktell.problem.target import Target

_REMEDIES = {
    None: "Give both the same labels, or use .to_numpy() to pair rows by position",
    "interpolate": "Set interpolate=True to read between them",
    "day_first": "Make them times with pandas.to_datetime, and say dayfirst",
    "year": "Give both sides their years",
}

_log = logging.getLogger("asktell")


class Alignment:
    def __init__(self, match: Match) -> None:
        self._match, self._has_warned = match, False

    def aligned(self, result: Labelled) -> tuple[dict[str, Array], dict[str, Series]]:
        """The outputs, and each one that has labels whole."""
        match, arrays, whole = self._match, dict(result.arrays), dict(result.paired)
        self._require_like_labels(result)
        for name, values in result.arrays.items():
            key = UNNAMED if name not in self._shapes and len(arrays) == 1 else name
            if name in result.columns and key in match.columns:
                arrays[name] = values = by_columns(
                    name, values, result.columns[name], match.columns[key]
                )
            labels = (
                result.labelled_by(match.on or (), name)
                if key in self._shapes
                else result.labels.get(name)
            )
            if labels is None and match.on and key in match.labels and name not in whole:
                raise TrialError(
                    f"the run has no column {checks.listed(list(match.on))} beside {name}, which "
                    "on names"
                )
            if labels is not None:
                found = self._paired(name, labels, match.labels.get(key, labels), key)
                arrays[name], whole[name] = (
                    found.applied(values),
                    Series(labels, values, found.rows),
                )
        return arrays, whole

    def _paired(
        self, name: str, labels: Sequence[str], wanted: Sequence[str], key: str
    ) -> pairing.Pairing:
        needed = self._fitted_rows.get(key, np.ones(len(wanted), bool))
        try:
            options = Options(self._match.interpolate, on=self._match.on or ())
            found = pairing.pair(labels, wanted, needed, options)
        except pairing.UnpairedError as error:
            reading = f"the reading of {name} at {wanted[error.row].removesuffix('.0')}"
            raise TrialError(f"{reading} {error}. {_REMEDIES[error.key]}") from None
        if "zone" in found.doubts:
            raise TrialError(
                f"only one side's times of {name} have a zone; give the other its own with "
                "tz_localize"
            )
        if "daily" in found.doubts and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "the readings of %s are daily, and each is paired with its day's midnight. If they "
                'are means or sums, return resample("D") of the output',
                name,
            )
        return found

    def _require_like_labels(self, result: Labelled) -> None:
        """Rows that pair by their place must not be of different times."""
        for frame, guides in self._match.guides.items() if self._match.on is None else ():
            own = result.guides.get(frame, {})
            for column in guides.keys() & own.keys():
                if (row := pairing.disagreement(own[column], guides[column])) is not None:
                    raise TrialError(
                        f"in row {row}, {column} is {guides[column][row]} in the data and "
                        f"{own[column][row]} in the run. To pair rows by it, set on={column!r} in "
                        "the Match; to pair them as they stand, set on=[]"
                    )

    @functools.cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: np.shape(values) for name, values in self._match.observed.items()}

    @functools.cached_property
    def _fitted_rows(self) -> dict[str, Mask]:
        """Of each observed output that has labels. The other rows need no partner."""
        try:
            targets = self._match.targets(self._shapes)
        except TrialError:  # sigma names an output that the data leave unnamed
            return {}
        labelled = {name: Target(*targets[name]).fitted for name in self._match.labels}
        return {name: own.reshape(len(own), -1).sum(axis=1) > 0 for name, own in labelled.items()}
