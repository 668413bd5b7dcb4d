"""The phase's noise density, with its main tone."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.problems import HarmophaseError
from harmophase.spectra import MainTone, Spectrum, spectrum
from harmophase_service.arrays import rows
from harmophase_service.outcome import Outcome, Provenance
from harmophase_service.plots import marks, style
from harmophase_service.plots.quantity import Quantity, frequency_unit
from harmophase_service.plots.records import MOST_OVERLAID, about
from harmophase_service.plots.sheet import Sheet
from harmophase_service.plots.thinning import floats, thin

_MOST_PHASES = 2**20


def phase_spectrum(outcome: Outcome, source: Provenance) -> Sheet:
    """The reply's own spectrum where it has one, so that the picture and the figures agree."""
    document = outcome.document.get("spectrum") or outcome.document
    return _of_reply(outcome, document) if "asd" in document else _of_demodulation(outcome, source)


def _of_reply(outcome: Outcome, document: dict[str, Any]) -> Sheet:
    sheet, labels = _sheet(outcome)
    tones: list[Any] = document["tone"] if isinstance(document["tone"], list) else [document["tone"]]
    spectra = {
        label: Spectrum(document["frequency"], asd, tone and MainTone(**tone), ())
        for label, asd, tone in zip(labels, np.atleast_2d(document["asd"]), tones, strict=False)
    }
    return _draw(sheet, labels, spectra, outcome)


def _of_demodulation(outcome: Outcome, source: Provenance) -> Sheet:
    result, wrapped = outcome.result, not source.parameters.unwrap
    if wrapped and source.parameters.decimate > 1:
        detail = "A phase that was decimated and then wrapped has lost its turns. Leave out unwrap=false."
        raise HarmophaseError("unsupported_plot", detail, "plot")
    sheet, labels = _sheet(outcome)
    if (count := result.phase.shape[-1]) > _MOST_PHASES:
        sheet.notes.append(
            f"From the first {_MOST_PHASES:,} of {count:,} phases. The spectrum route takes all."
        )
    spectra, refusals = {}, []
    for channel, (label, row) in enumerate(zip(labels, rows(result.phase), strict=False)):
        phase = floats(row[:_MOST_PHASES])
        alone = replace(
            result,
            phase=_unwrapped(phase) if wrapped else phase,
            responses=result.responses[channel : channel + 1],
        )
        try:
            spectra[label] = spectrum(alone)
        except HarmophaseError as refusal:
            refusals.append(refusal)
            sheet.notes.append(f"{label} has too few phases in a row for a spectrum.")
    if not spectra and len(labels) == len(outcome.document["channels"]):
        raise refusals[0]
    sheet.warnings += [warning.code for each in spectra.values() for warning in each.warnings]
    return _draw(sheet, labels, spectra, outcome)


def _unwrapped(phase: FloatArray) -> FloatArray:
    known = ~np.isnan(phase)
    phase[known] = np.unwrap(phase[known])
    return phase


def _sheet(outcome: Outcome) -> tuple[Sheet, list[str]]:
    sheet = Sheet(f"{Quantity.of(outcome).name} spectrum", about(outcome))
    return sheet, sheet.channels(outcome.document["channels"], MOST_OVERLAID)


def _draw(sheet: Sheet, labels: list[str], spectra: dict[str, Spectrum], outcome: Outcome) -> Sheet:
    (panel,) = sheet.panels
    quantity, rate = Quantity.of(outcome), outcome.result.sample_rate
    unit = frequency_unit(rate)
    panel.set(xlabel=f"Frequency ({unit})", ylabel=quantity.density_label(rate))
    void = [label for label, each in spectra.items() if np.isnan(each.asd).all()]
    sheet.notes += [f"{label} has no spectrum." for label in void]
    if not (spectra := {label: each for label, each in spectra.items() if label not in void}):
        panel.set(xticks=[], yticks=[])
        return sheet
    densities = []
    for label, each in spectra.items():
        colour, radians = style.COLOURS[labels.index(label)], abs(quantity.radians[labels.index(label)])
        asd = each.asd / radians
        figures = each.tone and _figures(each.tone, unit, radians, quantity.unit)
        # A logarithmic axis has no place for the frequency 0.
        positions, density = thin(asd[1:], logarithmic=True)
        trace = marks.line(panel, each.frequency[1:][positions], density, colour, label, linewidth=1.1)
        densities.append(density)
        if len(labels) > 1:
            sheet.key(f"{label}: {figures}" if each.tone else label, trace)
        if each.tone:
            height = asd[np.abs(each.frequency - each.tone.frequency).argmin()]
            look = {"marker": "D", "markersize": 6.5, "markeredgewidth": 1.5, "zorder": 5}
            ink = colour if len(labels) > 1 else style.VERMILION
            mark = marks.points(panel, [each.tone.frequency], [height], ink, "tone", **look)
            if len(labels) == 1:
                sheet.key(f"Main tone: {figures}", mark)
    lowest = [
        min(each.frequency[1], each.tone.frequency / 1.2 if each.tone else np.inf)
        for each in spectra.values()
    ]
    marks.log_x(panel, min(lowest), max(each.frequency[-1] for each in spectra.values()))
    if (values := marks.finite(densities)).any():
        marks.log_y(panel, values)
    else:
        sheet.notes.append("The density is zero at every frequency.")
    return sheet


def _figures(tone: MainTone, unit: str, radians: float, amplitude_unit: str) -> str:
    figures = [
        f"{style.number(tone.frequency, 5)} {unit}",
        f"{style.number(tone.amplitude / radians, 3)} {amplitude_unit} peak",
    ]
    ratios = (("THD", tone.thd_db), ("SINAD", tone.sinad_db))
    figures += [f"{name} {style.number(round(db, 1))} dB" for name, db in ratios if math.isfinite(db)]
    return ", ".join(figures)
