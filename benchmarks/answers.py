"""What `demodulate` answers, as plain data, so that two versions of the engine can be compared.

`serve` answers the pickled calls on its standard input, with whichever engine is first on its path.
"""

import pickle
import sys
import time
import traceback
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

import harmophase


@dataclass(frozen=True)
class Notice:
    code: str
    ranges: tuple | None


@dataclass(frozen=True, eq=False)
class Answer:
    seconds: float
    """Of the processor."""
    refusal: str | None = None
    crash: str | None = None
    algorithm: str | None = None
    index: np.ndarray = field(default_factory=lambda: np.empty(0))
    phase: np.ndarray = field(default_factory=lambda: np.empty(0))
    uncertainty: np.ndarray = field(default_factory=lambda: np.empty(0))
    warnings: tuple[Notice, ...] = ()
    psi_m: float | None = None
    psi_m_uncertainty: float | None = None
    effects: tuple[str, ...] = ()


def portable(options):
    """The options without any object of the engine, which another version could not unpickle."""
    return {name: value.to_dict() if name == "bench" else value for name, value in options.items()}


def answer(samples, options):
    """`options` are `portable`."""
    if "bench" in options:
        options = options | {"bench": harmophase.Bench.from_dict(options["bench"])}
    started = time.process_time()
    try:
        result = harmophase.demodulate(samples, **{"include": ["uncertainty"], "threads": 1} | options)
    except harmophase.HarmophaseError as refusal:
        return Answer(time.process_time() - started, refusal=refusal.code)
    except Exception:
        # One record that breaks the engine must not hide the others.
        return Answer(time.process_time() - started, crash=traceback.format_exc(limit=-1))
    seconds, found = time.process_time() - started, result.calibration
    return Answer(
        seconds,
        algorithm=result.algorithm,
        index=result.index,
        phase=result.phase,
        uncertainty=result.uncertainty,
        warnings=tuple(Notice(each.code, each.ranges) for each in result.warnings),
        psi_m=found and found.psi_m,
        psi_m_uncertainty=found and found.uncertainty.psi_m,
        effects=tuple(each.name for each in found.effects) if found else (),
    )


def warm_up():
    """Pay for lazy imports and tables, which would else be charged to the first record."""
    index = np.arange(2000)
    samples = 2 + np.cos(3 * np.sin(index / 200) + 2.2 * np.sin(2 * np.pi * index / 20.5))
    answer(samples, {"calibrate": "once", "algorithm": "ml"})


def serve():
    def send(value):
        pickle.dump(value, sys.stdout.buffer)
        sys.stdout.buffer.flush()

    with threadpool_limits(1, user_api="blas"):
        warm_up()
        send(harmophase.__file__)
        while sys.stdin.buffer.peek(1):
            send(answer(*pickle.load(sys.stdin.buffer)))
