"""Linear algebra that gives the same path everywhere: on one thread, and with fixed signs."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from asktell.checks import Array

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


def signed(vectors: Array) -> Array:
    """Rows with signs that do not depend on the LAPACK that found them.

    Each points the way of one fixed vector, whose irrational entries make a tie unlikely.
    """
    sides = vectors @ np.sqrt(np.arange(2, vectors.shape[1] + 2))
    return np.asarray(vectors * np.where(sides < 0, -1, 1)[:, None])
