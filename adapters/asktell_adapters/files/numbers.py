"""Numbers as C, Fortran and spreadsheets write them."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from asktell import SettingsError
from asktell.problem import missing_codes
from asktell_adapters.files.text import FileError, quoted

Numbers = npt.NDArray[np.float64]

_GAPS = {"", "-", "--", "na", "n/a", "#n/a", "#na", "<na>", "none", "null", "missing"}
_ORDINARY = re.compile(r"[0-9eE+. -]*")
_PLAIN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?", re.ASCII)
_EXPONENT_WITHOUT_LETTER = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan(\(\w*\))?|inf(inity)?|1\.#(inf|ind|qnan|snan)\d*)")
_SPACED = re.compile(r"[+-]?\d{1,3}(['\u2019\u00a0\u202f\u2009]\d{3})+([.,]\d+)?")
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+\.\d+")
_POINT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+,\d+")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_LONGEST = 1200  # every digit of the smallest float


class Marks(NamedTuple):
    """What a user says stands for a missing value. A number does so however it is written."""

    words: tuple[str, ...] = ()
    codes: tuple[float, ...] = ()

    @classmethod
    def of(cls, given: Any, what: str) -> "Marks":
        marks = given if isinstance(given, list | tuple) else [] if given is None else [given]
        if not all(
            isinstance(m, str) or (isinstance(m, int | float) and abs(m) < 1e308) for m in marks
        ):
            raise SettingsError(f'missing in {what} must be what marks a gap, such as -9999 or "M"')
        words = tuple(mark for mark in marks if isinstance(mark, str))
        codes = [read_number(m, "," if "," in m else ".") for m in words if is_number(m)]
        return cls(words, (*codes, *(mark for mark in marks if mark not in words)))

    def blanked(self, values: Numbers) -> Numbers:
        return np.where(np.isin(values, self.codes), np.nan, values)


def read_number(text: str, decimal: str | None = ".") -> float:
    """`decimal` is the decimal mark, or None to accept either one wherever that leaves no doubt."""
    word = text.strip().lower().replace("\u2212", "-")
    if word and not word.strip("*"):
        raise FileError(f"{quoted(text)} is Fortran's mark of a number too wide for its field")
    if len(word) <= _LONGEST:
        if _NOT_FINITE.fullmatch(word):
            return float("nan")
        word = _with_point(word, decimal)
        if match := _PLAIN.fullmatch(word) or _EXPONENT_WITHOUT_LETTER.fullmatch(word):
            return float(f"{match[1]}e{match[2] or 0}")
    raise FileError(f"{quoted(text.strip())} is not a number")


def is_number(text: str) -> bool:
    with contextlib.suppress(FileError):
        read_number(text, "," if "," in text else ".")
        return True
    return False


def is_gap(text: str) -> bool:
    return text.strip().lower() in _GAPS


def read_numbers(
    texts: Sequence[str], decimal: str | None, place_of: Callable[[int], str]
) -> Numbers:
    """A series, with NaN for its gaps. `place_of` says where an entry stands, for a message."""
    if decimal != "," and _ORDINARY.fullmatch("".join(texts)):
        with contextlib.suppress(ValueError):
            return np.array(texts, dtype=np.float64)  # twenty times as fast
    numbers = np.empty(len(texts))
    for i, text in enumerate(texts):
        try:
            numbers[i] = math.nan if is_gap(text) else read_number(text, decimal)
        except FileError as error:
            raise FileError(f"{place_of(i)}: {error}") from error
    return numbers


def is_missing_code(values: Numbers) -> npt.NDArray[np.bool_]:
    """The usual marks of a gap, where they stand apart from the other values."""
    is_code = np.isin(values, missing_codes.NINES) | np.isin(np.abs(values), missing_codes.HUGE)
    rest = values[~is_code & np.isfinite(values)]
    is_among = (values > rest.min(initial=np.inf)) & (values < rest.max(initial=-np.inf))
    return np.asarray(is_code & ~is_among)


def shows_decimal_comma(text: str) -> bool:
    """Whether this is a number whose comma cannot be one that groups thousands."""
    return (
        "," in text
        and bool(re.fullmatch(r"[+-]?[\d.]*\d,\d+([eE][+-]?\d+)?", text))
        and not _MAY_BE_THOUSANDS.fullmatch(text)
    )


def without_grouping(texts: list[str]) -> list[str]:
    """Where one of a column's numbers shows how thousands are grouped, 12,000 is in no doubt."""
    for mark, sure, shape in (
        (",", _COMMA_GROUPS, r"[+-]?[1-9]\d{0,2}(,\d{3})+"),
        (".", _POINT_GROUPS, r"[+-]?[1-9]\d{0,2}(\.\d{3})+"),
    ):
        marked = (text for text in texts if "," in text or text.count(".") > 1)
        if any(sure.fullmatch(t) or (t.count(mark) > 1 and re.fullmatch(shape, t)) for t in marked):
            return [t.replace(mark, "") if re.fullmatch(shape, t) else t for t in texts]
    return texts


def last_digit(text: str, decimal: str | None) -> float:
    """The unit of the last digit that a number was written with."""
    word = _with_point(text.strip().lower().replace("\u2212", "-"), decimal)
    match = _PLAIN.fullmatch(word)
    if not match:
        return 0.0
    return float(f"1e{match[2] or 0}") * 10.0 ** -len(match[1].partition(".")[2])


def _with_point(word: str, decimal: str | None) -> str:
    if _SPACED.fullmatch(word):
        word = re.sub(r"[^\d.,+-]", "", word)
    if _COMMA_GROUPS.fullmatch(word):
        return word.replace(",", "")
    if _POINT_GROUPS.fullmatch(word):
        return word.replace(".", "").replace(",", ".")
    if _MAY_BE_THOUSANDS.fullmatch(word) and word[-4] != (decimal or "."):
        raise FileError(
            f"{quoted(word)} could be thousands or a decimal fraction; "
            "write it without grouping, with the same decimal mark throughout"
        )
    if decimal == "." and "," in word and _PLAIN.fullmatch(word.replace(",", ".")):
        raise FileError(
            f"{quoted(word)} could be two numbers or one with a decimal comma; "
            'print a decimal point, or set decimal = ","'
        )
    return word if decimal == "." else word.replace(",", ".")
