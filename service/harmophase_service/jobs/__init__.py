"""The jobs. HTTP and the command line both validate, call `Job.run` and encode."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from harmophase.calibration import Calibration
from harmophase.formats import Recording
from harmophase_service.jobs import design, memory, signal, spectra
from harmophase_service.jobs.selection import Selection
from harmophase_service.outcome import PLOT_FORMATS, Outcome, Provenance
from harmophase_service.refusals import Refusal
from harmophase_service.schemas import design as design_schemas
from harmophase_service.schemas import replies
from harmophase_service.schemas import signal as signal_schemas
from harmophase_service.schemas.base import Parameters
from harmophase_service.settings import Settings

_ARRAY_FORMATS = ("csv", "npy", "raw", "npz")


@dataclass(frozen=True, eq=False)
class Job:
    name: str
    """The route's path behind /v1/."""
    summary: str
    parameters: type[Parameters]
    reply: Any
    call: Callable[..., Outcome]
    data_formats: tuple[str, ...]
    plots: tuple[str, ...]
    """The first is the default."""
    result_bytes: Callable[..., int] = lambda *_: 0
    """For a job that takes no samples, the memory that its result takes."""

    @property
    def takes_samples(self) -> bool:
        return issubclass(self.parameters, signal_schemas.InspectParameters)

    @property
    def formats(self) -> tuple[str, ...]:
        return ("json", *self.data_formats, *(PLOT_FORMATS if self.plots else ()))

    def check_reply(self, format: str, plot: str | None, figures: Sequence[str] = ()) -> None:
        """Refuse a format or a plot that this job does not have."""
        if format not in self.formats:
            detail = f"{self.name} has no format {format!r:.40}. Choose from {', '.join(self.formats)}."
            raise Refusal(422, "unsupported_format", detail, "format")
        if (plot is not None or figures) and not self.plots:
            raise Refusal(
                422, "unsupported_plot", f"{self.name} has no plot. Leave out plot and figures.", "plot"
            )
        if plot is not None and (plot not in self.plots or format not in PLOT_FORMATS):
            detail = f"plot must be one of {', '.join(self.plots)}, with the format svg or png."
            raise Refusal(422, "unsupported_plot", detail, "plot")
        if figures and (set(figures) - set(self.plots) or format not in ("json", "npz")):
            detail = f"figures must be some of {', '.join(self.plots)}, with the format json or npz."
            raise Refusal(422, "unsupported_plot", detail, "figures")

    def memory(
        self,
        parameters: Parameters,
        recording: Recording | None,
        settings: Settings,
        *,
        drawn: bool,
        measured: Sequence[Calibration] = (),
    ) -> int:
        """An upper estimate of the bytes that `run` and the encoding of its reply take.

        It assumes the worst of what a calibration may find, unless that has been `measured`.
        """
        fixed = memory.WORKING_BYTES + drawn * memory.PLOT_BYTES
        if recording is None:
            return fixed + memory.design_bytes(parameters) + self.result_bytes(parameters, None)
        return fixed + memory.sample_bytes(parameters, recording, settings, measured, drawn=drawn)

    def run(
        self, parameters: Parameters, recording: Recording | None, settings: Settings, plot: str | None = None
    ) -> Outcome:
        if recording is None:
            outcome = self.call(parameters, settings)
        else:
            recording = recording if isinstance(recording, Selection) else Selection.of(recording)
            outcome = self.call(parameters, recording, settings)
        return replace(
            outcome,
            source=Provenance(
                self.name, plot or next(iter(self.plots), None), parameters, recording, settings
            ),
        )


JOBS = {
    job.name: job
    for job in (
        Job(
            "demodulate",
            "Turn photodetector samples into phase.",
            signal_schemas.DemodulateParameters,
            replies.DemodulateReply,
            signal.run_demodulate,
            _ARRAY_FORMATS,
            ("phase", "spectrum", "fit", "drift", "waterfall"),
        ),
        Job(
            "calibrate",
            "Measure the modulation's parameters from the samples.",
            signal_schemas.CalibrateParameters,
            replies.CalibrationDocument | replies.CalibrationsReply,
            signal.run_calibrate,
            (),
            ("fit",),
        ),
        Job(
            "spectrum",
            "Give the phase's noise density and its main tone.",
            signal_schemas.SpectrumParameters,
            replies.SpectrumReply,
            spectra.run_spectrum,
            _ARRAY_FORMATS,
            ("spectrum", "waterfall"),
        ),
        Job(
            "report",
            "Give the phase, its spectrum and any calibration from one upload.",
            signal_schemas.SpectrumParameters,
            replies.ReportReply,
            spectra.run_report,
            ("csv", "npz"),
            ("phase", "spectrum", "fit", "drift", "waterfall"),
        ),
        Job(
            "inspect",
            "Show what a file holds.",
            signal_schemas.InspectParameters,
            replies.InspectReply,
            signal.run_inspect,
            (),
            ("signal",),
        ),
        Job(
            "error/analytic",
            "Predict the phase error from the theory's series.",
            design_schemas.AnalyticParameters,
            replies.AnalyticReply,
            design.run_analytic,
            _ARRAY_FORMATS,
            ("error",),
            design.grid_bytes,
        ),
        Job(
            "error/simulated",
            "Compute the phase error exactly, by demodulating the disturbed samples.",
            design_schemas.SimulatedParameters,
            replies.SimulatedReply,
            design.run_simulated,
            _ARRAY_FORMATS,
            ("error",),
            design.grid_bytes,
        ),
        Job(
            "recommend",
            "Advise which modulation amplitude to use.",
            design_schemas.RecommendParameters,
            replies.RecommendReply,
            design.run_recommend,
            ("csv", "npz"),
            ("budget",),
        ),
        Job(
            "tolerance",
            "Give the largest miscalibration that keeps the error within a bound.",
            design_schemas.ToleranceParameters,
            replies.ToleranceReply,
            design.run_tolerance,
            ("csv", "npz"),
            ("tolerance",),
            design.grid_bytes,
        ),
        Job(
            "weights",
            "Give a linear algorithm's weights, for an instrument that demodulates by itself.",
            design_schemas.WeightsParameters,
            design_schemas.WeightsReply,
            design.run_weights,
            ("csv", "npz"),
            (),
        ),
        Job(
            "synthesize",
            "Make a test signal with a known phase.",
            design_schemas.SynthesizeParameters,
            replies.SynthesizeReply,
            design.run_synthesize,
            _ARRAY_FORMATS,
            ("signal",),
            design.synthesis_bytes,
        ),
    )
}
