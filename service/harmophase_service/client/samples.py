"""Samples as they travel: one array whose last row is the reference, if there is one."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from harmophase.arrays import SampleArray
from harmophase.checks import sample_array
from harmophase.problems import HarmophaseError


@dataclass(frozen=True, eq=False)
class Outgoing:
    rows: SampleArray
    leading_shape: tuple[int, ...]
    """Of the samples as they were given, which the result follows."""
    layout: dict[str, Any]
    """The parameters that tell the service what the rows are."""

    @classmethod
    def of(cls, samples: ArrayLike, reference: ArrayLike | None = None) -> "Outgoing":
        array = sample_array(samples)
        rows, layout = np.atleast_2d(array), dict[str, Any](channel="all")
        if reference is not None:
            layout["reference"] = len(rows)
            rows = np.vstack([rows, reference_array(reference, array.shape[-1])])
        return cls(rows.astype(np.float64) if rows.itemsize > 8 else rows, array.shape[:-1], layout)

    def result_shape(self, options: Mapping[str, Any]) -> tuple[int, ...]:
        """The leading shape of a result of one row. As in the engine, `all` beams are never flat."""
        return (1,) if isinstance(beam := options.get("beam"), str) and beam == "all" else self.leading_shape

    def as_file(self) -> tuple[bytes, dict[str, Any]]:
        """The body to send, and the parameters that describe it."""
        if 0 < self.rows.shape[1] < len(self.rows):
            # In an NPY file, the shorter axis would count as the channels.
            described = {"dtype": self.rows.dtype.str, "channels": len(self.rows)}
            return self.rows.T.tobytes(), self.layout | described
        file = io.BytesIO()
        np.save(file, self.rows[0] if len(self.rows) == 1 else self.rows, allow_pickle=False)
        return file.getvalue(), self.layout


def reference_array(reference: ArrayLike, n_samples: int) -> SampleArray:
    if (array := sample_array(reference)).shape != (n_samples,):
        detail = (
            f"The reference has the shape {array.shape}. Give one value for each of the {n_samples} samples."
        )
        raise HarmophaseError("invalid_samples", detail, "reference")
    return array
