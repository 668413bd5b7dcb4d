"""Judge one trace: its error bar, and the doubts about its phase."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, IndexArray
from harmophase.calibration import Calibration
from harmophase.demodulation.quality import causes
from harmophase.demodulation.quality.bridge import SIDE
from harmophase.demodulation.quality.clipping import Clipping, find_clipping
from harmophase.demodulation.quality.diagnosis import HARMFUL, Surroundings, diagnose
from harmophase.demodulation.quality.doubts import Doubt
from harmophase.demodulation.quality.error_bar import (
    ErrorBar,
    calibration_error,
    error_bar,
    phase_noise,
    phase_speed,
)
from harmophase.demodulation.quality.incidents import FAST_STEP, LONGEST, Incidents, Symptom, find_incidents
from harmophase.demodulation.quality.misfit import SteadyMisfit, measure_misfit, noise_floor
from harmophase.demodulation.quality.ripple import Ripple, locked_ripple
from harmophase.demodulation.quality.screening import screen
from harmophase.demodulation.quality.sensitivity import sensitivity_of
from harmophase.demodulation.quality.trials import fits_a_faster_phase
from harmophase.demodulation.sweep import Trace
from harmophase.problems import ResultWarning

MARGIN = LONGEST + 2 * SIDE
"""The windows that a trace needs on each side of those that are judged."""
_UNSCREENED = 3
"""The last windows of a trace, for which the differences need later ones."""
_REPEATING_MISFIT = 0.012
"""Of Um. It stands for a phase error of some milliradians, or a ψm that is wrong by 0.03 rad."""
_GROSS_MISFIT = 0.2
"""Of Um: a misfit that is warned of whatever its form, unless it is white noise."""
_LARGEST_ALLOWANCE = 0.2
"""Of Um: the most misfit that is put down to the motion of a phase that the algorithm still follows."""
_NOT_NOISE = 1.7
"""Times the noise floor, from which on a misfit is something else."""
_WILD_NOISE = 0.3
"""Radians. Such a scatter of the amplitude counts as a gross misfit, which four samples can hide."""
_MOTION_ERROR = 0.07
"""Radians RMS that are warned of at any speed."""
_FAST_PHASE, _LEAST_MOTION_ERROR = 1.0, 1e-3
"""From this many radians a period, a smaller error is warned of too, if it dominates the noise."""
_DOMINANT = 3.0
_UNEVEN_MOTION = 0.3
"""Radians a window from which the algorithm's measured error is put down to the phase's acceleration."""
_KNOWN_MISFIT = 2.0
"""Times a calibration's residual: up to this, its own warning of a misfit has said it all."""
_CLOSE_LOOKS = 256
"""Incidents of a trace that are diagnosed. The phase behind any further harmful one is in doubt."""
RIPPLE_WINDOWS = 4096
"""The windows that a stream keeps, so that the phase crosses its range in them more than once."""
_EXPLAIN_MISFIT = frozenset(each.code for each in (causes.MIRRORED, causes.MODULATION_STEP, causes.TOO_FAST))


@dataclass(frozen=True, eq=False)
class Assignment:
    """What is to be judged in a trace."""

    windows: range
    open_end: bool
    """Whether windows will follow the trace's last, so that an incident there can wait for them."""
    calibration: Calibration | None
    lost: Sequence[tuple[int, int]]
    earlier: FloatArray | None
    """In a stream, the rows phase and Um of windows before the trace."""


@dataclass(frozen=True, eq=False)
class Judgement:
    error_bar: ErrorBar
    doubts: list[Doubt]
    judged_until: int
    eventful: bool
    """Whether the trace holds an incident, be it harmless."""
    extremes: FloatArray
    """As `extremes_of` gives them."""


def judge(trace: Trace, assignment: Assignment) -> Judgement:
    return _Judge(trace, assignment).judgement()


