"""The sums S and C of a bounded stretch of samples, and the signal model that they imply."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harmophase.algorithms import Guards, Scheme
from harmophase.arrays import FloatArray, IndexArray
from harmophase.demodulation.grid import WindowGrid
from harmophase.demodulation.kernel import Kernel, build_kernel
from harmophase.drift import Drift
from harmophase.model import IDEAL_BENCH
from harmophase.modulation import Modulation
from harmophase.problems import HarmophaseError
from harmophase_service.plots.marks import finite
from harmophase_service.plots.stretch import MOST_CELLS, ShownSamples
from harmophase_service.plots.thinning import spread

_COMPARED_WINDOWS = 31
_MOST_SAMPLES = 101
_NEIGHBOURS = 16
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Quadratures:
    """The stretch's windows that hold no void sample."""

    kernel: Kernel
    stretch: ShownSamples
    centres: FloatArray
    """Samples from the stretch's start."""
    phasors: NDArray[np.complex128]
    """C + i S, in the stretch's unit."""
    offsets: FloatArray

    @property
    def amplitude(self) -> float:
        """Um: the median length of the phasors that are more than rounding; 0 without any."""
        lengths = np.abs(self.phasors)
        lengths = lengths[lengths > _ROUNDING * np.abs(finite([self.stretch.values])).max(initial=0)]
        return float(np.median(lengths)) if len(lengths) else 0.0

    def period(self, window: int) -> IndexArray:
        """The samples of the period at a window's middle; an even choice of them if they are many."""
        scheme, centre = self.kernel.scheme, self.centres[window]
        half = min(scheme.samples_per_period, scheme.length - 1) / 2
        first = max(math.ceil(centre - half), math.ceil(centre - scheme.centre - 0.5), 0)
        last = min(math.floor(centre + half), len(self.stretch.values) - 1)
        index: IndexArray = first + spread(last - first + 1, _MOST_SAMPLES)
        return index

    def typical_window(self, misfit: FloatArray | None = None) -> int:
        """Of some windows that are not dark, the one that the model fits neither best nor worst.

        `misfit` is that of another model than `model`, at each sample.
        """
        bright = np.flatnonzero(np.abs(self.phasors) >= self.amplitude / 3)
        windows = bright[spread(len(bright), _COMPARED_WINDOWS)].tolist()

        def mean_square(window: int) -> float:
            index = self.period(window)
            if misfit is None:
                left = np.subtract(self.stretch.values[index], self.model(window, index.astype(np.float64)))
            else:
                left = misfit[index]
            return float(np.nan_to_num(np.square(left).mean(), nan=np.inf))

        return int(sorted(windows, key=mean_square)[len(windows) // 2])

    def model(self, window: int, time: FloatArray) -> FloatArray:
        """The signal near a window, at times in samples from the stretch's start.

        U0 and Um are medians over the neighbours: a window's own values would hide a wrong ψm or θ.
        """
        modulation, scheme = self.kernel.modulation, self.kernel.scheme
        near = np.s_[max(window - _NEIGHBOURS, 0) : window + _NEIGHBOURS + 1]
        offset, amplitude = float(np.median(self.offsets[near])), float(np.median(np.abs(self.phasors[near])))
        phase = self._phase(window, time)
        if scheme.own_shifts is not None:
            shifts = scheme.own_shifts[np.rint(time - self.centres[window] + scheme.centre).astype(np.int64)]
            return IDEAL_BENCH.signal(0.0, np.zeros_like(time), phase + shifts, offset, amplitude)
        offset += modulation.dark_offset / self.stretch.divisor
        return self.stretch.signal(modulation, self.kernel.drift, time, phase, offset, amplitude)

    def _phase(self, window: int, time: FloatArray) -> FloatArray:
        """The polynomial through the phases of a window and of those that adjoin it."""
        steps = (self.centres - self.centres[window]) / self.kernel.scheme.step
        adjoining = np.abs(steps) < 1.5
        phases = np.unwrap(np.angle(self.phasors[adjoining]))
        course = np.polyfit(steps[adjoining], phases, len(phases) - 1) if len(phases) > 1 else phases
        phase: FloatArray = np.polyval(course, (time - self.centres[window]) / self.kernel.scheme.step)
        return phase


def quadratures(
    stretch: ShownSamples, scheme: Scheme, modulation: Modulation, guards: Guards, drift: Drift | None = None
) -> Quadratures:
    grid = WindowGrid(scheme.step, scheme.length)
    windows = grid.within(stretch.start, stretch.start + len(stretch.values))
    windows = windows[: max(MOST_CELLS // scheme.length, 1)]
    if not windows:
        raise HarmophaseError("too_few_samples", "The samples fill no window. Send more samples.", "samples")
    kernel = build_kernel(scheme, modulation, guards, drift=drift)
    first = grid.start(windows.start) - stretch.start
    values = stretch.values[first : grid.end(windows[-1]) - stretch.start]
    void = np.isnan(values)
    sine, cosine, offset = kernel.sums(
        np.where(void, 0, values - modulation.dark_offset / stretch.divisor), windows
    )
    starts, lags = grid.locate(windows.start, np.arange(len(windows)))
    voids_before = np.append(0, np.cumsum(void))
    whole = (voids_before[starts] == voids_before[starts + scheme.length]) & np.isfinite(sine + cosine)
    centres = first + starts + scheme.centre + lags
    return Quadratures(kernel, stretch, centres[whole], (cosine + 1j * sine)[whole], offset[whole])
