"""How much of the workers' time goes to waiting for the slowest run of a step."""

import logging
import time

import attrs

_MOST_IDLE = 0.25
_ROUNDS = 4  # of the workers, before that share means something
_SHORTEST_RUN = 0.05  # seconds; beside shorter ones, it is the driver that they wait for

_log = logging.getLogger("asktell")


@attrs.define
class Idleness:
    """Says so once, if the share is large. With 0 `workers` it never does."""

    workers: int
    _since: float = attrs.Factory(time.monotonic)
    _busy: float = 0.0  # these two are in seconds of one worker
    _offered: float = 0.0
    _runs: int = 0

    def passed(self, running: int, available: int) -> None:
        """Since the last call, so many workers were running trials, and so many were up."""
        seconds, self._since = (now := time.monotonic()) - self._since, now
        self._busy += seconds * min(running, self.workers)
        self._offered += seconds * min(available, self.workers)

    def finished(self, runs: int) -> None:
        self._runs += runs
        is_known = self._runs >= _ROUNDS * self.workers > 0
        if is_known and _SHORTEST_RUN * self._runs < self._busy < (1 - _MOST_IDLE) * self._offered:
            _log.warning(
                "the workers have been idle for %.0f %% of their time, since each step waits for "
                "its slowest run. Set asynchronous to true, and resume, to keep them busy",
                100 * (1 - self._busy / self._offered),
            )
            self.workers = 0
