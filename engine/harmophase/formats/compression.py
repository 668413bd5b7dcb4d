"""Unpack gzip and zlib streams, within a limit."""

import zlib
from collections.abc import Iterator

from harmophase.formats.limits import MIB, check_bytes, check_parts
from harmophase.formats.objections import cut_short, damaged
from harmophase.formats.source import Source

GZIP_MAGIC = b"\x1f\x8b\x08"
_GZIP = 16 + zlib.MAX_WBITS
_FEED = 2**14
_MOST_MEMBERS = 100_000


def inflate(data: memoryview, kind: str) -> Iterator[bytes]:
    """The content of one zlib stream, or of all members of a gzip file, in pieces of at most 1 MiB."""
    position = 0
    for member in range(_MOST_MEMBERS + 1):
        check_parts(member + 1, _MOST_MEMBERS, "gzip members")
        stream = zlib.decompressobj(_GZIP if kind == "gzip" else zlib.MAX_WBITS)
        while not stream.eof:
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


def gzip_head(data: memoryview, size: int) -> memoryview:
    """At least the first `size` bytes of a gzip file's content, if it has so many."""
    head = bytearray()
    for piece in inflate(data, "gzip"):
        head += piece
        if len(head) >= size:
            break
    return memoryview(head)


def gunzip(data: memoryview, limit: int) -> memoryview:
    """The content of a gzip file. Memory is taken only for a size that is known to be within `limit`."""
    # The trailer's size is only a hint: it is that of the last member, and any number in a cut file.
    claimed = int.from_bytes(data[-4:], "little")
    content, size = bytearray(), 0
    for piece in inflate(data, "gzip"):
        size += len(piece)
        check_bytes(size, limit, "The unpacked gzip file")
        if size <= claimed <= limit:
            content += piece
    if len(content) < size:
        content.clear()
        for piece in inflate(data, "gzip"):
            content += piece
    return memoryview(content)


def unpacks(source: Source) -> bool:
    """Whether bytes that start like gzip go on like it, as samples that start so by chance do not."""
    stream, size = zlib.decompressobj(_GZIP), 0
    head = source[:_FEED]
    try:
        for start in range(0, len(head), 16):
            size += len(stream.decompress(head[start : start + 16]))
            if stream.eof or size >= 1024:
                return True
    except zlib.error:
        pass
    return False
