"""The two ways in which the engine objects: it refuses, or it answers with a warning."""

from dataclasses import dataclass


class HarmophaseError(ValueError):
    """A refusal. `code` is stable; `detail` names the cause and the remedy.

    `parameter` is the argument at fault, where there is one.
    """

    def __init__(self, code: str, detail: str, parameter: str | None = None) -> None:
        super().__init__(code, detail, parameter)
        self.code = code
        self.detail = detail
        self.parameter = parameter

    def __str__(self) -> str:
        return self.detail


class TooLargeError(HarmophaseError):
    """The input holds, or claims to hold, more data than a limit allows."""


@dataclass(frozen=True)
class ResultWarning:
    """A reason why a result may be wrong."""

    code: str
    """A stable name for programs. The manual's troubleshooting page lists them all."""
    message: str
    """The cause and the remedy, for people."""
    channel: int | None = None
    """The index in the result of the channel concerned; `None` where it concerns them all."""
    ranges: tuple[tuple[int, int], ...] | None = None
    """The first and last sample index of each stretch concerned; `None` for the whole record."""
