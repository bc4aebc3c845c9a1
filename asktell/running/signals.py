"""Ctrl-C and SIGTERM, held back until the moment when stopping loses nothing."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any, Self

_STOPS = (signal.SIGINT, signal.SIGTERM)


class Signals:
    def __init__(self) -> None:
        self.received: int | None = None
        self._interruptible = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        _in_force.append(self)
        if threading.current_thread() is threading.main_thread():
            for number in _STOPS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        _in_force.remove(self)

    def _handle(self, number: int, _frame: object) -> None:
        self.received = self.received or number
        if self._interruptible:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """For the user's code, which may run for hours."""
        self._interruptible = True
        try:
            if self.received is not None:
                raise KeyboardInterrupt
            yield
        finally:
            self._interruptible = False

    def _step_aside(self) -> None:
        for number, handler in self._previous.items():
            if signal.getsignal(number) == self._handle:  # else the simulator has set its own
                signal.signal(number, handler)


_in_force: list[Signals] = []

# A process that the simulator forks gets the handlers that it would have had without us. Signals
# wait until it has them, since Python drops one that comes in the first moment after a fork.
if sys.platform != "win32":
    _forking = threading.local()

    def _before_fork() -> None:
        _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS) if _in_force else None

    def _after_fork() -> None:
        if _forking.mask is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)

    def _in_child() -> None:
        for signals in reversed(_in_force):
            signals._step_aside()
        _after_fork()

    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
