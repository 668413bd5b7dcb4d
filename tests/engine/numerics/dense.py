"""Penalised splines as plain dense matrices, on scipy's B-splines."""

import numpy as np
from scipy.interpolate import BSpline


def scipy_spline(spline, coefficients):
    """A function of the place in cells. The coefficients run along the first axis."""
    knots = (np.arange(len(coefficients) + spline.degree + 1) - spline.degree) / spline.spans
    return BSpline(knots, coefficients, spline.degree)


def penalty_rows(spline, cells, stiffness, ridge):
    """The rows whose squares are the roughness, and those of the ridge."""
    identity = np.eye(spline.size(cells))
    by_cell = [identity[cell * spline.spans :][: spline.reach] for cell in range(cells)]
    rough = [
        np.sqrt(weight) * spline.roughness @ each for weight, each in zip(stiffness, by_cell, strict=True)
    ]
    held = [np.sqrt(weight / spline.reach) * each for weight, each in zip(ridge, by_cell, strict=True)]
    return np.vstack(rough), np.vstack(held)
