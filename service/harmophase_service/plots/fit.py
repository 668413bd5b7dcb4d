"""How well the signal model fits: the quadratures, a period's samples over the model, and the misfit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from harmophase.algorithms import choose_scheme
from harmophase.arrays import TURN, FloatArray, IndexArray
from harmophase.calibration import Calibration
from harmophase.demodulation import demodulate
from harmophase.demodulation.options import check_options
from harmophase.demodulation.plan import Plan, make_plan
from harmophase.drift import Drift
from harmophase.modulation import Modulation
from harmophase.problems import HarmophaseError
from harmophase_service.jobs.selection import Selection
from harmophase_service.jobs.signal import channel_names, engine_options
from harmophase_service.outcome import Outcome, Provenance
from harmophase_service.plots import marks, style
from harmophase_service.plots.beams import ShownBeams, draw_drives, draw_harmonics
from harmophase_service.plots.explanation import Explanation, explain, without_bench
from harmophase_service.plots.misfit import COLOURS, WITH, WITHOUT, draw_misfits
from harmophase_service.plots.quadratures import Quadratures, quadratures
from harmophase_service.plots.sheet import Sheet, caption
from harmophase_service.plots.stretch import MOST_CELLS, ShownSamples, choose_stretch

_MOST_CHANNELS = 3
_MOST_DOTS = 600
_CROWDED = 60
"""So many samples would hide the model, so they go behind it."""
_MODEL_POINTS = 600
_WIDEST_VIEW = 4.0
_ROW_INCHES = (2.8, 1.9, 1.9)
"""Of the quadratures and the period, and of the misfit and the drive below them."""

ModelCurve = Callable[[FloatArray], FloatArray]


def fit(outcome: Outcome, source: Provenance) -> Sheet:
    assert source.recording is not None
    channels = source.recording.channels[:_MOST_CHANNELS]
    plan, drifts, reach = _as_demodulated(outcome, source)
    calibrations, start = plan.calibrations, plan.request.start_index
    shown = [
        _ChannelFit(choose_stretch(channel, reach, start, plan.scheme), plan, row, drifts)
        for row, channel in enumerate(channels)
    ]
    heights = [inches for each in shown for inches in _ROW_INCHES[: each.rows]]
    grid = {"width_ratios": (1, 1.15), "height_ratios": heights}
    sheet = Sheet("Fit of the signal model", "", len(heights), 2, 0.4 + sum(heights), **grid)
    labels, panels = sheet.channels(channel_names(source.recording), _MOST_CHANNELS), iter(sheet.panels)
    for label, channel, each in zip(labels, channels, shown, strict=False):
        prefix, stretch = f"{label}: " if len(shown) > 1 else "", each.stretch
        own = [next(panels) for _ in range(2 * each.rows)]
        _frame(sheet, own[0], own[1], stretch.unit)
        caption(own[0], label if len(shown) > 1 else "Quadratures")
        if len(stretch.values) < len(channel.samples):
            last = stretch.start + len(stretch.values) - 1
            sheet.notes.append(f"{prefix}Drawn from samples {stretch.start:,} to {last:,}.")
        each.draw(sheet, own, prefix)
    if not calibrations:
        sheet.notes.append("A wrong ψm, θ or N moves the dots off the circle. Calibration measures them.")
    stated = "own shifts" if plan.scheme.own_shifts is not None else _values(plan.modulations[0])
    sheet.subtitle = (
        _measured(labels, calibrations) or f"Not calibrated: {stated}, algorithm {plan.scheme.name}"
    )
    return sheet


def _as_demodulated(outcome: Outcome, source: Provenance) -> tuple[Plan, Sequence[Drift], int]:
    """The plan and the drifts behind the outcome, and for how many samples they hold."""
    recording, result = source.recording, outcome.result
    assert recording is not None
    request = check_options(engine_options(source.parameters, recording, source.settings)[0])
    count, reach = len(recording.channels), recording.n_samples
    reference = recording.reference if isinstance(recording, Selection) else None
    calibrations = result if source.job == "calibrate" else result.calibrations
    if reference is None:
        return make_plan(request, count, calibrations), getattr(result, "drifts", ()), reach
    if source.job == "calibrate":
        # A calibration does not hold the carrier's course, so the reference is followed anew.
        reach = min(reach, MOST_CELLS)
        result = demodulate(
            [channel.samples[:reach] for channel in recording.channels[:_MOST_CHANNELS]],
            reference=reference.samples[:reach],
            calibration=calibrations[:_MOST_CHANNELS],
            start_index=request.start_index,
            guards=request.guards,
        )
    period = result.step / request.decimate
    calibrations = [replace(each, samples_per_period=period) for each in calibrations]
    return make_plan(request, count, calibrations, reference_period=period), result.drifts, reach


class _ChannelFit:
    """One channel's stretch, with the models and the quadratures that its panels show."""

    def __init__(self, stretch: ShownSamples, plan: Plan, row: int, drifts: Sequence[Drift]) -> None:
        self.stretch, self._plan, self._row = stretch, plan, row
        self._modulation, self._drift = plan.modulations[row], drifts[row] if drifts else None
        bench = self._modulation.bench
        self._is_usable = not plan.calibrations or plan.calibrations[row].is_usable
        # Every calibration fits some intensity modulation, but lists it only where it is more than noise.
        has_terms = (
            bool(plan.calibrations[row].effects if plan.calibrations else bench.light) or not bench.is_basic
        )
        # On a faulty bench or at a fast motion, a linear algorithm's error would pass for misfit.
        by_likelihood = self._is_usable and (has_terms or plan.by_likelihood)
        separator = plan.separators[row] if plan.separators and self._is_usable else None
        self._beams = (
            ShownBeams(stretch, plan.calibrations[row], separator, self._drift) if separator else None
        )
        self._alone = self._beams.stretches[0] if self._beams else stretch
        self._full = explain(self._alone, self._modulation, self._drift) if by_likelihood else None
        self._bare = (
            explain(stretch, without_bench(self._modulation), self._drift)
            if has_terms and self._full
            else None
        )
        self._further = plan.calibrations[row].beams if plan.calibrations else ()
        self._shows_drive = self._is_usable and bool(bench.drive or self._further)
        self.rows = 1 + bool(self._bare) + self._shows_drive

    def draw(self, sheet: Sheet, panels: Sequence[Axes], prefix: str) -> None:
        if not self._is_usable:
            sheet.notes.append(f"{prefix}There is no model to draw.")
            return
        self._draw_fit(sheet, panels, prefix)
        if self._beams:
            sheet.notes.append(prefix + self._beams.note)
        if self._shows_drive:
            draw_drives(sheet, panels[-2], self._modulation, self._further)
            if self._beams and self._further:
                self._beams.draw_phases(panels[-1], self._modulation)
            else:
                draw_harmonics(panels[-1], self._modulation)

    def _draw_fit(self, sheet: Sheet, panels: Sequence[Axes], prefix: str) -> None:
        circle, period, *misfit_panels = panels
        plan, full, bare = self._plan, self._full, self._bare
        used = self._corrected(full) if full and bare else self._quadratures(self._alone, self._modulation)
        if not (amplitude := used.amplitude):
            sheet.notes.append(f"{prefix}The samples hold no fringe to draw.")
            return
        if plan.calibrations and (before := _before(sheet, prefix, plan, self._row, self.stretch)):
            _dots(
                sheet, circle, before, amplitude, style.RULE if bare else style.ORANGE, "Before calibration"
            )
        if not (full and bare):
            _dots(
                sheet,
                circle,
                used,
                amplitude,
                style.BLUE,
                "After calibration" if plan.calibrations else "As stated",
            )
            window = used.typical_window(full.misfit if full else None)
            model = self._with_others(full.at if full else partial(used.model, window))
            _one_period(
                sheet, period, used, used.period(window), self.stretch, {"Model": (model, style.BLUE)}
            )
            return
        raw = self._quadratures(self.stretch, without_bench(self._modulation))
        for name, found in ((WITHOUT, raw), (WITH, used)):
            _dots(sheet, circle, found, amplitude, COLOURS[name], name)
        explanations, index = {WITHOUT: bare, WITH: full}, used.period(used.typical_window(full.misfit))
        models = {WITHOUT: (bare.at, COLOURS[WITHOUT]), WITH: (self._with_others(full.at), COLOURS[WITH])}
        _one_period(sheet, period, used, index, self.stretch, models)
        draw_misfits(misfit_panels[0], misfit_panels[1], explanations, self._modulation, index)
        misfit_panels[1].set_xlabel(period.get_xlabel())
        sizes = [style.number(100 * each.rms_misfit / full.amplitude, 2) for each in (bare, full)]
        sheet.notes.append(
            f"{prefix}The bench's terms take the misfit from {sizes[0]} to {sizes[1]}\u00a0% of Um."
        )

    def _with_others(self, strongest: ModelCurve) -> ModelCurve:
        beams = self._beams
        return (lambda time: strongest(time) + beams.others(time)) if beams else strongest

    def _corrected(self, full: Explanation) -> Quadratures:
        """Of the samples less all that the model puts down to the bench."""
        cleaned = replace(self.stretch, values=full.ideal + full.misfit)
        return self._quadratures(cleaned, without_bench(self._modulation))

    def _quadratures(self, stretch: ShownSamples, modulation: Modulation) -> Quadratures:
        return quadratures(stretch, self._plan.scheme, modulation, self._plan.request.guards, self._drift)


