"""Expressions and comparisons, from text. Nothing is ever evaluated as code."""

import contextlib
import math
import re
from collections.abc import Container, Iterator
from typing import NamedTuple, NoReturn

from asktell.errors import SettingsError
from asktell.problem.formula import CHANCE, STRICT_CHANCE, Formula, Name, Term, called

_LONGEST_TEXT = 200_000
_LONGEST_NAME = 200
_DEEPEST = 40
_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_WORDS = re.compile(r"[^\W\d][\w.]*(?: +[\w.]+)*")
_QUOTED = re.compile(r"""(["'`])(.+?)\1""")
_INDEX = re.compile(r"\[\s*(-?\d{1,9})\s*\]", re.ASCII)
_SIGN = re.compile(r"<=|>=|==|=<|=>|!=|\*\*|\S")
_SPELLINGS = {"\u2264": "<=", "\u2265": ">=", "\u2212": "-", "\u00d7": "*", "\u00b7": "*"}
_ARGUMENTS = {"sqrt": 1, "exp": 1, "log": 1, "abs": 1, "min": 2, "max": 2}  # 2 means or more
_REMEDIES = {
    "<": "a strict < cannot be kept; write <=",
    ">": "a strict > cannot be kept; write >=",
    "=": "write == for an equality",
    "=<": "write <=",
    "=>": "write >=",
    "!=": "!= cannot be kept; use <=, >= or ==",
    "^": "write a power as **",
    "(": f"the functions are {', '.join(_ARGUMENTS)} and chance; or if this is a name, quote it",
    ",": "write numbers with a decimal point, and each constraint as a text of its own",
    "%": "write a share as a number, such as 0.8",
}


class Parsed(NamedTuple):
    """`places` says where each name stands in the text."""

    formula: Formula
    places: dict[Name, int]


class _Token(NamedTuple):
    place: int
    value: float | Name | str  # a number, a name, or a sign; "" ends the text


def pointing(what: str, text: str, place: int, fault: str) -> str:
    """A message that shows the text, with a mark under the place."""
    begin = max(0, place - 50)
    shown = "".join(c if c.isprintable() else " " for c in text[begin : place + 50])
    return f"{what}: {fault}\n    {shown}\n    {' ' * (place - begin)}^"


def expression(what: str, text: str, known: Container[str]) -> Parsed:
    parser = _Parser(what, text, known)
    total = parser.sum()
    parser.end("an objective is an expression; put comparisons in constraints")
    return parser.parsed(total)


def comparison(what: str, text: str, known: Container[str]) -> tuple[Parsed, bool]:
    """The amount by which it is broken, and whether it is an equality."""
    parser = _Parser(what, text, known)
    excess, sign = parser.comparison(("<=", ">=", "=="))
    parser.end("write each comparison as a constraint of its own")
    return parser.parsed(excess), sign == "=="


_Sum = dict[Term | None, float]  # None holds the constant


def _added(total: _Sum, more: _Sum, factor: float) -> _Sum:
    for name, number in more.items():
        total[name] = total.get(name, 0.0) + factor * number
    return total


def _is_constant(total: _Sum) -> bool:
    return total.keys() <= {None}


