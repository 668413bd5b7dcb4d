"""The jobs that go on from the phase to its spectrum."""

from dataclasses import replace
from typing import Any

import numpy as np

from harmophase.calibration.result import UNUSABLE
from harmophase.demodulation import Demodulation, Options
from harmophase.demodulation.notices import by_channel
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase.spectra import Spectrum, spectrum
from harmophase_service.arrays import Array
from harmophase_service.documents import context_fields, per_channel, plain
from harmophase_service.jobs.selection import Selection
from harmophase_service.jobs.signal import (
    channel_columns,
    channel_names,
    demodulate_recording,
    engine_options,
    run_demodulate,
    with_unit,
)
from harmophase_service.outcome import Outcome, notable
from harmophase_service.refusals import problem_document
from harmophase_service.schemas.signal import SpectrumParameters
from harmophase_service.settings import Settings

_NO_RATE = ResultWarning(
    "no_sample_rate",
    "No sample rate is known, so frequencies are in cycles a sample. Give sample_rate for Hz.",
)


def run_spectrum(parameters: SpectrumParameters, recording: Selection, settings: Settings) -> Outcome:
    options, warnings = engine_options(parameters, recording, settings)
    result = demodulate_recording(recording, options | Options(unwrap=True))
    fields, doubts = _spectrum_fields(result, parameters.segment_length)
    warnings += result.warnings + doubts
    context = context_fields(
        result, channel_names(recording), warnings, parameters.calibration_version, parameters.beam
    )
    names = context["channels"]
    document = {"tone": None} | context | fields

    def table() -> dict[str, Array]:
        axis, density = (
            ("frequency_hz", "asd_rad_per_sqrt_hz") if result.sample_rate else ("frequency", "asd")
        )
        columns = {axis: fields["frequency"], **channel_columns(density, fields["asd"], names)}
        if "measurand_asd" in fields:
            heading = with_unit("measurand_asd", result.unit) + "_per_sqrt_hz" * bool(result.sample_rate)
            columns |= channel_columns(heading, fields["measurand_asd"], names)
        return columns

    return Outcome(document, "asd", table, result)


def run_report(parameters: SpectrumParameters, recording: Selection, settings: Settings) -> Outcome:
    outcome = run_demodulate(parameters.model_copy(update={"unwrap": True}), recording, settings)
    try:
        fields, doubts = _spectrum_fields(outcome.result, parameters.segment_length)
    except HarmophaseError as refusal:
        fields, doubts = {"refusal": problem_document(refusal)}, ()
    warnings = notable(outcome.document, parameters.start_index) + plain(doubts)
    return replace(outcome, document=outcome.document | {"warnings": warnings, "spectrum": fields})


def _spectrum_fields(
    result: Demodulation, segment_length: int | None
) -> tuple[dict[str, Any], tuple[ResultWarning, ...]]:
    spectra, refusals = _spectra(result, segment_length)
    if len({(len(each.frequency), each.frequency[1]) for each in spectra.values()}) > 1:
        # Gaps shortened some channel's segments, and the channels share one frequency axis.
        shortest = min(len(each.frequency) for each in spectra.values())
        spectra, refusals = _spectra(result, 2 * (shortest - 1))
    frequency = next(iter(spectra.values())).frequency
    void = np.full(len(frequency), np.nan)
    named = {each.channel for each in result.warnings if each.code == UNUSABLE}
    for channel, refusal in refusals.items():
        warning = ResultWarning(UNUSABLE, f"It has too few phases in a row for a spectrum. {refusal.detail}")
        spectra[channel] = Spectrum(frequency, void, None, () if channel in named else (warning,), void, void)
    ordered = [spectra[channel] for channel in range(len(spectra))]

    def stacked(name: str) -> Any:
        rows = [getattr(each, name) for each in ordered]
        return rows[0] if len(rows) == 1 else np.array(rows)

    fields = {
        "tone": per_channel([plain(each.tone) for each in ordered]),
        "frequency_unit": "Hz" if result.sample_rate else "1/sample",
        "frequency": frequency,
        "asd": stacked("asd"),
        "response": stacked("response"),
    }
    if result.sensitivities:
        fields["measurand_asd"] = stacked("measurand_asd")
    if result.unit is not None:
        fields["unit"] = result.unit
    warnings = by_channel([each.warnings for each in ordered])
    return fields, warnings if result.sample_rate else (*warnings, _NO_RATE)


def _spectra(
    result: Demodulation, segment_length: int | None
) -> tuple[dict[int, Spectrum], dict[int, HarmophaseError]]:
    """By channel, the spectra, and why the others have none. It is refused only if no channel has one."""
    spectra, refusals = {}, {}
    for channel in range(len(np.atleast_2d(result.phase))):
        try:
            spectra[channel] = spectrum(result, channel=channel, segment_length=segment_length)
        except HarmophaseError as refusal:
            refusals[channel] = refusal.with_traceback(None)
    if not spectra:
        # The channel that came nearest to a spectrum names the cause.
        raise refusals[int(np.isfinite(np.atleast_2d(result.phase)).sum(axis=1).argmax())]
    return spectra, refusals
