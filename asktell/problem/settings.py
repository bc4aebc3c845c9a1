"""What is fixed for the whole of a run, checked once."""

from collections.abc import Collection
from typing import Any, Self

import attrs
import numpy as np

from asktell import checks
from asktell.errors import SettingsError
from asktell.methods.method import Method
from asktell.problem.space import Space

MOST_PARALLEL = 10_000


@attrs.frozen(eq=False)
class Settings:
    space: Space
    first_budget: int
    method: Method
    seed: int
    maximize: bool
    parallel: int
    common_seeds: bool
    confirm: int | None

    @classmethod
    def checked(cls, space: Space, **given: Any) -> Self:
        method, seed, confirm = given["method"], given["seed"], given["confirm"]
        if seed is None:
            seed = np.random.SeedSequence().generate_state(1)[0]
        return cls(
            space,
            checks.whole("budget", given["first_budget"], 1),
            method if isinstance(method, Method) else Method(method),
            checks.whole("seed", seed, high=2**1024),
            checks.flag("maximize", given["maximize"]),
            checks.whole("parallel", given["parallel"], 1, MOST_PARALLEL),
            checks.flag("common_seeds", given["common_seeds"]),
            None if confirm is None else checks.whole("confirm", confirm, high=1_000_000),
        )

    def __attrs_post_init__(self) -> None:
        if self.confirm and self.confirm >= self.first_budget:
            raise SettingsError(
                f"confirm ({self.confirm}) leaves nothing of the budget ({self.first_budget}) "
                "for the search; lower it"
            )

    def to_plain(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False) | {
            "space": self.space.to_plain(),
            "method": {"name": self.method.name, "options": dict(self.method.options)},
            "seed": str(self.seed),  # msgpack's integers end at 64 bits
        }

    @classmethod
    def restored(cls, data: dict[str, Any]) -> Self:
        rebuilt: dict[str, Any] = {
            "space": Space.restored(data["space"]),
            "method": Method(data["method"]["name"], **data["method"]["options"]),
            "seed": int(data["seed"]),
        }
        return cls.checked(**data | rebuilt)

    def differences(self, other: Self, ignored: Collection[str]) -> list[str]:
        """Each setting, the budget aside, that `other` would change."""
        found = [
            f"{name} was {getattr(self, name)!r} and is now {getattr(other, name)!r}"
            for name in ("method", "seed", "maximize", "parallel", "common_seeds", "confirm")
            if name not in ignored and getattr(self, name) != getattr(other, name)
        ]
        old, new = self.space, other.space
        if (old.given_names, len(old.kinds)) != (new.given_names, len(new.kinds)):
            names = f"{checks.shown(old.names)} and now has {checks.shown(new.names)}"
            return [*found, f"space had the parameters {names}"]
        for label, was, now in (
            ("kind", np.array(list(old.kinds.decode())), np.array(list(new.kinds.decode()))),
            ("start", old.start, new.start),
            ("low in bounds", old.low, new.low),
            ("high in bounds", old.high, new.high),
            ("scale", old.scale, new.scale),
        ):
            found += [
                f"in space, {label} of {old.names[i]} was {was[i]} and is now {now[i]}"
                for i in np.flatnonzero(was != now)[:3]
                if label not in ignored
            ]
        return found
