"""The warnings that a channel's phase may be wrong, and the thresholds behind them."""

import statistics

import numpy as np

from harmophase.arrays import FloatArray, SampleArray
from harmophase.demodulation.conversion import convert
from harmophase.demodulation.probes import Fit, Probes
from harmophase.demodulation.sweep import Observations, Sweep
from harmophase.demodulation.unwrapping import FAST_STEP
from harmophase.problems import ResultWarning

_GROSS_MISFIT = 0.2
_SYSTEMATIC_MISFIT = 0.012
_MOTION_ALLOWANCE = 0.01
"""Times the cube of the phase's step: the misfit of a parabola to a fast phase."""
_FADED = 0.1
_CLIPPED = 0.004
"""How far, in units of Um, the model must run past the extreme sample."""
_RAILS = {-1: {0, *(-(2**bits) for bits in range(7, 64))}, 1: {2**bits - 1 for bits in range(7, 65)}}
"""The lowest and the highest codes of ADCs."""
_MOTION_ERROR = 0.1


def judge(sweep: Sweep, seen: Observations, *, probe: bool, calibrated: bool) -> list[ResultWarning]:
    """The warnings for one swept channel, whose phase is still unwrapped and not decimated."""
    total = len(sweep.windows)
    warnings = []
    if seen.gaps.count:
        warnings.append(
            ResultWarning(
                "gaps",
                f"{seen.gaps.count} of {total} windows hold a missing or non-finite sample and have no "
                f"phase, the first {_near(sweep, seen.gaps.first)}. Whole turns may have been lost at a gap.",
            )
        )
    contrast = _fading(sweep, seen)
    if probe and seen.amplitudes:
        probes = Probes(sweep, lambda: _windows_of_interest(sweep, seen))
        fit = probes.fit()
        warnings += _clipping(fit, seen)
        overshoot = _overshoot(fit)
        for _ in range(2):
            if overshoot.max() <= 1:
                break
            probes.refine(fit)
            overshoot = _overshoot(fit := probes.fit())
        worst = int(overshoot.argmax())
        if fit.residual[worst] > _GROSS_MISFIT and _is_white(sweep, int(fit.position[worst])):
            contrast = (
                f"The samples {_near(sweep, fit.position[worst])} look like noise, with no clear fringes."
            )
        elif overshoot[worst] > 1:
            warnings.append(_misfit(sweep, fit, worst, calibrated))
        else:
            warnings += _motion(sweep, fit)
    if contrast:
        remedy = "The phase there means nothing, and turns may be lost. Check the light and the channel."
        warnings.append(ResultWarning("low_contrast", f"{contrast} {remedy}"))
    if seen.fast_steps.count:
        warnings.append(
            ResultWarning(
                "fast_phase",
                f"{seen.fast_steps.count} of {total} phase steps are close to π (above {FAST_STEP:.2f} rad), "
                f"the first {_near(sweep, seen.fast_steps.first)}. Unwrapping may have slipped by whole "
                "turns. Modulate faster, or reduce the motion or the noise.",
            )
        )
    return warnings


def _near(sweep: Sweep, position: int) -> str:
    return f"near sample {sweep.kernel.grid.centre(sweep.windows[position]):.0f}"


def _fading(sweep: Sweep, seen: Observations) -> str | None:
    if seen.flat.count:
        return (
            f"{seen.flat.count} of {len(sweep.windows)} windows have no fringe contrast at all and no phase, "
            f"the first {_near(sweep, seen.flat.first)}."
        )
    amplitude, position = seen.weakest
    if seen.amplitudes and amplitude < _FADED * (usual := statistics.median_high(seen.amplitudes)):
        share = amplitude / usual
        return f"The fringe contrast falls to {share:.1%} of its usual level {_near(sweep, position)}."
    return None


def _windows_of_interest(sweep: Sweep, seen: Observations) -> list[int]:
    extremes = [
        begin + int((sweep.samples[begin:end] == value).argmax())
        for value, begin, end in (seen.lowest, seen.highest)
    ]
    grid = sweep.kernel.grid
    positions = [int((index - grid.length / 2) / grid.step) for index in extremes]
    return [*positions, seen.weakest[1], seen.fast_steps.first]


def _overshoot(fit: Fit) -> FloatArray:
    """Each probe's misfit, relative to what is tolerated."""
    tolerated = _SYSTEMATIC_MISFIT + _MOTION_ALLOWANCE * fit.speed**3
    return np.maximum(fit.residual / _GROSS_MISFIT, fit.systematic / tolerated)


