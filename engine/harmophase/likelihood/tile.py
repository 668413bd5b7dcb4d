"""A stretch of samples beside the known parts of the model, ready to be fitted.

    u = dark + U0 · base + Um · (gain · F(φ + shift) + pickup)

`base` is the light's gain g. Behind AC coupling it is 1, and the part of U0 · g that passes, which is known
from the bench's visibility, joins `pickup`. A missing sample is 0 in every one of these, and so has no say.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.likelihood.knots import Knots, Matrix, ratio


@dataclass(frozen=True, eq=False)
class Tile:
    knots: Knots
    samples: Matrix
    """Less their local offset; see `remove_offset`."""
    shift: Matrix
    gain: Matrix
    base: Matrix
    pickup: Matrix | None
    present: NDArray[Any]
    """The number of samples in each span that are not missing."""
    max_rate: float
    """The fastest motion that is looked for, in radians in one `knots.period`."""

    @cached_property
    def _mean_base(self) -> NDArray[Any]:
        return self.knots.mean(self.knots.wide, self.base)

    def remove_offset(self, values: Matrix) -> NDArray[Any]:
        """Take the local multiple of `base` out of `values`, in place, and return it at each knot."""
        return remove_offset(self.knots, values, self.base, self._mean_base)


def remove_offset(knots: Knots, values: Matrix, base: Matrix, mean_base: NDArray[Any]) -> NDArray[Any]:
    """A linear filter that removes a constant or a ramp exactly. Samples and model pass the same one."""
    offset = ratio(knots.mean(knots.wide, values), mean_base)
    removed = knots.spread(offset)
    removed *= base
    values -= removed
    return offset
