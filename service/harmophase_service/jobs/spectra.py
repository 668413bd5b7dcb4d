"""The jobs that go on from the phase to its spectrum."""

from dataclasses import replace
from typing import Any

import numpy as np

from harmophase.demodulation import Demodulation, Options, demodulate
from harmophase.demodulation.notices import by_channel
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase.spectra import Spectrum, spectrum
from harmophase_service.documents import context_fields, per_channel, plain
from harmophase_service.jobs.selection import Selection
from harmophase_service.jobs.signal import channel_columns, channel_names, engine_options, run_demodulate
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
    result = demodulate(recording.samples, **recording.reference_keyword, **options | Options(unwrap=True))
    fields, doubts = _spectrum_fields(result, parameters.segment_length)
    names = channel_names(recording)
    warnings += result.warnings + doubts
    context = context_fields(result, names, warnings, parameters.calibration_version)
    document = {"tone": None} | context | fields
    axis, density = ("frequency_hz", "asd_rad_per_sqrt_hz") if result.sample_rate else ("frequency", "asd")
    columns = {axis: fields["frequency"], **channel_columns(density, fields["asd"], names)}
    return Outcome(document, "asd", lambda: columns, result)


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
    def of_each_channel(length: int | None) -> list[Spectrum]:
        channels = range(len(np.atleast_2d(result.phase)))
        return [spectrum(result, channel=channel, segment_length=length) for channel in channels]

    def stacked(rows: list[Any]) -> Any:
        return rows[0] if len(rows) == 1 else np.array(rows)

    spectra = of_each_channel(segment_length)
    if len({(len(each.frequency), each.frequency[1]) for each in spectra}) > 1:
        # Gaps shortened some channel's segments, and the channels share one frequency axis.
        spectra = of_each_channel(2 * (min(len(each.frequency) for each in spectra) - 1))
    fields = {
        "tone": per_channel([plain(each.tone) for each in spectra]),
        "frequency_unit": "Hz" if result.sample_rate else "1/sample",
        "frequency": spectra[0].frequency,
        "asd": stacked([each.asd for each in spectra]),
        "response": stacked([each.response for each in spectra]),
    }
    warnings = by_channel([each.warnings for each in spectra])
    return fields, warnings if result.sample_rate else (*warnings, _NO_RATE)
