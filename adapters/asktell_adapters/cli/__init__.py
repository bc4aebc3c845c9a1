"""The `asktell` command."""

from asktell_adapters.cli.commands import main

__all__ = ["main"]
