"""A progress bar on a terminal, or an occasional line in a log."""

import collections
import datetime
import statistics
import sys
import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from asktell.machine.result import Result

_LINE_EVERY = 60  # seconds


class Display:
    def __init__(self, begun: Result, shown: bool | None) -> None:
        self._console = Console(stderr=True, highlight=False)
        live = self._console.is_terminal or self._console.is_jupyter
        self._shown = live if shown is None else shown
        self._budget, self._first = begun.budget, begun.evaluations
        self._count, self._failures = begun.evaluations, begun.failures
        self._recent: collections.deque[float] = collections.deque(maxlen=20)
        self._started = self._printed = time.monotonic()
        self._bar = None
        if self._shown and live:
            self._bar = Progress(
                BarColumn(bar_width=18),
                TextColumn("{task.description}", markup=False),
                console=self._console,
                redirect_stdout=sys.stdout.isatty(),
                refresh_per_second=4,
            )
            self._task = self._bar.add_task(self._text(), total=self._budget, completed=self._count)

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def add(self, value: float | None, is_current: bool) -> None:
        """Count an evaluation. `is_current` is False for a run of the start, made to compare."""
        if not self._shown:
            return
        self._count += 1
        if value is None:
            self._failures += 1
        elif is_current:
            self._recent.append(value)
        tenth = self._count % max(1, self._budget // 10) == 0
        if self._bar:
            self._bar.update(self._task, completed=self._count, description=self._text())
        elif tenth or time.monotonic() - self._printed > _LINE_EVERY:
            self._printed = time.monotonic()
            self._console.out(self._text())

    def _text(self) -> str:
        parts = [f"{self._count}/{self._budget}"]
        if self._recent:
            parts.append(f"estimate {statistics.median(self._recent):.6g}")
        parts.append(f"{self._failures} failed")
        if self._count > self._first:
            pace = (time.monotonic() - self._started) / (self._count - self._first)
            left = min(round(pace * (self._budget - self._count)), 10**10)
            parts.append(f"{datetime.timedelta(seconds=left)} left")
        return "  ".join(parts)
