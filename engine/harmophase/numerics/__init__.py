"""Splines, their banded least squares, and stepwise regression. Nothing here knows any optics."""
