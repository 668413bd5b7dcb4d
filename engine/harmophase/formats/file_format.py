"""What a file format is: one record that recognises and reads itself. `catalogue` lists them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from harmophase.formats.layout import SampleLayout
from harmophase.formats.limits import ReadLimits
from harmophase.formats.recording import Recording
from harmophase.formats.source import ByteSource

HEAD_BYTES = 2**14


@dataclass(frozen=True)
class Glimpse:
    """What a format is recognised by: a file's first bytes, and the file for the few that must look further.

    If the caller `expects_raw` samples, only a mark counts that samples would not form by chance.
    """

    head: bytes
    source: ByteSource
    expects_raw: bool


@dataclass(frozen=True)
class Member:
    """A file in an archive. `pieces` gives its bytes, from the start at each call."""

    name: str
    pieces: Callable[[], Iterator[bytes]]


@dataclass(frozen=True)
class FileFormat:
    """`name` goes into `Recording.format`, and `title` into messages."""

    name: str
    title: str
    recognises: Callable[[Glimpse], object]


@dataclass(frozen=True)
class ParsedFormat(FileFormat):
    """A format that is read whole."""

    read: Callable[[memoryview, ReadLimits], Recording]


@dataclass(frozen=True)
class MappedFormat(FileFormat):
    """A format whose header says where each sample lies, so that any range can be read alone."""

    locate: Callable[[ByteSource, ReadLimits], SampleLayout]


@dataclass(frozen=True)
class ArchiveFormat(FileFormat):
    """A format that holds other files."""

    members: Callable[[memoryview], list[Member]]


@dataclass(frozen=True)
class RefusedFormat(FileFormat):
    """A format that is known but not read. `remedy` says how to export the samples."""

    remedy: str
