"""Pictures of outcomes: the one implementation behind `format=svg|png` and `-o x.png`."""

from harmophase_service.plots.catalogue import embedded, render

__all__ = ["embedded", "render"]
