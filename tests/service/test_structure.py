"""Rules that keep the layers apart, and the service's descriptions true to the engine."""

import ast
import dataclasses
import graphlib
import inspect
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import harmophase
from harmophase.analysis import Budget, SourceRanges, Weights
from harmophase.calibration.result import Effect, IntensityUncertainty, Uncertainty
from harmophase.demodulation import Options
from harmophase.model import Bench, DetectorResponse, Harmonic
from harmophase.spectra import MainTone
from harmophase_service.client import Client
from harmophase_service.schemas import bench, design, replies, signal

ROOT = Path(__file__).parents[2]
SOURCES = {
    path: ast.parse(path.read_text("utf-8"))
    for path in [*ROOT.glob("engine/**/*.py"), *ROOT.glob("service/**/*.py")]
}


def test_the_service_s_parts_import_each_other_in_no_circle():
    """Imports within functions count too."""
    package, imports = ROOT / "service/harmophase_service", {}
    for path, tree in SOURCES.items():
        if path.is_relative_to(package):
            part = path.relative_to(package).parts[0].removesuffix(".py")
            names = (
                f"{node.module}.{alias.name}".split(".")
                for node in ast.walk(tree)
                if isinstance(node, ast.ImportFrom)
                for alias in node.names
            )
            imports.setdefault(part, set()).update(
                {name[1] for name in names if name[0] == package.name} - {part}
            )
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("jobs") < order.index("plots") < order.index("encoding") < order.index("web")


def test_no_class_of_the_service_shares_its_name():
    def classes(trees):
        return [node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]

    counts = Counter(classes(SOURCES.values()))
    own = classes(tree for path, tree in SOURCES.items() if path.is_relative_to(ROOT / "service"))
    assert [name for name in own if counts[name] > 1] == []


@pytest.mark.parametrize(
    ("schema", "result", "added"),
    [
        (replies.CalibrationDocument, harmophase.Calibration, {"version", "leak_error"}),
        (replies.FurtherBeam, harmophase.Beam, set()),
        (replies.InterferingSine, harmophase.Spur, set()),
        (replies.Measured, Uncertainty, set()),
        (replies.Intensity, IntensityUncertainty, set()),
        (replies.BenchEffect, Effect, set()),
        (replies.ReplyWarning, harmophase.ResultWarning, set()),
        (replies.Track, harmophase.Drift, {"time"}),
        (replies.Density, harmophase.Spectrum, {"frequency_unit"}),
        (replies.ToneFigures, MainTone, set()),
        (replies.AnalyticReply, harmophase.AnalyticError, set()),
        (replies.SimulatedReply, harmophase.SimulatedError, set()),
        (replies.RecommendReply, harmophase.Recommendation, {"warnings"}),
        (replies.ToleranceReply, harmophase.Tolerance, set()),
        (replies.SynthesizeReply, harmophase.Synthesis, set()),
        (design.WeightsReply, Weights, set()),
        (replies.BudgetCurves, Budget, set()),
        (replies.RangesBySource, SourceRanges, set()),
        (bench.BenchTerms, Bench, set()),
        (bench.HarmonicTerm, Harmonic, set()),
        (bench.ResponseTerms, DetectorResponse, set()),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_reply_describes_the_fields_of_the_engine_s_result(schema, result, added):
    elsewhere = {
        replies.Density: {"warnings"},
        replies.CalibrationDocument: {"reference_phase", "psi_m_rate"},
    }.get(schema, set())
    assert (
        set(schema.model_fields) - {"figures"} | elsewhere
        == {field.name for field in dataclasses.fields(result)} | added
    )


def test_the_demodulation_s_reply_and_parameters_miss_nothing():
    one_or_a_list = {
        "last_phases": "last_phase",
        "calibrations": "calibration",
        "drifts": "track",
        "phase_uncertainties": "phase_uncertainty",
        "sensitivities": "sensitivity",
    }
    fields = {
        one_or_a_list.get(field.name, field.name) for field in dataclasses.fields(harmophase.Demodulation)
    }
    assert fields - {"responses"} <= set(replies.DemodulateReply.model_fields)
    assert set(Options.__annotations__) - set(signal.DemodulateParameters.model_fields) == {
        "guards",
        "threads",
    }


def test_the_client_imports_only_what_it_uses():
    allowed = {"numpy", "httpx", "orjson", "pydantic", "harmophase", "harmophase_service"}
    # What these bring along is their own affair, so they are loaded first.
    program = (
        "import sys, numpy, httpx, orjson, pydantic; type('A', (pydantic.BaseModel,), {})();"
        "pydantic.Field();"
        "before = set(sys.modules); import harmophase_service.client; print(*set(sys.modules) - before)"
    )
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    modules = set(loaded.stdout.split())
    packages = {name.partition(".")[0] for name in modules if not name.startswith("_")}
    assert "harmophase_service.client" in modules
    assert packages - set(sys.stdlib_module_names) <= allowed
    assert not modules & {"harmophase.formats", "harmophase_service.jobs", "harmophase_service.web"}


@pytest.mark.parametrize("name", [name for name in vars(Client) if not name.startswith("_")])
def test_help_shows_every_parameter_of_the_client(name):
    method = getattr(Client, name)
    parameters = dict(inspect.signature(method).parameters)
    del parameters["self"]
    assert method.__doc__
    for each in parameters.values():
        assert each.kind is not each.VAR_KEYWORD
        assert f"\n    {each.name}: " in inspect.getdoc(method)
    if name != "spectrum" and inspect.isfunction(engine := getattr(harmophase, name, None)):
        named = {
            each.name
            for each in inspect.signature(engine).parameters.values()
            if each.kind is not each.VAR_KEYWORD
        }
        assert named - set(parameters) <= {"guards", "threads", "max_work", "fixed_period"}
