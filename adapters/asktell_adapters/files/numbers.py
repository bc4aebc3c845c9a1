"""Numbers as C, Fortran and spreadsheets write them."""

import re

from asktell_adapters.files.text import FileError, quoted

_PLAIN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?", re.ASCII)
_EXPONENT_WITHOUT_LETTER = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan(\(\w*\))?|inf(inity)?|1\.#(inf|ind|qnan|snan)\d*)")
_SPACED = re.compile(r"[+-]?\d{1,3}(['\u2019\u00a0\u202f\u2009]\d{3})+([.,]\d+)?")
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+\.\d+")
_POINT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+,\d+")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_LONGEST = 1200  # every digit of the smallest float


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
            'print a decimal point, or set decimal = "," under result'
        )
    return word if decimal == "." else word.replace(",", ".")
