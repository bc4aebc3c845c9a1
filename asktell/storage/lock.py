"""The lock that makes one handle the writer of a campaign."""

from pathlib import Path

import filelock

from asktell.errors import CampaignError


class WriterLock:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = filelock.FileLock(folder / "lock", thread_local=False)

    @property
    def held(self) -> bool:
        """Whether this handle is the writer."""
        return self._lock.is_locked

    def acquire(self, wait: float) -> None:
        try:
            self._lock.acquire(timeout=wait, poll_interval=0.02)
        except filelock.Timeout:
            raise CampaignError(
                f"the campaign {self._folder} is in use by another writer; "
                "stop it or wait for it to end. Reading needs no lock"
            ) from None
        except NotImplementedError as error:
            raise CampaignError(
                f"the file system of {self._folder} has no file locks; keep the campaign elsewhere"
            ) from error

    def release(self) -> None:
        self._lock.release()
