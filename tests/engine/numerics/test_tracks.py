"""The banded equations of several splines against dense least squares, stretch by stretch."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from harmophase.numerics.splines import Spline
from harmophase.numerics.tracks import Penalty, TrackEquations, TrackSpace
from tests.engine.numerics.dense import penalty_rows, scipy_spline

SPLINES = (Spline(5, 3, 4), Spline(2, 1, 2), Spline(2, 1, 2))
STRETCHES, CELLS, CONSTANTS = 2, 6, 3


class Problem:
    """Random slopes with a gap, penalties that differ from cell to cell, and tracks to step from."""

    def __init__(self, count, spacing, dtype):
        rng, self.splines = np.random.default_rng(spacing), SPLINES[:count]
        self.space = TrackSpace(self.splines, spacing, np.dtype(dtype))
        shape = STRETCHES, CELLS * self.space.cell
        self.slopes = rng.standard_normal((count, *shape)).astype(dtype)
        self.slopes[:, 1, 2 * self.space.cell : 3 * self.space.cell + 1] = 0
        self.columns = rng.standard_normal((CONSTANTS + 1, *shape)).astype(dtype)
        self.tracks = [rng.standard_normal((STRETCHES, each.size(CELLS))) for each in self.splines]
        self.penalties = [
            Penalty(*rng.uniform(0.5, 3, (2, STRETCHES, CELLS)), rng.standard_normal(track.shape))
            for track in self.tracks
        ]
        self.penalties[0] = Penalty(self.penalties[0].stiffness)
        self.cholesky = TrackEquations(self.space, list(self.slopes)).factor(self.penalties)
        sides = self.space.project(list(self.slopes), self.columns)
        sides[-1] += self.space.pull(self.penalties, self.tracks)
        self.projected = self.cholesky.forward(sides)

    def dense(self, stretch):
        """The tracks' design matrix and the columns, each with the penalties as further rows."""
        places = (np.arange(CELLS * self.space.cell) + 0.5) / self.space.cell
        seen, rows, targets = [], [], []
        for spline, slope, penalty, track in zip(
            self.splines, self.slopes, self.penalties, self.tracks, strict=True
        ):
            seen.append(slope[stretch, :, None] * scipy_spline(spline, np.eye(spline.size(CELLS)))(places))
            ridge = np.zeros(CELLS) if penalty.ridge is None else penalty.ridge[stretch]
            rough, held = penalty_rows(spline, CELLS, penalty.stiffness[stretch], ridge)
            rows.append(np.vstack([rough, held]))
            targets += [-rough @ track[stretch], held @ (penalty.centre - track)[stretch]]
        below = np.pad(np.concatenate(targets)[:, None], ((0, 0), (CONSTANTS, 0)))
        return np.vstack([np.hstack(seen), block_diag(*rows)]), np.vstack([self.columns[:, stretch].T, below])


@pytest.fixture(
    scope="module",
    params=[(1, 2, "f8"), (3, 2, "f8"), (3, 16, "f8"), (3, 40, "f8"), (3, 16, "f4"), (3, 40, "f4")],
    ids=lambda each: "{} tracks, {} samples a span, {}".format(*each),
)
def problem(request):
    return Problem(*request.param)


def assert_close(problem, found, expected):
    # In float32, Marquardt's term shortens the step by more than the rounding does.
    share = 1e-8 if problem.space.dtype == np.float64 else 5e-3
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


def test_the_values_are_scipys(problem):
    places = (np.arange(CELLS * problem.space.cell) + 0.5) / problem.space.cell
    for number, (spline, track) in enumerate(zip(problem.splines, problem.tracks, strict=True)):
        found = problem.space.values(number, spline.by_cell(track))
        assert_close(problem, found, scipy_spline(spline, track.T)(places).T)


def test_the_step_is_the_dense_least_squares(problem):
    steps = np.hstack(problem.space.split(problem.cholesky.backward(problem.projected[-1])))
    for stretch, step in enumerate(steps):
        design, columns = problem.dense(stretch)
        assert_close(problem, step, np.linalg.lstsq(design, columns[:, -1])[0])


def test_the_schur_complement_is_what_the_tracks_leave_of_the_columns(problem):
    for stretch, cost in enumerate(problem.space.cost(problem.penalties, problem.tracks)):
        design, columns = problem.dense(stretch)
        left = columns - design @ np.linalg.lstsq(design, columns)[0]
        seen, projected = (
            problem.columns[:, stretch],
            problem.projected[:, stretch].reshape(CONSTANTS + 1, -1),
        )
        complement = seen @ seen.T - projected @ projected.T
        complement[-1, -1] += cost
        assert_close(problem, complement[:-1], (left.T @ left)[:-1])
        assert_close(problem, complement[-1, -1], left[:, -1] @ left[:, -1])
