"""Figures such as a Hessian or a price, whose failure must not cost the user the answer."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

Figure = TypeVar("Figure")


def attempted(what: str, compute: Callable[[], Figure], notes: list[str]) -> Figure | None:
    """The figure; or None if its arithmetic fails, and then `notes` gets a sentence on why."""
    try:
        with np.errstate(all="ignore"):
            return compute()
    except (ArithmeticError, ValueError) as error:  # NumPy's LinAlgError is a ValueError
        notes.append(
            f"The {what} could not be computed ({type(error).__name__}: {error}). "
            "The answer stands without."
        )
        return None
