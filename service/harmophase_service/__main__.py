"""`python -m harmophase_service` is the `harmophase` command."""

from harmophase_service.cli import main

main()
