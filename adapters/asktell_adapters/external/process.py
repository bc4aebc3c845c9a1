"""A command in a process group that cannot outlive the process that started it."""

import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Iterator, Sequence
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

    @contextlib.contextmanager
    def limited_to(self, timeout: float | None) -> Iterator[None]:
        """All that is run in the block shares the time limit, and ends with the block."""
        timer = threading.Timer(timeout or 0, self._time_out)
        timer.daemon = True
        try:
            if timeout is not None:
                timer.start()
            yield
        finally:
            timer.cancel()
            self.end()

    def run(
        self, command: Sequence[str], folder: Path, env: dict[str, str], stdin: Path | None
    ) -> int:
        """The exit status. Output is added straight to files, so its size costs no memory."""
        with self._changing:
            if self._ended:
                return -signal.SIGTERM
            child = self._child = self._start(command, folder, env, stdin)
        return child.wait()

    def _start(
        self, command: Sequence[str], folder: Path, env: dict[str, str], stdin: Path | None
    ) -> subprocess.Popen[bytes]:
        if os.name == "posix" and not self._guard:
            quiet = subprocess.DEVNULL
            self._guard = subprocess.Popen(
                _GUARD, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
            )
        with (
            open(stdin or os.devnull, "rb") as source,
            (folder / "stdout.txt").open("ab") as out,
            (folder / "stderr.txt").open("ab") as err,
        ):
            return subprocess.Popen(
                command,
                cwd=folder,
                env=os.environ | env | {"PWD": str(folder)},
                stdin=source,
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
                elif child.returncode is None:  # Windows has no such groups, but knows descendants
                    with contextlib.suppress(OSError):
                        tree = ["taskkill", "/F", "/T", "/PID", str(child.pid)]
                        subprocess.run(tree, capture_output=True, check=False)
                child.kill()
                child.wait()
