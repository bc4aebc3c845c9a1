"""The part of the page on how busy the workers were."""

import numpy as np

import asktell
from asktell_adapters.reporting import charts
from asktell_adapters.reporting.history import Array, History
from asktell_adapters.reporting.markup import note

_MOST_IDLE = 0.25
_SHORTEST_RUN = 0.05  # seconds; beside shorter ones, it is the driver that they wait for


def section(history: History, campaign: asktell.Campaign, method: str) -> str:
    spans = history.spans
    if campaign.parallel == 1 or len(spans) < 2 or np.ptp(spans, axis=1).mean() < _SHORTEST_RUN:
        return ""
    times, busy = running(spans)
    workers = min(int(busy.max()), campaign.parallel)
    share = min(np.ptp(spans, axis=1).sum() / workers / times[-1], 1)
    verdict = f"The {workers} workers were busy for <b>{100 * share:.0f} %</b> of the time."
    could_gain = asktell.Method(method).can_be_asynchronous and not campaign.asynchronous
    if could_gain and share < 1 - _MOST_IDLE:
        verdict += (
            " Each step waits for its slowest run. Set <code>asynchronous</code> to true, and "
            "resume, to keep them busy."
        )
    picture = f'<img alt="Busy workers against time" src="{charts.workers(times, busy, workers)}">'
    meaning = note("Pauses, in which no trial ran, are left out.")
    return f"<h2>Were the workers kept busy?</h2><p>{verdict}</p>{picture}<p>{meaning}</p>"


def running(spans: Array) -> tuple[Array, Array]:
    """From each run's [start, end]: the times of change, and how many were running from each."""
    order = np.argsort(spans.T.ravel(), kind="stable")
    busy = np.cumsum(np.repeat([1.0, -1.0], len(spans))[order])
    lengths = np.diff(spans.T.ravel()[order]) * (busy[:-1] > 0)
    return np.append(0, np.cumsum(lengths)), busy
