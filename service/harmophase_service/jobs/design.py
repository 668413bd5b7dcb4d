"""The jobs that need no samples."""

from typing import Any

import numpy as np

from harmophase.analysis import analytic_error, recommend, simulated_error, tolerance, weights
from harmophase.model import Spur
from harmophase.modulation import IntensityModulation
from harmophase.synthesis import MovingBeam, Tone, synthesize
from harmophase_service.arrays import Array, evenly_spaced
from harmophase_service.documents import plain
from harmophase_service.outcome import Outcome
from harmophase_service.schemas.design import (
    AnalyticParameters,
    Gridded,
    RecommendParameters,
    SimulatedParameters,
    SynthesizeParameters,
    ToleranceParameters,
    ToneParameters,
    WeightsParameters,
)
from harmophase_service.schemas.modulation import AlgorithmChoice
from harmophase_service.settings import Settings

_FINE_GRID_BYTES = 192 * 2**20
"""The longest piece of the fine grid on which the detector's response acts, with its temporaries."""


def analysis_keywords(parameters: AlgorithmChoice, settings: Settings) -> dict[str, Any]:
    """The parameters as the keywords of the analysis function of the same name."""
    given = {name: value for name, value in parameters if value is not None}
    for name in ("sample_rate", "modulation_frequency"):
        given.pop(name, None)
    return given | {
        "samples_per_period": parameters.rates.samples_per_period,
        "algorithm": parameters.engine_algorithm,
        "guards": settings.guards,
        "max_work": settings.max_work,
    }


def run_analytic(parameters: AnalyticParameters, settings: Settings) -> Outcome:
    return _grid_outcome(analytic_error(**analysis_keywords(parameters, settings)), parameters, "error")


def run_simulated(parameters: SimulatedParameters, settings: Settings) -> Outcome:
    return _grid_outcome(simulated_error(**analysis_keywords(parameters, settings)), parameters, "error")


def run_tolerance(parameters: ToleranceParameters, settings: Settings) -> Outcome:
    return _grid_outcome(tolerance(**analysis_keywords(parameters, settings)), parameters, "delta_psi")


def _grid_outcome(result: Any, parameters: Gridded, main: str) -> Outcome:
    document = plain(result)
    return Outcome(document, main, lambda: grid_table(parameters, document), result)


def grid_table(parameters: Gridded, document: dict[str, Any]) -> dict[str, Array]:
    """A row for each point: its parameters, then its results."""
    results = {
        name: value for name, value in document.items() if name not in ("algorithm", "warnings", "terms")
    }
    columns = parameters.grids | results | document.get("terms", {})
    arrays = np.broadcast_arrays(*(np.asarray(column, dtype=np.float64) for column in columns.values()))
    return {name: array.reshape(-1) for name, array in zip(columns, arrays, strict=True)}


def run_recommend(parameters: RecommendParameters, settings: Settings) -> Outcome:
    result = recommend(**analysis_keywords(parameters, settings))
    document = {"warnings": []} | plain(result)
    return Outcome(document, table=lambda: document["budget"], result=result)


def run_weights(parameters: WeightsParameters, settings: Settings) -> Outcome:
    result = weights(**analysis_keywords(parameters, settings))
    # A whole step stays a whole number, so that it can go back as an own algorithm's.
    document = plain(result) | {"step": result.coefficients.step or result.step}
    return Outcome(document, table=lambda: {"a": result.a, "b": result.b}, result=result)


def run_synthesize(parameters: SynthesizeParameters, _: Settings) -> Outcome:
    keywords = {name: value for name, value in parameters if value is not None}
    keywords["tones"] = _tones(parameters.tones)
    keywords["beams"] = [
        MovingBeam(**dict(each) | {"tones": _tones(each.tones)}) for each in parameters.beams
    ]
    keywords["interference"] = [Spur(**dict(each)) for each in parameters.interference]
    if parameters.intensity_modulation:
        keywords["intensity_modulation"] = IntensityModulation(**dict(parameters.intensity_modulation))
    result = synthesize(**keywords)

    def table() -> dict[str, Array]:
        # A recording as an instrument would save it, so that every route reads it back without a `channel`.
        if not (rate := result.sample_rate):
            return {"samples": result.samples}
        time = evenly_spaced(parameters.start_index / rate, 1 / rate, len(result.samples))
        return {"time (s)": time, "samples": result.samples}

    document = plain(result)
    if result.beam_phases is None:
        del document["beam_phases"]
    return Outcome(document, "samples", table, result)


def _tones(tones: list[ToneParameters]) -> list[Tone]:
    return [Tone(**dict(tone)) for tone in tones]


def grid_bytes(parameters: Gridded, _: None) -> int:
    return 200 * parameters.points


def synthesis_bytes(parameters: SynthesizeParameters, _: None) -> int:
    filtered = parameters.bench is not None and not parameters.bench.response.is_flat
    return (48 + 8 * len(parameters.beams)) * parameters.n_samples + filtered * _FINE_GRID_BYTES
