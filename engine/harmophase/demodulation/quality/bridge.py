"""Score how a track behind an event goes on from the track before it: smoothly, or by a step.

A track is a straight line, plus a smooth random course, plus white noise: a Gaussian process. Nothing is
known of that course's length or size, so the likelihood is summed over a ladder of each. A still phase is
then held to its line, and a lively one may swing. A score is −2 ln of that likelihood, so lower is better.
"""

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, IndexArray

SIDE = 12
"""Windows on each side of an event."""
_LEAST_SIDE = 4
_LENGTHS = 1.5 * 2.0 ** np.arange(6)
"""Windows over which the course stays correlated."""
_POWERS = 10.0 ** np.arange(-1, 12)
"""Its variance ÷ that of the noise."""
_ROUNDING = 1e-7


def sides(first: IndexArray, last: IndexArray) -> IndexArray:
    """Events × 2 SIDE: the windows before and behind each. They may lie outside the trace."""
    return np.hstack([first[:, None] - np.arange(SIDE, 0, -1), last[:, None] + 1 + np.arange(SIDE)])


class Bridge:
    """Of `tracks`, which are tracks × events × the `windows` of `sides`. Those not `known` are left out.

    `least_noise` is what each event's tracks may do by chance, although its sides happen not to show it.

    Attributes:
        spanned: Whether an event has windows enough on both sides. Else its other values mean nothing.
        step, error: Tracks × events: the step across the event, and its standard error.
        free: The score if the step may have any size.
    """

    def __init__(
        self, tracks: FloatArray, windows: IndexArray, known: BoolArray, least_noise: FloatArray
    ) -> None:
        self.spanned: BoolArray = known.reshape(-1, 2, SIDE).sum(axis=2).min(axis=1) >= _LEAST_SIDE
        known = known | ~self.spanned[:, None]
        layouts, layout = np.unique((windows - windows[:, :1] + 1) * known, axis=0, return_inverse=True)
        variances, bases = _components(layouts)
        weights = 1 / (1 + variances[layout][:, :, None] * _POWERS[:, None])
        values = np.where(known & self.spanned[:, None], tracks, 0)
        values = bases[layout] @ np.moveaxis(values, 0, -1)[:, None]
        behind = bases[..., SIDE:].sum(axis=-1, keepdims=True)[layout]

        def summed(products: FloatArray) -> FloatArray:
            """Tracks × events × courses."""
            return np.moveaxis((weights @ products).reshape(len(known), -1, products.shape[-1]), -1, 0)

        self._information = summed(behind**2)
        self._steps = summed(behind * values) / self._information
        self._freedom = known.sum(axis=1, keepdims=True) - 2
        self._left = np.maximum(summed(values**2) - self._steps**2 * self._information, 0)
        self._left += self._freedom * (least_noise[:, None] + _ROUNDING) ** 2
        self._prices = -np.log(weights).sum(axis=-1).reshape(len(known), -1)
        self.free, shares = self._score(self._left)
        self.step: FloatArray = (shares * self._steps).sum(axis=-1)
        variance = self._left / self._freedom / self._information + (self._steps - self.step[..., None]) ** 2
        self.error: FloatArray = np.sqrt((shares * variance).sum(axis=-1))

    def joined(self, track: int, latitude: FloatArray, step: FloatArray | float = 0.0) -> FloatArray:
        """The score if the track's step lies within `latitude` of `step`."""
        beyond = np.abs(self._steps[track] - np.asarray(step)[..., None]) - latitude[:, None]
        return self._score(self._left[track] + np.maximum(beyond, 0) ** 2 * self._information[0])[0]

    def _score(self, squares: FloatArray) -> tuple[FloatArray, FloatArray]:
        """With each course's share of the likelihood."""
        scores = self._freedom * np.log(squares) + self._prices
        best = scores.min(axis=-1, keepdims=True)
        likelihoods = np.exp((best - scores) / 2)
        total = likelihoods.sum(axis=-1, keepdims=True)
        return (best - 2 * np.log(total))[..., 0], likelihoods / total


def _components(layouts: IndexArray) -> tuple[FloatArray, FloatArray]:
    """Layouts × lengths × …: the course's independent parts beside a line, by their variances and weights.

    A layout holds the times of the windows, and 0 for those that are left out.
    """
    known, time = (layouts > 0)[..., None], layouts[..., None].astype(np.float64)
    line = np.concatenate([known, time], axis=-1)
    beside_line = (known * np.eye(2 * SIDE) - line @ np.linalg.pinv(line))[:, None]
    covariance = np.exp(-np.square((time - time.swapaxes(1, 2))[:, None] / _LENGTHS[:, None, None]) / 2)
    variances, vectors = np.linalg.eigh(beside_line @ covariance @ beside_line)
    return np.maximum(variances, 0), vectors.swapaxes(-1, -2) @ beside_line
