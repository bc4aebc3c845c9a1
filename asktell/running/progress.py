"""A progress bar on a terminal, or an occasional line in a log."""

import datetime
import importlib.util
import sys
import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from asktell.machine.result import Result
from asktell.storage.handle import Handle

_LINE_EVERY, _BAR_EVERY = 60, 0.2  # seconds


class Display:
    def __init__(self, store: Handle, shown: bool | None) -> None:
        self._store, begun = store, store.result()
        self._console = Console(stderr=True, highlight=False)
        live = self._console.is_terminal or self._console.is_jupyter
        self._shown = live if shown is None else shown
        self._budget, self._first = begun.budget, begun.evaluations
        self._count = begun.evaluations
        self._started = self._printed = time.monotonic()
        self._bar, self._has_converged = None, False
        # In a notebook the bar is a widget, so without that package there are lines.
        drawable = not self._console.is_jupyter or importlib.util.find_spec("ipywidgets")
        if self._shown and live and drawable:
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

    def update(self) -> None:
        """After each evaluation."""
        if not self._shown:
            return
        self._count += 1
        due = self._count % max(1, self._budget // 10) == 0 or self._store.done
        if due or time.monotonic() - self._printed > (_BAR_EVERY if self._bar else _LINE_EVERY):
            if self._bar:
                self._bar.update(self._task, completed=self._count, description=self._text())
            else:
                self._console.out(self._text())
            self._printed = time.monotonic()

    def _say_converged(self, result: Result) -> None:
        """Under noise more runs still sharpen the answer, so this is only for an exact fit."""
        self._has_converged = not (result._analysis and result._analysis.found.is_noisy)
        if self._has_converged:
            self._console.out(
                f"The fit has converged, and {result.evaluations} runs are spent. The others look "
                "for another valley. To stop here, press Ctrl-C and finish the campaign; or set a "
                "tolerance beforehand."
            )

    def _text(self) -> str:
        result = self._store.result()
        if result.converged and not (result.stop_reason or self._has_converged):
            self._say_converged(result)
        parts = [f"{self._count}/{self._budget}"]
        if result.estimate is not None:
            parts.append(f"estimate {result.estimate:.6g}")
        elif result.best_seen is not None:
            parts.append(f"best run {result.best_seen:.6g}")
        parts += ["converged"] * bool(result.converged)
        parts.append(f"{result.failures} failed")
        if self._count > self._first:
            pace = (time.monotonic() - self._started) / (self._count - self._first)
            left = min(round(pace * (self._budget - self._count)), 10**10) * (
                not result.stop_reason
            )
            parts.append(f"{datetime.timedelta(seconds=left)} left")
        return "  ".join(parts)
