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

from harmophase.likelihood.knots import Knots, Matrix, ratio, smooth


@dataclass(frozen=True, eq=False)
class Tile:
    knots: Knots
    samples: Matrix
    """Less their local offset; see `remove_offset`."""
    shift: Matrix
    gain: Matrix
    base: Matrix | None
    """`None` where it is 1 throughout."""
    pickup: Matrix | None
    present: NDArray[Any]
    """The number of samples in each span that are not missing."""
    held: NDArray[Any] | None
    """At each knot, the share of the local mean that is left in as signal because the offset is known."""
    is_shallow: bool
    """Whether the modulation leaves most of one quadrature in the local mean."""

    @cached_property
    def _inverse_base(self) -> NDArray[Any]:
        free = 1.0 if self.held is None else 1 - self.held
        return ratio(free, mean_base(self.knots, self.base, len(self.present)))

    def remove_offset(self, values: Matrix) -> NDArray[Any]:
        """Take the local multiple of `base` out of `values`, in place, and return it at each knot.

        This is a linear filter that removes a constant or a ramp exactly. The samples have passed it too.
        """
        offset: NDArray[Any] = self.knots.mean(self.knots.wide, values) * self._inverse_base
        subtract_offset(self.knots, values, self.base, offset)
        return offset


def mean_base(knots: Knots, base: Matrix | None, spans: int) -> NDArray[Any]:
    if base is None:
        return smooth(knots.wide, np.full(spans, knots.spacing, knots.dtype))
    return knots.mean(knots.wide, base)


def local_offset(knots: Knots, values: Matrix, base: Matrix | None) -> NDArray[Any]:
    return ratio(knots.mean(knots.wide, values), mean_base(knots, base, values.shape[1]))


def subtract_offset(knots: Knots, values: Matrix, base: Matrix | None, offset: NDArray[Any]) -> None:
    removed = knots.spread(offset)
    if base is not None:
        removed *= base
    values -= removed
