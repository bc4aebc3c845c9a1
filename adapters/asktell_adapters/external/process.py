"""A command in a process group that cannot outlive the process that started it."""

import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Sequence
from pathlib import Path

_GRACE = 1.0  # seconds between SIGTERM and SIGKILL

# The group's leader waits on a pipe. However its owner ends, the pipe closes and the group dies.
_GUARD = ["/bin/sh", "-c", "trap '' HUP INT TERM; read -r _; kill -s KILL 0"]


class ProcessGroup:
    def __init__(self) -> None:
        self.timed_out = False
        self._child: subprocess.Popen[bytes] | None = None
        self._guard: subprocess.Popen[bytes] | None = None
        self._ended = False
        self._changing = threading.Lock()

    def run(
        self, command: Sequence[str], folder: Path, extra_env: dict[str, str], timeout: float | None
    ) -> int:
        """The exit status. Output goes straight to files, so its size costs no memory."""
        timer = threading.Timer(timeout or 0, self._time_out)
        timer.daemon = True
        try:
            with self._changing:
                if self._ended:
                    return -signal.SIGTERM
                child = self._child = self._start(command, folder, extra_env)
            if timeout is not None:
                timer.start()
            return child.wait()
        finally:
            timer.cancel()
            self.end()

    def _start(
        self, command: Sequence[str], folder: Path, extra_env: dict[str, str]
    ) -> subprocess.Popen[bytes]:
        if os.name == "posix":
            quiet = subprocess.DEVNULL
            self._guard = subprocess.Popen(
                _GUARD, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
            )
        with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
            return subprocess.Popen(
                command,
                cwd=folder,
                env=os.environ | extra_env | {"PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                process_group=self._guard.pid if self._guard else None,
            )

    def _time_out(self) -> None:
        self.timed_out = True
        self.end()

    def end(self) -> None:
        """Ask the group to stop, then kill what is left of it. Safe from any thread."""
        with self._changing:
            if self._ended:
                return
            self._ended = True
            child, guard = self._child, self._guard
            if guard and child and child.returncode is None:
                with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                    os.killpg(guard.pid, signal.SIGTERM)
                    child.wait(_GRACE)
            if guard:
                with contextlib.suppress(OSError):
                    os.killpg(guard.pid, signal.SIGKILL)
                guard.communicate()
            if child:
                # A command such as `timeout` or `setsid` leaves the group for one of its own.
                if guard and child.returncode is None:
                    with contextlib.suppress(OSError):
                        os.killpg(child.pid, signal.SIGKILL)
                child.kill()
                child.wait()
