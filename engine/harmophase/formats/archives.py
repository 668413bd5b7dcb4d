"""gzip files and ZIP archives, unpacked a piece at a time."""

import zipfile
import zlib
from collections.abc import Iterator
from functools import partial

from harmophase.formats.file_format import ArchiveFormat, Glimpse, Member
from harmophase.formats.limits import MIB, MOST_VARIABLES, check_parts
from harmophase.formats.objections import cut_short, damaged, refusing_damage, unsupported
from harmophase.formats.source import ByteSource, SourceStream
from harmophase.interruption import checkpoint
from harmophase.problems import HarmophaseError

GZIP_MAGIC = b"\x1f\x8b\x08"
_ZIP_MAGIC = b"PK\3\4"
_GZIP = 16 + zlib.MAX_WBITS
_FEED = 2**14
_MOST_MEMBERS = 100_000
_LONGEST_DIRECTORY = 2 * MIB
"""`zipfile` reads an archive's directory in one piece, and makes ten times as much of it."""
_ENCRYPTED = 1


def inflate(data: memoryview, kind: str) -> Iterator[bytes]:
    """The content of one zlib stream, or of all members of a gzip file, in pieces of at most 1 MiB."""
    position = 0
    for member in range(_MOST_MEMBERS + 1):
        check_parts(member + 1, _MOST_MEMBERS, "gzip members")
        stream = zlib.decompressobj(_GZIP if kind == "gzip" else zlib.MAX_WBITS)
        while not stream.eof:
            checkpoint()
            feed: bytes | memoryview = stream.unconsumed_tail
            if not feed:
                feed = data[position : position + _FEED]
                position += len(feed)
            try:
                piece = stream.decompress(feed, MIB)
            except zlib.error:
                raise damaged(kind, "its compressed data do not unpack") from None
            if piece:
                yield piece
            elif not feed and not stream.eof:
                raise cut_short(kind)
        position -= len(stream.unused_data)
        rest = data[position:]
        if kind != "gzip" or (len(rest) <= _FEED and not any(rest)):  # Tapes and some loggers pad with zeros.
            return


def _unpacks(head: bytes) -> bool:
    """Whether bytes that start like gzip go on like it, as samples that start so by chance do not."""
    stream, size = zlib.decompressobj(_GZIP), 0
    try:
        for start in range(0, len(head), 16):
            size += len(stream.decompress(head[start : start + 16]))
            if stream.eof or size >= 1024:
                return True
    except zlib.error:
        pass
    return False


def open_zip(source: ByteSource, kind: str) -> zipfile.ZipFile:
    with refusing_damage(kind):
        archive = zipfile.ZipFile(SourceStream(source, _LONGEST_DIRECTORY))
    check_parts(len(archive.infolist()), MOST_VARIABLES, "members")
    return archive


def zip_names(glimpse: Glimpse) -> list[str]:
    """The names in a ZIP archive, by which the formats that build on it differ. Empty for other files."""
    try:
        return open_zip(glimpse.source, "ZIP").namelist() if glimpse.head.startswith(_ZIP_MAGIC) else []
    except HarmophaseError:
        return []


def unzip(archive: zipfile.ZipFile, member: zipfile.ZipInfo, kind: str) -> Iterator[bytes]:
    """The content of one member, in pieces of at most 1 MiB."""
    # Other methods unpack without bound, whatever size is asked for.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise unsupported(f"The {kind} file has an unusual compression", "Unpack it, or pack it with deflate")
    if member.flag_bits & _ENCRYPTED:
        raise unsupported(f"The {kind} file has a password", "Unpack it")
    with refusing_damage(kind), archive.open(member) as stream:
        while piece := stream.read(MIB):
            yield piece


def _is_zip(glimpse: Glimpse) -> bool:
    # A cut archive has no directory, but its first member's header still names a method and a file.
    head = glimpse.head
    has_member = head[8:10] in (b"\0\0", b"\x08\0") and head[30:33].decode("latin-1").isprintable()
    return head.startswith(_ZIP_MAGIC) and (not glimpse.expects_raw or has_member or bool(zip_names(glimpse)))


def _zip_members(data: memoryview) -> list[Member]:
    archive = open_zip(data, "ZIP")
    return [
        Member(member.filename, partial(unzip, archive, member, "ZIP"))
        for member in archive.infolist()
        # Folders, and the hidden files that macOS adds.
        if member.file_size and not member.filename.rpartition("/")[2].startswith(".")
    ]


GZIP = ArchiveFormat(
    "gzip",
    "gzip",
    lambda glimpse: (
        glimpse.head.startswith(GZIP_MAGIC) and (not glimpse.expects_raw or _unpacks(glimpse.head))
    ),
    lambda data: [Member("", partial(inflate, data, "gzip"))],
)
ZIP = ArchiveFormat("zip", "ZIP", _is_zip, _zip_members)
