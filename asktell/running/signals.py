"""Ctrl-C and SIGTERM, held back until the moment when stopping loses nothing."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self


class Signals:
    def __init__(self) -> None:
        self.received: int | None = None
        self._interruptible = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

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
