"""The refusals and warnings that several readers share, so that all use the same words."""

import importlib.util
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from harmophase.interruption import Abandoned
from harmophase.problems import HarmophaseError, ResultWarning, TooLargeError

_MOST_NAMES_LISTED = 20
_LONGEST_PATH = 300


def listed(names: Sequence[str]) -> str:
    """Users' names for a message: quoted, and bounded in length and number."""
    text = ", ".join(repr(name[:60]) for name in names[:_MOST_NAMES_LISTED])
    left_out = len(names) - _MOST_NAMES_LISTED
    return text + (f" and {left_out} more" if left_out > 0 else "")


def damaged(kind: str, cause: str) -> HarmophaseError:
    return HarmophaseError("damaged_file", f"The {kind} file is damaged: {cause}. Save or copy it again.")


def cut_short(kind: str) -> HarmophaseError:
    return HarmophaseError("truncated_file", f"The {kind} file ends too early. Save or copy it again.")


def unsupported(what: str, remedy: str) -> HarmophaseError:
    return HarmophaseError("unsupported_format", f"{what}. {remedy}.")


def unknown_format() -> HarmophaseError:
    return HarmophaseError(
        "unknown_format",
        "The data are binary, in no format that is known here. If an instrument saved them with a header, "
        "export them as CSV. If they are bare samples, set dtype (such as int16), and channels if they are "
        "interleaved.",
        "dtype",
    )


def unreadable(path: str | os.PathLike[str], error: Exception, parameter: str) -> HarmophaseError:
    return HarmophaseError(
        "unreadable_file",
        f"'{os.fspath(path)[:_LONGEST_PATH]}' cannot be read: {getattr(error, 'strerror', error)}. "
        "Check the path, and that no other program holds the file.",
        parameter,
    )


def out_of_memory(kind: str) -> TooLargeError:
    return TooLargeError(
        "too_large",
        f"The {kind} file claims more data than fit in the memory for it. Save a shorter record.",
    )


def envelope() -> HarmophaseError:
    return HarmophaseError(
        "envelope",
        "The record is an envelope: the minimum and the maximum of each interval, as peak-detect mode saves "
        "them, and not samples at even times. Record in sample (normal) mode.",
    )


def maybe_envelope() -> ResultWarning:
    return ResultWarning(
        "envelope",
        "The header says that this was recorded in peak-detect mode, so the values may be an envelope of "
        "minima and maxima, and not samples at even times. Record in sample (normal) mode.",
    )


def no_samples(cause: str) -> HarmophaseError:
    return HarmophaseError(
        "no_samples", f"{cause}. Send a file with at least one column or array of numbers."
    )


def complex_samples(where: str) -> HarmophaseError:
    return HarmophaseError(
        "complex_samples", f"There are complex numbers in {where}. Save the real photodetector signal."
    )


def uncertain_scale(cause: str) -> ResultWarning:
    return ResultWarning(
        "uncertain_scale",
        f"{cause}, so the scale is approximate. The phase does not depend on it. For exact values, save the "
        "waveform as CSV.",
    )


def require(library: str, kind: str) -> None:
    """Refuse a file whose reader needs a library that is not installed, without importing it."""
    module = library.partition(".")[0]
    try:
        is_there = importlib.util.find_spec(module) is not None
    except ImportError:
        is_there = False
    if not is_there:
        package = module.lower().replace("_", "-")
        raise HarmophaseError(
            "unreadable_file",
            f"{kind} files are read with the package {package}, which is not installed. "
            f"Run: pip install {package}",
        )


def truncated(cause: str) -> ResultWarning:
    return ResultWarning("truncated_file", f"The file seems to be cut short: {cause}.")


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a broken file into a refusal.

    Their messages are left out, because they quote the file's bytes.
    """
    try:
        yield
    except (HarmophaseError, Abandoned):
        raise
    except MemoryError:
        raise out_of_memory(kind) from None
    except EOFError:
        raise cut_short(kind) from None
    except Exception as error:
        raise damaged(kind, "its structure cannot be read") from error