def _values(modulation: Modulation) -> str:
    psi_m, theta = style.number(modulation.psi_m), style.number(round(modulation.theta, 4))
    return f"ψm {psi_m} rad, θ {theta} rad, N {style.number(modulation.samples_per_period, 7)}"


def _measured(labels: Sequence[str], calibrations: Sequence[Calibration]) -> str:
    return " · ".join(
        f"{label if len(labels) > 1 else 'Calibrated'}: {_values(each.modulation)}, "
        f"misfit {style.number(round(100 * each.residual, 2), 3)} % of Um"
        if each.is_usable
        else f"{label}: not calibrated"
        for label, each in zip(labels, calibrations, strict=False)
    )


def _before(sheet: Sheet, prefix: str, plan: Plan, row: int, stretch: ShownSamples) -> Quadratures | None:
    """What the nominal values give: those stated, else those of a calibration that was only a start."""
    request = plan.request
    if plan.calibrations[row].from_reference:
        return None
    start = request.calibrations[row] if request.calibrations and request.calibrate != "off" else None
    psi_m = request.psi_m or (start.psi_m if start else None)
    theta = start.theta if start and request.theta is None else request.theta
    period = request.rates.samples_per_period or (start.samples_per_period if start else None)
    if psi_m is None:
        if not row:
            sheet.notes.append("No nominal ψm was stated, so there are no dots from before calibration.")
        return None
    try:
        nominal = Modulation(psi_m, theta or 0.0, period or plan.scheme.samples_per_period)
        scheme = choose_scheme(
            request.algorithm,
            samples_per_period=nominal.samples_per_period,
            theta=nominal.theta,
            order=request.order,
        )
        before = quadratures(stretch, scheme, nominal, request.guards)
    except HarmophaseError as refusal:
        sheet.notes.append(f"{prefix}There is no “before”: the nominal values are refused ({refusal.code}).")
        return None
    if start or not row:
        found = "" if period else " (N as measured)"
        sheet.notes.append(
            f"{prefix if start else ''}Before: {_values(nominal)}{found}, algorithm {scheme.name}."
        )
    return before


