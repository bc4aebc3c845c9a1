"""Which scenario each seed belongs to.

A new seed takes the scenario whose turn comes first. A scenario's j-th turn is at a random time
between j and j + 1 over its weight, so any stretch of seeds has the scenarios in proportion and in
a random order. Where they are few, each has one turn before any has two.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from asktell.checks import Indices
from asktell.machine.trial import Trial
from asktell.methods.streams import Purpose, Stream
from asktell.plain import require
from asktell.problem.scenarios import NO_SCENARIO, Scenarios


class Dealer:
    def __init__(self, scenarios: Scenarios, seed: int) -> None:
        self._scenarios, self._stream = scenarios, Stream(seed, Purpose.SCENARIOS)
        self._of_seed: dict[int, int] = {}
        self._turns = np.zeros(len(scenarios), int)  # that the search's seeds have taken

    def deal(self, seeds: Sequence[int], confirmed: Iterable[int] | None = None) -> list[int]:
        """It changes nothing. A confirmation goes by its own turns: those `confirmed` so far."""
        if not self._scenarios:
            return []
        turns, found = self._turns.copy(), dict[int, int]()
        if confirmed is not None:
            turns = np.bincount(np.fromiter(confirmed, int), minlength=len(turns))
        for seed in seeds:
            if seed not in self._of_seed and seed not in found:
                found[seed] = self._next(turns, confirmed is not None)
                turns[found[seed]] += 1
        return [found[seed] if seed in found else self._of_seed[seed] for seed in seeds]

    def _next(self, turns: Indices, is_confirmation: bool) -> int:
        times, weights = turns.astype(float), self._scenarios.weights
        for turn in np.unique(turns).tolist():
            draws = self._stream.uniforms(2 * turn + is_confirmation, 1, len(turns))[0]
            times += draws * (turns == turn)
        with np.errstate(divide="ignore", over="ignore"):
            times /= weights
        is_due = (turns == 0) & (weights > 0) & bool(len(self._scenarios.strata))
        return int(np.lexsort((times, ~is_due))[0])

    def record(self, trials: Iterable[Trial], takes_a_turn: bool) -> None:
        for trial in trials if self._scenarios else ():
            if trial.scenario_number != NO_SCENARIO and trial.seed not in self._of_seed:
                self._of_seed[trial.seed] = trial.scenario_number
                self._turns[trial.scenario_number] += takes_a_turn

    def to_plain(self) -> dict[str, Any]:
        pairs = np.array([*self._of_seed.items()], float).reshape(-1, 2)
        return {"seeds": pairs, "turns": self._turns.astype(float)}

    def restore(self, data: dict[str, Any]) -> None:
        pairs, turns = data["seeds"], data["turns"]
        require(pairs.shape[1:] == (2,) and turns.shape == self._turns.shape, "the scenarios")
        numbers = np.append(pairs, turns)
        require(((numbers >= 0) & (numbers < 2**63)).all(), "the scenarios")
        require((pairs[:, 1] < len(turns)).all() and turns.sum() <= len(pairs), "the scenarios")
        self._of_seed, self._turns = dict(pairs.astype(int).tolist()), turns.astype(int)
