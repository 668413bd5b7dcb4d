"""The refusals and warnings that several readers share, so that all use the same words."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from harmophase.problems import HarmophaseError, ResultWarning, TooLargeError

_MOST_NAMES_LISTED = 20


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


def no_samples(cause: str) -> HarmophaseError:
    return HarmophaseError(
        "no_samples", f"{cause}. Send a file with at least one column or array of numbers."
    )


def complex_samples(where: str) -> HarmophaseError:
    return HarmophaseError(
        "complex_samples", f"There are complex numbers in {where}. Save the real photodetector signal."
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
    except HarmophaseError:
        raise
    except MemoryError:
        raise TooLargeError(
            "too_large", f"The {kind} file claims more data than fit in memory. Save a shorter record."
        ) from None
    except Exception as error:
        raise damaged(kind, "its structure cannot be read") from error
