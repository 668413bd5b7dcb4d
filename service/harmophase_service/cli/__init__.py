"""The `harmophase` command."""

import sys

from harmophase_service.cli.console import spell_out_missing_characters

__all__ = ["main"]


def main() -> None:
    spell_out_missing_characters()
    try:
        from harmophase_service.cli.commands import app

        app(prog_name="harmophase")
    except ModuleNotFoundError as error:
        sys.exit(
            f"error: {error}. The command needs the full install: run pip install again without --no-deps."
        )
