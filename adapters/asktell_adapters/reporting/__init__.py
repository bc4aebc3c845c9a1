"""One self-contained HTML page about a campaign."""

import os
from pathlib import Path

import asktell
from asktell_adapters._extras import needs_extra


def report(
    campaign: "asktell.Campaign | str | os.PathLike[str]",
    output: str | os.PathLike[str] | None = None,
) -> Path:
    """Write the page, by default beside the campaign's folder, and return its path."""
    with needs_extra("plot", "the report"):
        from asktell_adapters.reporting.page import page

    if isinstance(campaign, str | os.PathLike):
        campaign = asktell.Campaign.open(campaign)
    elif not isinstance(campaign, asktell.Campaign):
        raise asktell.SettingsError("a report is made from a Campaign or its folder")
    path = campaign.path.with_suffix(".html") if output is None else Path(output)
    if path.is_file() and path.suffix.lower() not in (".html", ".htm") and path.stat().st_size:
        raise asktell.SettingsError(f"{path} exists and is not an .html file; choose another name")
    text = page(campaign)
    try:
        path.write_text(text, "utf-8", "replace")
    except OSError as error:
        raise asktell.AskTellError(f"cannot write {path}: {error.strerror}") from error
    return path
