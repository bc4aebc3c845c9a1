"""Linear algebra on one thread, so that a seed gives the same path on every machine."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

_in_use = threading.RLock()  # the limit is the whole process's, so optimizers take turns


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _in_use:
        # Setting the limit costs more than a small step does.
        is_so = all(library.num_threads == 1 for library in _libraries().lib_controllers)
        with contextlib.nullcontext() if is_so else _libraries().limit(limits=1):
            yield


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """On one thread, and without warnings: what is not finite is dropped where it arises."""
    with np.errstate(all="ignore"), one_thread():
        yield
