"""An evaluation as a Dask task.

Dask reruns the tasks of a dead worker unseen, the culprit and its neighbours alike. Here a task
leaves a mark with the scheduler and gives up if it finds one, so the driver decides what reruns.
"""

from typing import Any

from asktell.running.evaluation import Outcome, evaluate_abroad


def is_dask(executor: object) -> bool:
    return type(executor).__module__.partition(".")[0] == "distributed"


def evaluate_once(*arguments: Any) -> Outcome:
    import distributed

    # The scheduler drops what is filed under a task's key along with the task.
    client, key = distributed.get_client(), distributed.get_worker().get_current_task()
    if client.get_metadata([key], None):
        return Outcome(reason="the worker died", lost=True)
    client.set_metadata([key], True)
    return evaluate_abroad(*arguments)
