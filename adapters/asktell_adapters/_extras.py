"""A clear message for an optional package that is not installed."""

import contextlib
from collections.abc import Iterator

from asktell import AskTellError


class MissingExtraError(AskTellError, ImportError):
    pass


@contextlib.contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs asktell's `{extra}` extra ({error}); "
            f'in a checkout of asktell, run: pip install ".[{extra}]"'
        ) from error