def _frame(sheet: Sheet, circle: Axes, period: Axes, unit: str) -> None:
    angles = np.linspace(0, TURN, 121)
    ring = marks.line(
        circle, np.cos(angles), np.sin(angles), style.INK, "Unit circle", linewidth=0.8, zorder=3
    )
    sheet.key("Unit circle", ring)
    circle.set(xlabel="C / Um", ylabel="S / Um", aspect="equal", xlim=(-1.25, 1.25), ylim=(-1.25, 1.25))
    period.set(xlabel="Time (samples)", ylabel=f"Signal ({unit})")
    period.margins(x=0.03)


def _dots(sheet: Sheet, panel: Axes, found: Quadratures, amplitude: float, colour: str, name: str) -> None:
    # An even stride could keep step with a vibration, and show the same few phases over and over.
    chosen = np.sort(np.random.default_rng(0).permutation(len(found.phasors))[:_MOST_DOTS])
    phasors = found.phasors[chosen] / amplitude
    look = {"markersize": 3.6, "markerfacecolor": colour, "markeredgewidth": 0, "alpha": 0.75}
    sheet.key(name, marks.points(panel, phasors.real, phasors.imag, colour, name, **look))
    extent = marks.finite([np.abs(phasors.real), np.abs(phasors.imag)]).max(initial=0)
    if extent > _WIDEST_VIEW:
        sheet.notes.append("Some dots lie outside the picture.")
    reach = max(panel.get_xlim()[1], 1.08 * min(extent, _WIDEST_VIEW))
    panel.set(xlim=(-reach, reach), ylim=(-reach, reach))


def _one_period(
    sheet: Sheet,
    panel: Axes,
    used: Quadratures,
    index: IndexArray,
    stretch: ShownSamples,
    models: Mapping[str, tuple[ModelCurve, str]],
) -> None:
    scheme = used.kernel.scheme
    first, last = int(index[0]), int(index[-1])
    panel.set_xlabel(f"Samples from {stretch.start + first:,}")
    # Own shifts say nothing about the time between two samples.
    time = (
        index.astype(np.float64) if scheme.own_shifts is not None else np.linspace(first, last, _MODEL_POINTS)
    )
    for name, (model, colour) in models.items():
        sheet.key(name, marks.line(panel, time - first, model(time), colour, name, zorder=3))
    sheet.key(
        "Samples",
        marks.points(
            panel,
            index - first,
            stretch.values[index],
            style.INK,
            "Samples",
            zorder=4 if len(index) < _CROWDED else 2,
        ),
    )
    caption(panel, "A period with the median misfit")
    if len(index) <= last - first:
        sheet.notes.append(f"{len(index)} of the period's samples are drawn.")