class _Parser:
    """`known` names are taken whole, whatever signs they hold."""

    def __init__(self, what: str, text: str, known: Container[str]) -> None:
        self._what, self._text, self._known = what, text, known
        self._end, self._depth = 0, 0
        self._places: dict[Name, int] = {}
        if len(text) > _LONGEST_TEXT:
            self._refuse(_LONGEST_TEXT, f"it is over {_LONGEST_TEXT:,} characters long")
        self.next = self._token()

    def _refuse(self, place: int, fault: str) -> NoReturn:
        raise SettingsError(pointing(self._what, self._text, place, fault))

    def refuse_next(self, otherwise: str) -> NoReturn:
        place, value = self.next
        if not isinstance(value, str):
            self._refuse(place, "a sign is missing here, as in 2 * a + b")
        if value and value not in ("<=", ">=", "==", *"+-*/)"):
            otherwise = f"{value!r} has no meaning here. If it is part of a name, quote the name"
        self._refuse(place, _REMEDIES.get(value, otherwise))

    def advance(self) -> _Token:
        token, self.next = self.next, self._token()
        return token

    def _token(self) -> _Token:
        text = self._text
        sign = _SIGN.search(text, self._end)
        if sign is None:
            return _Token(len(text), "")
        place = sign.start()
        plain = _NUMBER.match(text, place) or _WORDS.match(text, place)
        known_end = self._longest_known(place, plain.end() if plain else sign.end())
        if known_end is not None:
            name, self._end = text[place:known_end], known_end
        elif quoted := _QUOTED.match(text, place):
            name, self._end = quoted[2], quoted.end()
        elif plain is None:
            self._end = sign.end()
            return _Token(place, _SPELLINGS.get(sign[0], sign[0]))
        elif plain.re is _NUMBER:
            self._end = plain.end()
            return _Token(place, float(plain[0]))
        else:
            name, self._end = plain[0], plain.end()
            words = name.split()
            if name not in self._known and len(words) > 1 and all(w in self._known for w in words):
                self._refuse(place + len(words[0]), "a sign is missing here, as in 2 * a + b")
        index = _INDEX.match(text, self._end)
        self._end = index.end() if index else self._end
        return _Token(place, Name(name, int(index[1]) if index else None))

    def _longest_known(self, place: int, beyond: int) -> int | None:
        text = self._text
        for end in range(min(len(text), place + _LONGEST_NAME), beyond, -1):
            if text[place:end] in self._known and not re.match(r"[\w.]", text[end : end + 1]):
                return end
        return None

    def sum(self) -> _Sum:
        total = self._product()
        while self.next.value in ("+", "-"):
            sign = 1 if self.advance().value == "+" else -1
            _added(total, self._product(), sign)
        return total

    def comparison(self, signs: tuple[str, ...]) -> tuple[_Sum, str]:
        left, sign = self.sum(), self.next.value
        if not (isinstance(sign, str) and sign in signs):
            self.refuse_next(
                f"compare it with something, by {', '.join(signs[:-1])} or {signs[-1]}"
            )
        self.advance()
        return _added({}, _added(left, self.sum(), -1), -1 if ">" in sign else 1), sign

    def _product(self) -> _Sum:
        total = self._signed()
        while self.next.value in ("*", "/"):
            place, sign = self.advance()
            other = self._signed()
            if sign == "*" and _is_constant(total):
                total, other = other, total
            if not _is_constant(other):
                total = self._call(place, str(sign), [total, other])
            elif sign == "/" and not other[None]:
                self._refuse(place, "this divides by 0")
            else:
                total = _added({}, total, other[None] if sign == "*" else 1 / other[None])
        return total

    def _signed(self) -> _Sum:
        """As in Python, -a ** b is -(a ** b), and powers group to the right."""
        factor = 1.0
        while self.next.value in ("+", "-"):
            factor *= 1 if self.advance().value == "+" else -1
        total = self._atom()
        if self.next.value == "**":
            with self._nested(place := self.advance().place):
                total = self._call(place, "**", [total, self._signed()])
        return _added({}, total, factor)

    def _atom(self) -> _Sum:
        place, value = self.next
        if isinstance(value, str) and value != "(":
            self.refuse_next("a name or a number is missing here")
        self.advance()
        if isinstance(value, float):
            return {None: value}
        if not isinstance(value, Name):
            with self._nested(place):
                return self._closed(self.sum())
        if self.next.value != "(" or value.text not in (*_ARGUMENTS, CHANCE):
            self._places.setdefault(value, place)
            return {value: 1.0}
        with self._nested(self.advance().place):
            return self._closed(self._function(place, value.text))

    def _function(self, place: int, name: str) -> _Sum:
        if name == CHANCE:
            excess, sign = self.comparison(("<", ">", "<=", ">="))
            if self._formula(excess).chances:
                self._refuse(place, "a chance cannot be within another")
            return self._call(place, CHANCE if "=" in sign else STRICT_CHANCE, [excess])
        arguments = [self.sum()]
        while self.next.value == ",":
            self.advance()
            arguments.append(self.sum())
        if min(len(arguments), 2) != _ARGUMENTS[name]:
            count = "one argument" if _ARGUMENTS[name] == 1 else "two arguments or more"
            self._refuse(place, f"{name} takes {count}")
        return self._call(place, name, arguments)

    def _call(self, place: int, function: str, arguments: list[_Sum]) -> _Sum:
        found = called(function, *map(self._formula, arguments))
        if found.depth > _DEEPEST:
            self._refuse(place, f"products and functions are nested over {_DEEPEST} deep")
        if math.isnan(found.constant):
            self._refuse(place, "this is undefined, or is too large")
        return dict(found.terms) or {None: found.constant}

    @contextlib.contextmanager
    def _nested(self, place: int) -> Iterator[None]:
        self._depth += 1
        if self._depth > _DEEPEST:
            self._refuse(place, f"brackets are nested over {_DEEPEST} deep")
        yield
        self._depth -= 1

    def _closed(self, inner: _Sum) -> _Sum:
        if self.next.value != ")":
            self.refuse_next("a closing bracket is missing here")
        self.advance()
        return inner

    def end(self, for_comparison: str) -> None:
        if self.next.value != "":
            self.refuse_next(
                "this bracket was never opened" if self.next.value == ")" else for_comparison
            )

    def _formula(self, total: _Sum) -> Formula:
        if not all(math.isfinite(number) and abs(number) <= 1e100 for number in total.values()):
            self._refuse(0, "a number in it is beyond 1e100")
        terms = ((term, number) for term, number in total.items() if term is not None and number)
        return Formula(tuple(terms), total.get(None, 0.0))

    def parsed(self, total: _Sum) -> Parsed:
        if not (formula := self._formula(total)).terms:
            self._refuse(0, "it depends on no parameter or output")
        return Parsed(formula, self._places)
