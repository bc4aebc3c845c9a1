"""The library's errors. Each message names the cause and the remedy."""


class AskTellError(Exception):
    """The base of every error that asktell raises on purpose."""


class SettingsError(AskTellError, ValueError):
    """A setting is wrong, or differs from the one that a campaign began with."""


class TrialError(AskTellError, ValueError):
    """A result or a trial was refused, and nothing changed."""


class CheckpointError(AskTellError):
    """Saved state is damaged, foreign or too new, or could not be read or written."""


class NewerFormatError(CheckpointError):
    """Saved state comes from a later release, so no older copy may stand in for it."""


class CampaignError(CheckpointError):
    """A campaign folder is missing, in use, damaged or not writable."""