def _misfit(sweep: Sweep, fit: Fit, worst: int, calibrated: bool) -> ResultWarning:
    residual = fit.residual[worst]
    size = f"{residual:.0%} of" if residual < 1 else "more than"
    if sweep.kernel.scheme.own_shifts is not None:
        remedy = "Check the algorithm's shifts and step."
    elif calibrated:
        stale = "" if sweep.kernel.drift else ", or from the calibration (calibrate=track follows a change)"
        remedy = f"The signal departs from the model{stale}. See plot=fit."
    else:
        remedy = (
            f"Check samples_per_period (now {sweep.kernel.scheme.samples_per_period:.9g}) first, then theta "
            "and psi_m. calibrate=once measures them, and calibrate=track follows their drift."
        )
    return ResultWarning(
        "model_misfit",
        f"The samples do not fit the stated modulation: {_near(sweep, fit.position[worst])} the misfit is "
        f"{size} the fringe amplitude, so the phase may be wrong. {remedy}",
    )


def _motion(sweep: Sweep, fit: Fit) -> list[ResultWarning]:
    """A warning if the phase moves so fast that the algorithm itself errs, as one-period algorithms do."""
    kernel, speed = sweep.kernel, float(fit.speed.max())
    if speed < _MOTION_ERROR / 2:
        return []
    window, weights = kernel.typical.window, kernel.typical.weights
    phases = np.arange(8)[:, None] * (np.pi / 4)
    ideal = np.cos(phases + speed / kernel.grid.step * window.time + window.shifts) * window.gain
    error = np.abs(np.angle(ideal @ (weights[1] + 1j * weights[0]) * np.exp(-1j * phases[:, 0]))).max()
    if not error > _MOTION_ERROR:
        return []
    message = (
        f"The phase moves by up to {speed:.2g} rad a window, at which {kernel.scheme.name} errs by about "
        f"{error:.2g} rad. Use compensated, with a higher order if need be, or modulate faster."
    )
    return [ResultWarning("motion_error", message)]


def _is_white(sweep: Sweep, position: int) -> bool:
    """Whether the samples around a window have no spectral line: neither a carrier nor fringes."""
    step = sweep.kernel.grid.step
    half = int(max(512, 8 * min(step, sweep.kernel.grid.length)))
    middle = int(position * step)
    data = convert(sweep.samples[max(0, middle - half) : middle + half], sweep.kernel.modulation)
    values = data.values if data.missing is None else data.values[~data.missing]
    if len(values) < 128:
        return False
    power = np.abs(np.fft.rfft(values - values.mean())[1:]) ** 2
    return bool(power.max() <= (np.log(len(power)) + 8) * power.mean())


def _clipping(fit: Fit, seen: Observations) -> list[ResultWarning]:
    levels = [
        f"{level:.9g}"
        for level, sign in ((seen.lowest[0], -1), (seen.highest[0], 1))
        if _is_clipped(fit, level, sign)
    ]
    message = (
        f"The signal is clipped at {' and '.join(levels)}, which distorts the phase. "
        "Lower the gain, or widen the ADC's range."
    )
    return [ResultWarning("clipping", message)] if levels else []


def _is_clipped(fit: Fit, level: float, sign: int) -> bool:
    """Whether samples pile up at the extreme `level` while the model runs on past it."""
    piled = (fit.samples == level) & fit.used
    if np.count_nonzero(piled) < 3:
        return False
    probe = int(piled.sum(axis=(1, 2)).argmax())
    if fit.residual[probe] > 1:
        return False
    code = _code_size(fit.samples[probe]) / fit.amplitude[probe]
    if level in _RAILS[sign]:
        # At small N a still phase bends the model to the clipped samples, but its crest passes the rail.
        extreme = fit.middle[probe] + sign * fit.amplitude[probe]
        past = sign * (extreme - level) / fit.amplitude[probe]
        if past > _CLIPPED + code + fit.residual[probe]:
            return True
    excess = sign * fit.excess[piled]
    chance = 3 * fit.residual[probe] / np.sqrt(len(excess))
    return bool(excess.mean() > _CLIPPED + code / 2 + chance)


def _code_size(samples: SampleArray) -> float:
    return 1.0 if samples.dtype.kind != "f" or (samples == np.rint(samples)).all() else 0.0
