"""Attempts that gave no value: when to believe them, and which to make again.

A batch system at its time limit signals the simulations first and the driver a moment later, so a
failure waits to see whether that signal follows. Where trials share a worker, one that kills it
takes the others along, so a trial's last attempt runs alone.
"""

import collections
import logging
import math
import time
from typing import NamedTuple

import attrs

from asktell.machine.trial import Trial
from asktell.running.evaluation import Evaluation

ATTEMPTS = 3
GRACE = 3.0  # seconds

_log = logging.getLogger("asktell")


class _Doubted(NamedTuple):
    until: float
    trial: Trial
    outcome: Evaluation


@attrs.define
class Setbacks:
    workers_are_shared: bool
    doubted: list[_Doubted] = attrs.Factory(list)
    again: list[Trial] = attrs.Factory(list)
    alone: list[Trial] = attrs.Factory(list)
    _losses: collections.Counter[int] = attrs.Factory(collections.Counter)

    def add(self, trial: Trial, outcome: Evaluation) -> None:
        # A wrapper may hide the signal, so every failure waits, but never longer than it ran.
        wait = GRACE if outcome.interrupted else min(GRACE, outcome.seconds or 0)
        self.doubted.append(_Doubted(time.monotonic() + wait, trial, outcome))

    def seconds_to_next(self) -> float:
        soonest = min((entry.until for entry in self.doubted), default=math.inf)
        return max(0, soonest - time.monotonic())

    def failures(self) -> list[tuple[Trial, Evaluation]]:
        """Those that now stand. Lost trials with an attempt left move to `again` or `alone`."""
        now, standing = time.monotonic(), []
        due = [entry for entry in self.doubted if entry.until <= now]
        self.doubted = [entry for entry in self.doubted if entry.until > now]
        for _, trial, outcome in due:
            if not (outcome.lost or outcome.interrupted):
                standing.append((trial, outcome))
                continue
            self._losses[trial.id] += 1
            left = ATTEMPTS - self._losses[trial.id]
            if left:
                _log.info("trial %d runs again: %s", trial.id, outcome.reason)
                suspect = left == 1 and self.workers_are_shared and not outcome.interrupted
                (self.alone if suspect else self.again).append(trial)
            else:
                reason = f"{outcome.reason}, on each of {ATTEMPTS} attempts"
                standing.append((trial, attrs.evolve(outcome, reason=reason)))
        return standing
