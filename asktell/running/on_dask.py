"""An evaluation as a Dask task.

Dask reruns the tasks of a dead worker unseen, the culprit and its neighbours alike. Here a task
leaves a mark with the scheduler and gives up if it finds one, so the driver decides what reruns.
"""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

from asktell.running.evaluation import Call, Evaluation, evaluate_abroad


def is_dask(executor: object) -> bool:
    return type(executor).__module__.partition(".")[0] == "distributed"


def evaluate_once(
    simulate: Callable[..., Any], call: Call, timeout: float | None, unique: str
) -> Evaluation:
    import distributed

    # The scheduler drops what is filed under a task's key along with the task.
    client, key = distributed.get_client(), distributed.get_worker().get_current_task()
    if client.get_metadata([key], None):
        return Evaluation(reason="the worker died", lost=True)
    client.set_metadata([key], True)
    return evaluate_abroad(simulate, call, timeout, unique, _ThreadInSlot)


class _ThreadInSlot(threading.Thread):
    """A thread that holds the task's slot in the worker's pool for as long as the task joins it.

    `worker_client` frees the slot of the thread that calls it, so that subtasks can run. Dask knows
    a slot only as a member of its pool's `_threads`, and a task by its thread-local state.
    """

    def __init__(self, **arguments: Any) -> None:
        from distributed import threadpoolexecutor, utils

        super().__init__(**arguments)
        self._task_thread, self._pools = threading.current_thread(), threadpoolexecutor
        self._states = [
            (own, dict(vars(own))) for own in (utils.thread_state, threadpoolexecutor.thread_state)
        ]
        self._pool = getattr(threadpoolexecutor.thread_state, "executor", None)
        self._is_left_behind = False

    def start(self) -> None:
        self._pass_slot(self._task_thread, self)
        super().start()

    def run(self) -> None:
        for state, values in self._states:
            vars(state).update(values)
        super().run()
        if self._is_left_behind:  # it may have taken a slot again since, which nobody else frees
            with contextlib.suppress(KeyError, AttributeError):
                self._pools.secede()

    def join(self, timeout: float | None = None) -> None:
        super().join(timeout)
        if threading.current_thread() is not self._task_thread:
            return
        if not self._pass_slot(self, self._task_thread):
            # The slot was given up, and another thread has it. This one ends with its task.
            self._pools.thread_state.proceed = False
        self._is_left_behind = True

    def _pass_slot(self, holder: threading.Thread, heir: threading.Thread) -> bool:
        with self._pools.threads_lock:
            if self._pool is None or holder not in self._pool._threads:
                return False
            self._pool._threads.add(heir)
            self._pool._threads.remove(holder)
            return True
