"""Worker processes that can be killed one at a time.

In a shared pool one dead worker fails every future, so each slot has a pool of its own.
"""

import concurrent.futures as futures
import contextlib
import os
import queue
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

import loky

from asktell.errors import SettingsError
from asktell.running.evaluation import Call, Evaluation, evaluate, timed_out
from asktell.running.parcel import packed, unpacked

_in_worker: dict[str, Callable[..., Any]] = {}


def _kill_group(leader: int) -> None:
    with contextlib.suppress(OSError):
        if os.name == "posix":
            os.killpg(leader, signal.SIGKILL)
        else:
            os.kill(leader, signal.SIGTERM)


def _set_up(driver: int) -> None:
    # With psutil, loky replaces a worker whose memory has grown, and so loses a cached model.
    loky.process_executor._USE_PSUTIL = False
    _detach(driver)


def _detach(driver: int) -> None:
    """Lead a process group, which Ctrl-C does not reach, and end it if the driver is killed."""
    if os.name != "posix":
        return
    os.setsid()

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.1)
        _kill_group(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


def _prepare(pickled: bytes) -> int:
    if not _in_worker:
        _in_worker["simulate"] = unpacked(pickled)
    return os.getpid()


def _evaluate(pickled: bytes, call: Call) -> Evaluation:
    _prepare(pickled)
    return evaluate(_in_worker["simulate"], call)


class _Slot:
    def __init__(self, pickled: bytes, timeout: float | None) -> None:
        self._pickled, self._timeout = pickled, timeout
        self._pool: Any = None
        self._pid: int | None = None
        self._closed = False
        self._changing = threading.Lock()

    def _submit(self, function: Callable[..., Any], *arguments: object) -> "futures.Future[Any]":
        with self._changing:
            if self._closed:
                raise futures.BrokenExecutor("the run has stopped")
            if self._pool is None:
                self._pool = loky.ProcessPoolExecutor(
                    1, initializer=_set_up, initargs=(os.getpid(),)
                )
            future: futures.Future[Any] = self._pool.submit(function, self._pickled, *arguments)
            return future

    def prepare(self) -> None:
        """Start the worker and load the function, so that neither counts against a time limit."""
        self._pid = self._submit(_prepare).result()

    def run(self, call: Call) -> Evaluation:
        try:
            self.prepare()
            outcome: Evaluation = self._submit(_evaluate, call).result(self._timeout)
        except TimeoutError:
            outcome = timed_out(self._timeout)
        except futures.BrokenExecutor as error:
            codes = str(error).partition("exit codes of the workers are ")[2].partition("\n")[0]
            outcome = Evaluation(
                reason=f"the worker process died {codes.strip('{} ')}".strip(),
                lost=True,
                interrupted="SIGTERM" in codes,
            )
        else:
            return outcome
        self.kill()
        return outcome

    def kill(self, for_good: bool = False) -> None:
        with self._changing:
            self._closed |= for_good
            pool, pid, self._pool, self._pid = self._pool, self._pid, None, None
        if pid is not None:
            _kill_group(pid)
        if pool is not None:
            pool.shutdown(kill_workers=True)

    def retire(self) -> None:
        """Let an idle worker end by itself, which flushes what the simulation has written."""
        if self._pool is not None:
            waiter = threading.Thread(target=self._pool.shutdown, daemon=True)
            waiter.start()
            waiter.join(2)


class Slots:
    shared = False

    def __init__(self, simulate: Callable[..., Any], workers: int, timeout: float | None) -> None:
        try:
            pickled = packed(simulate)
        except Exception as error:
            raise SettingsError(
                f"simulate cannot be sent to a worker process ({error}); open files, locks and "
                "connections inside it, or pass a thread pool as executor"
            ) from error
        self._slots = [_Slot(pickled, timeout) for _ in range(workers)]
        self._idle: queue.LifoQueue[_Slot] = queue.LifoQueue()  # last in is the one that is warm
        for slot in reversed(self._slots):
            self._idle.put(slot)
        self._threads = futures.ThreadPoolExecutor(workers)
        self._cores = threading.Semaphore(loky.cpu_count())

    def warm_up(self, count: int) -> "list[futures.Future[None]]":
        slots = [self._idle.get() for _ in range(count)]
        return [self._threads.submit(self._warm, slot) for slot in slots]

    def _warm(self, slot: _Slot) -> None:
        try:
            with self._cores:  # if all shared the cores at once, none would be up before the last
                slot.prepare()
        finally:
            self._idle.put(slot)

    def submit(self, call: Call) -> "futures.Future[Evaluation]":
        return self._threads.submit(self._run, call)

    def _run(self, call: Call) -> Evaluation:
        slot = self._idle.get()
        try:
            return slot.run(call)
        finally:
            self._idle.put(slot)

    def close(self) -> None:
        idle = [slot for slot in list(self._idle.queue) if slot._pid is not None]
        with futures.ThreadPoolExecutor(len(self._slots)) as closers:
            for slot in self._slots:
                closers.submit(self._close, slot, slot in idle)
        self._threads.shutdown(cancel_futures=True)

    @staticmethod
    def _close(slot: _Slot, idle: bool) -> None:
        if idle:
            slot.retire()
        slot.kill(for_good=True)
