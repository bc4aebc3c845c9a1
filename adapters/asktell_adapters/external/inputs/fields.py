"""A place for a value in a command or an input deck, and how the value is written there."""

import functools
import math
import re
from decimal import Decimal

import attrs

from asktell import SettingsError

Value = float | int | str | bool

FORMAT = re.compile(
    r"(?:[^\n]?[<>=^])?[-+ ]?z?#?0?(?P<width>\d{0,3})[,_]?(?:\.(?P<digits>\d{1,2}))?"
    r"(?P<kind>[deEfgGs])",
    re.ASCII,
)


def plain(value: Value) -> str:
    """Every digit of a number, and booleans as TOML and JSON write them."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def _in_full(value: float) -> str:
    return format(Decimal(repr(value)), "f") if "e" in repr(value) else repr(value)


@attrs.frozen
class Field:
    """`{name}`, or `{name:8.4f}`."""

    name: str
    text: str  # as the user wrote it
    offset: int
    format: str = ""
    exponents: bool = True  # whether a number may have one, if no format is given

    def written(self, value: Value, among_flags: bool) -> str:
        if self.format:
            return self._formatted(value)
        # Many parsers of arguments take -0.00003 for a number, but -3e-05 for a flag.
        if isinstance(value, float) and (not self.exponents or (among_flags and value < 0)):
            return _in_full(value)
        return plain(value)

    def _formatted(self, value: Value) -> str:
        width, _, kind = self._parts()
        if kind == "s" and not isinstance(value, str | bool):
            raise SettingsError("is for text, and could cut a number short; end it in d, e, f or g")
        if kind != "s" and isinstance(value, str):
            raise SettingsError(f"is for numbers, and cannot write {value!r}; end it in s")
        if kind == "d" and isinstance(value, float):
            if not value.is_integer():
                raise SettingsError(
                    f"is for whole numbers, and cannot write {value}; make {self.name} an "
                    "integer, or end the format in f"
                )
            value = int(value)
        try:
            text = format(plain(value) if kind == "s" else value, self.format)
        except ValueError as error:
            raise SettingsError(f"is not a valid format: {error}") from None
        if width and len(text) > width:
            raise _overflow(self.name, text, width)
        return text

    def _parts(self) -> tuple[int, int, str]:
        parts = FORMAT.fullmatch(self.format)
        assert parts is not None
        return int(parts["width"] or 0), int(parts["digits"] or 6), parts["kind"]

    def resolution(self, typical: float) -> tuple[float, float]:
        """The least absolute and relative change that shows, for values of about this size."""
        if not self.format:
            return 0.0, 0.0
        _, digits, kind = self._parts()
        if kind in "ds":
            return float(kind == "d"), 0.0
        if kind == "f":
            return float(f"1e-{digits}"), 0.0
        return 0.0, float(f"1e-{digits if kind in 'eE' else max(digits - 1, 0)}")


@attrs.frozen
class PestField(Field):
    """`~ name  ~`, which keeps its width, markers included.

    A parameter has one value in all its fields, so that is written for the `narrowest` of them.
    """

    narrowest: int = 0

    @property
    def width(self) -> int:
        return len(self.text.encode("utf-8", "surrogateescape"))

    def written(self, value: Value, among_flags: bool) -> str:
        width = self.width
        text = (
            _most_digits(value, self.narrowest or width, self.exponents)
            if isinstance(value, float)
            else plain(value)
        )
        if len(text) > width:
            raise _overflow(self.name, text, width)
        return text.ljust(width) if isinstance(value, str) else text.rjust(width)

    def resolution(self, typical: float) -> tuple[float, float]:
        power = math.floor(math.log10(abs(typical))) if typical else 0
        endless = math.copysign(float(f"1.2345678912345678e{power}"), typical)
        mantissa = _most_digits(endless, self.narrowest or self.width, self.exponents).partition(
            "e"
        )[0]
        digits = len(re.sub(r"\D", "", mantissa).lstrip("0"))
        return 0.0, float(f"1e{1 - digits}") if digits < 16 else 0.0


@functools.lru_cache(maxsize=1024)  # many parameters have the same bounds
def _most_digits(value: float, width: int, exponents: bool = True) -> str:
    """Always with a point, for want of which Fortran would put in one of its own."""
    whole = repr(value) if exponents else _in_full(value)
    if not math.isfinite(value) or ("." in whole and len(whole) <= width):
        return whole
    scientific = (f"{value:#.{places}e}".partition("e") for places in range(min(width, 17))[::-1])
    fixed = (f"{value:#.{places}f}" for places in range(min(width, 40))[::-1])
    kinds = (
        (f"{mantissa}e{int(power)}" for mantissa, _, power in scientific if exponents),
        (form if len(form) <= width else re.sub(r"^(-?)0\.(?=\d)", r"\1.", form) for form in fixed),
    )
    longest = [next((form for form in forms if len(form) <= width), "") for forms in kinds]
    # A value that comes out as zero has overflowed too, in its exponent.
    fitting = [form for form in longest if form and (float(form) or not value)]
    exact = Decimal(repr(value))
    return min(
        fitting,
        key=lambda form: abs(Decimal(form) - exact),
        default=f"{value:#}" if exponents else whole,
    )


def _overflow(name: str, text: str, width: int) -> SettingsError:
    remedy = "set max_seed" if name == "seed" else f"narrow the bounds of {name}"
    return SettingsError(
        f"has {width} columns, and {text.strip()[:40]} needs {len(text)}; "
        f"widen the field, write fewer decimals, or {remedy}"
    )
