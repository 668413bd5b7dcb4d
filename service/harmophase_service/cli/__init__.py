"""The `harmophase` command."""

from harmophase_service.cli.commands import main

__all__ = ["main"]