class _Judge:
    """Arrays have one value for each segment, and positions count from the trace's first window."""

    def __init__(self, trace: Trace, assignment: Assignment) -> None:
        self._trace, self._assignment = trace, assignment
        self._base = trace.windows.start
        self._core = range(assignment.windows.start - self._base, assignment.windows.stop - self._base)
        self._screening = screening = screen(trace)
        self._sensitivity = sensitivity_of(trace.kernel.typical)
        self._noise = phase_noise(trace, screening, self._sensitivity)
        self._speed = phase_speed(screening, self._noise) * (trace.estimate is None)
        self._incidents = find_incidents(trace, screening, self._noise, assignment.lost)
        self._clipping = find_clipping(trace, screening)
        self._misfit, self._ripple = self._measure_misfit(), self._measure_ripple()

    def judgement(self) -> Judgement:
        trace, screening = self._trace, self._screening
        steady_motion = self._sensitivity.motion_error(self._speed)
        uneven = (self._speed > _UNEVEN_MOTION) & (self._noise < _WILD_NOISE)
        motion = np.maximum(steady_motion, self._own_error() * uneven)
        misfit = self._warned_misfit(motion)
        steady = self._misfit_cause(misfit) if misfit.any() else None
        doubts, damage, until = self._incident_doubts(misfit > 0, steady)
        # A jump of the phase is no motion, and the misfit that follows from lasting damage needs no warning.
        sound = damage < HARMFUL**2 / LONGEST
        for doubt in doubts:
            if doubt.lasting_from is not None and doubt.cause.code in _EXPLAIN_MISFIT:
                onset = doubt.lasting_from - self._base
                sound[screening.edges[1:] > onset] = False
                misfit = misfit * self._misfits_before(onset, motion)
        if self._clipping is not None:
            doubts += self._clipping_doubts(self._clipping)
        if steady is not None:
            doubts += self._steady_doubts(steady, misfit > 0)
        doubts += self._motion_doubts(motion * (sound & (misfit == 0)))
        bar = error_bar(
            trace,
            screening,
            self._sensitivity,
            self._misfit,
            noise=self._noise,
            damage=damage,
            known_error=np.maximum(steady_motion, self._ripple.phase_error),
            calibration=calibration_error(self._assignment.calibration, self._sensitivity),
        )
        return Judgement(bar, doubts, self._base + until, self._incidents is not None, screening.extremes)

    def _measure_misfit(self, left_out: BoolArray | None = None) -> SteadyMisfit:
        if (incidents := self._incidents) is not None:
            damaged = incidents[incidents.brief].mask(len(self._trace.windows))
            left_out = damaged if left_out is None else left_out | damaged
        return measure_misfit(self._trace, self._screening, left_out)

    def _measure_ripple(self) -> Ripple:
        trace, earlier = self._trace, self._assignment.earlier
        phase, amplitude = trace.phase, trace.amplitude
        if earlier is not None and len(phase) < RIPPLE_WINDOWS:
            phase, amplitude = np.concatenate(
                [earlier, [phase, amplitude.astype(np.float64) * trace.unit]], axis=1
            )
        noise = float(np.partition(self._noise, middle := len(self._noise) // 2)[middle])
        return locked_ripple(
            phase, amplitude, float(self._screening.mean_step.mean()), noise if noise > 0 else 0.0
        )

    def _own_error(self) -> FloatArray:
        """The RMS by which the frames' phases differ from the algorithm's, beyond what noise explains."""
        noise = self._misfit.scatter * self._sensitivity.noise
        return np.sqrt(np.maximum(self._misfit.disagreement - noise**2, 0))

    def _warned_misfit(self, motion: FloatArray) -> FloatArray:
        """The steady misfit where it calls for a warning, and else 0."""
        misfit, noise, screening = self._misfit, self._noise, self._screening
        allowance = np.minimum(misfit.interpolation + motion, _LARGEST_ALLOWANCE)
        tolerated = _REPEATING_MISFIT + allowance
        warned = np.where(misfit.repeating > tolerated, misfit.repeating, 0)
        if self._ripple.confirmed > _REPEATING_MISFIT + 2 * motion.max() + np.fmin.reduce(noise) / 2:
            warned = np.maximum(warned, self._ripple.confirmed)
        scatter = np.fmax(
            misfit.scatter, np.where(noise > _WILD_NOISE + 3 * motion, noise / self._sensitivity.noise, 0)
        )
        if (gross := scatter > _GROSS_MISFIT + allowance).any():
            typical = np.flatnonzero(gross)[np.argsort(scatter[gross])[gross.sum() // 2]]
            floor = noise_floor(self._trace, int(screening.centres[typical])) / screening.amplitude[typical]
            if scatter[typical] > _NOT_NOISE * floor and len(self._trace.windows) > 2:
                warned = np.where(gross, np.maximum(warned, scatter), warned)
        if self._trace.kernel.modulation.bench.fringe and self._trace.estimate is None:
            error = self._own_error()
            warned = np.where(error > tolerated, np.maximum(warned, error), warned)
        return warned * (screening.counts > 0)

    def _misfits_before(self, onset: int, motion: FloatArray) -> BoolArray:
        """The segments before a window that misfit on their own, with nothing behind it pooled in."""
        misfit = self._measure_misfit(np.arange(len(self._trace.windows)) >= onset)
        beyond = misfit.repeating > _REPEATING_MISFIT + misfit.interpolation + motion
        return beyond & (self._screening.edges[:-1] < onset)

    def _misfit_cause(self, misfit: FloatArray) -> Doubt:
        """The doubt that a steady misfit raises, as yet without its windows."""
        trace, kernel, calibration = self._trace, self._trace.kernel, self._assignment.calibration
        nowhere, worst = np.empty((0, 2), dtype=np.int64), int(misfit.argmax())
        if self._clipping is not None:
            return replace(self._clipping_doubts(self._clipping, everywhere=True)[0], runs=nowhere)
        edges = self._screening.edges
        frames = np.arange((edges[worst] + edges[worst + 1]) // 2, edges[worst + 1])
        if (
            misfit[worst] > _GROSS_MISFIT
            and trace.estimate is None
            and fits_a_faster_phase(trace, frames, FAST_STEP)
        ):
            return Doubt(causes.TOO_FAST, nowhere, 0)
        if kernel.scheme.own_shifts is not None:
            remedy = causes.OWN_SHIFTS_REMEDY
        elif kernel.modulation.bench.fringe and trace.estimate is None:
            remedy = causes.FRINGE_REMEDY
        elif calibration is None:
            remedy = causes.STATED_REMEDY.format(period=kernel.scheme.samples_per_period)
        else:
            remedy = causes.TRACKED_REMEDY if kernel.drift else causes.CALIBRATED_REMEDY
        size = f"{misfit[worst]:.0%} of" if misfit[worst] < 1 else "more than"
        return Doubt(causes.MISFIT, nowhere, 0, detail=size, remedy=remedy)

    def _steady_doubts(self, steady: Doubt, segments: BoolArray) -> list[Doubt]:
        calibration = self._assignment.calibration
        if calibration is not None and steady.cause is causes.MISFIT:
            said = any(
                each.code in ("calibration_misfit", "calibration_drift") for each in calibration.warnings
            )
            if said and np.median(self._misfit.scatter) < _KNOWN_MISFIT * calibration.residual:
                return []
        if not len(runs := self._runs(segments)):
            return []
        first = int(runs[0, 0])
        return [
            replace(
                steady,
                runs=runs,
                place=first,
                lasting_from=first if steady.cause is causes.TOO_FAST else None,
            )
        ]

    def _motion_doubts(self, error: FloatArray) -> list[Doubt]:
        if not error.max() > _LEAST_MOTION_ERROR:
            return []
        kernel = self._trace.kernel
        speed = self._speed * (kernel.scheme.samples_per_period / kernel.grid.step)
        # The error scatters the amplitude as noise does, so the frames must tell how much noise there is.
        noise = np.fmin(self._noise, self._misfit.scatter.min() * self._sensitivity.noise)
        fast = (speed > _FAST_PHASE) & (error > _LEAST_MOTION_ERROR) & (error > _DOMINANT * noise)
        warned = fast | ((error > _MOTION_ERROR) & (error > noise))
        if not len(runs := self._runs(warned)):
            return []
        detail = f"about {speed[warned].max():.2g} rad a period, which costs about {error[warned].max():.2g}"
        return [Doubt(causes.MOTION, runs, int(runs[0, 0]), detail=detail)]

    def _clipping_doubts(self, clipping: Clipping, *, everywhere: bool = False) -> list[Doubt]:
        kernel, windows = self._trace.kernel, clipping.windows
        if not everywhere:
            windows = windows[(windows >= self._core.start) & (windows < self._core.stop)]
        if not len(windows):
            return []
        reach = int(kernel.scheme.length / kernel.grid.step / 2) + 1
        breaks = np.flatnonzero(np.diff(windows) > 2 * reach)
        runs = np.stack([windows[[0, *(breaks + 1)]] - reach, windows[[*breaks, -1]] + reach], axis=1)
        detail = " and ".join(f"{level:.9g}" for level in clipping.levels)
        return [Doubt(causes.CLIPPING, self._base + runs, self._base + int(windows[0]), detail=detail)]

    def _runs(self, segments: BoolArray) -> IndexArray:
        """The first and last window number of each run of segments, as far as they are to be judged."""
        changes = np.flatnonzero(np.diff(segments, prepend=False, append=False))
        bounds = self._screening.edges[changes].reshape(-1, 2).clip(self._core.start, self._core.stop)
        runs: IndexArray = self._base + bounds[bounds[:, 1] > bounds[:, 0]] - np.arange(2)
        return runs

    def _incident_doubts(
        self, misfitting: BoolArray, steady: Doubt | None
    ) -> tuple[list[Doubt], FloatArray, int]:
        """The doubts, the variance that the incidents add, and the position up to which all is judged."""
        trace, screening, incidents = self._trace, self._screening, self._incidents
        damage, until = np.zeros(len(screening.counts)), self._core.stop
        if self._assignment.open_end:
            until = min(until, len(trace.windows) - _UNSCREENED)
        if incidents is None:
            return [], damage, until
        incidents, surplus = _most_serious(incidents)
        segments = screening.segment_of(incidents.first)
        clipped = np.zeros(len(incidents), dtype=np.bool_)
        if self._clipping is not None:
            bounds = np.searchsorted(self._clipping.windows, [incidents.first, incidents.last + 1])
            clipped = bounds[1] > bounds[0]
        noise = np.nan_to_num(self._noise[segments])
        found = diagnose(
            trace, screening, self._sensitivity, incidents, Surroundings(noise, clipped, misfitting[segments])
        )
        worst = screening.segment_of(incidents.worst)
        np.add.at(damage, worst, 2 * found.error**2 / np.maximum(screening.counts[worst], 1))

        due = (incidents.last >= self._core.start) & (incidents.first < until)
        if (
            self._assignment.open_end
            and (waiting := incidents.brief & (incidents.last + SIDE >= until)).any()
        ):
            due &= ~waiting
            until = min(until, int(incidents.first[waiting][0]))
        doubts = []
        for cause in dict.fromkeys(found.causes):
            chosen = due & np.array([each is cause for each in found.causes])
            if cause is not None and chosen.any():
                doubt = self._incident_doubt(cause, incidents[chosen], found.lasting[chosen])
                if cause is causes.MISFIT and steady is not None:
                    doubt = replace(
                        doubt, cause=steady.cause, detail=steady.detail, remedy=steady.remedy, brief=False
                    )
                doubts.append(doubt)
        if doubts and len(surplus):
            # The cause that is most common stands for those that were not looked at.
            common = max(doubts, key=lambda each: len(each.runs))
            runs = self._base + np.stack([surplus.first, surplus.last], axis=1)
            doubts.append(replace(common, runs=runs, place=int(runs[0, 0]), lasting_from=int(runs[0, 0])))
        return doubts, damage, until

    def _incident_doubt(self, cause: ResultWarning, incidents: Incidents, lasting: BoolArray) -> Doubt:
        likelihood, detail = self._trace.kernel.likelihood, ""
        if cause is causes.CLIPPING and self._clipping is not None:
            detail = self._clipping_doubts(self._clipping, everywhere=True)[0].detail
        elif likelihood is not None:
            detail = f"at most {likelihood.max_rate:.3g} rad a period"
        runs = self._base + np.stack([incidents.first, incidents.last], axis=1)
        sudden = incidents.brief[0] and not incidents.show(Symptom.GAP | Symptom.FLAT)[0]
        place = self._base + int(
            incidents.worst[0] if sudden else incidents.first[0] + (incidents.first[0] > 0)
        )
        onset = int(runs[lasting][0, 0]) if lasting.any() else None
        return Doubt(cause, runs, place, onset, brief=True, detail=detail)


def _most_serious(incidents: Incidents) -> tuple[Incidents, Incidents]:
    """The incidents to look at closely, and those of the others that may do harm."""
    size = np.maximum(incidents.level_change, incidents.phase_change)
    serious = incidents.show(~Symptom.OUTLIER) | (size > HARMFUL)
    # The earliest serious ones come first, so that the phase is vouched for as far as possible.
    order = np.argsort(np.where(serious, -np.inf, -size), kind="stable")
    rest = order[_CLOSE_LOOKS:]
    return incidents[np.sort(order[:_CLOSE_LOOKS])], incidents[rest[serious[rest]]]
