"""A limit whose level is swept, such as "service >= 0.7 to 0.95"."""

import math
import re
from typing import NamedTuple, Self

from asktell import checks
from asktell.errors import SettingsError

_NUMBER = r"[-+\u2212]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORM = re.compile(rf"(.*\S)\s*(<=|>=|\u2264|\u2265)\s*({_NUMBER})\s+to\s+({_NUMBER})", re.ASCII)
_LONGEST = 2000


class TradeOff(NamedTuple):
    quantity: str
    sign: str  # <= or >=
    first: float
    second: float
    constraint: str  # the limit at the first level

    @classmethod
    def of(cls, text: object) -> Self:
        is_text = isinstance(text, str) and len(text) <= _LONGEST
        if not (found := is_text and _FORM.fullmatch(str(text).strip())):
            raise SettingsError(
                'trade_off must be a limit with two levels, such as "service >= 0.7 to 0.95", not '
                f"{checks.shown(text)}"
            )
        quantity, sign = found[1], ">=" if found[2] in (">=", "\u2265") else "<="
        first, second = (float(found[i].replace("\u2212", "-")) for i in (3, 4))
        if first == second or not math.isfinite(first - second):
            raise SettingsError(f"trade_off has an empty range in {text!r}; give two levels")
        return cls(quantity, sign, first, second, f"{quantity} {sign} {found[3]}")

    @property
    def sweep(self) -> float:
        """By how much the second level is the stricter."""
        return (self.second - self.first) * self._side

    @property
    def _side(self) -> int:
        return 1 if self.sign == ">=" else -1

    def level(self, tightening: float) -> float:
        return self.first + self._side * tightening
