"""How much a file may hold, or claim to hold."""

import sys
from dataclasses import dataclass

from harmophase.problems import HarmophaseError, TooLargeError

MIB = 2**20
MOST_VARIABLES = 2000
"""Arrays, scalars and fields in one NPZ, MAT or TDMS file."""


@dataclass(frozen=True)
class ReadLimits:
    """Bounds on a body, and on what its headers claim or its compressed parts unpack to."""

    max_binary_bytes: int = 512 * MIB
    max_text_bytes: int = 128 * MIB
    max_channels: int = 256


UNLIMITED = ReadLimits(sys.maxsize // 2, sys.maxsize // 2, sys.maxsize // 2)


def check_bytes(size: int, limit: int, subject: str) -> None:
    """Refuse `size` bytes past `limit`. `subject` starts the sentence."""
    if size > limit:
        allowed = f"{limit / MIB:g} MiB" if limit >= MIB else f"{limit} bytes"
        raise TooLargeError(
            "too_large",
            f"{subject} exceeds the limit of {allowed}. Send the record in blocks, or raise the limit.",
        )


def check_channels(count: int, limits: ReadLimits) -> None:
    """Refuse more channels than the limit."""
    if count > limits.max_channels:
        raise HarmophaseError(
            "too_many_channels",
            f"The data hold more than {limits.max_channels} channels, the limit. Save fewer to one file.",
        )


def check_columns(count: int, limits: ReadLimits) -> None:
    """Refuse more columns than the channels could fill, if each had its own time column."""
    check_channels(count // 2, limits)


def check_parts(count: int, most: int, parts: str) -> None:
    """Refuse a file of so many small `parts` that reading it would take far longer than its size suggests."""
    if count > most:
        raise TooLargeError("too_large", f"The file has more than {most} {parts}. Save the signals alone.")
