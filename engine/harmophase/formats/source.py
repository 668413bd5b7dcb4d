"""Bytes in memory or on disk behind one interface, so that a header is parsed in one way."""

import io
import os
import sys
from typing import Any, BinaryIO, Protocol

from harmophase.interruption import checkpoint
from harmophase.problems import HarmophaseError, TooLargeError


class ByteSource(Protocol):
    """What a `memoryview` of bytes offers: a length, and slices."""

    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> memoryview: ...


class FileSource:
    """An open file, sliced by plain reads."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._size = file.seek(0, os.SEEK_END)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, span: slice, /) -> memoryview:
        start, stop, _ = span.indices(self._size)
        size = max(stop - start, 0)
        try:
            self._file.seek(start)
            data = self._file.read(size)
        except OSError as error:
            raise HarmophaseError("unreadable_file", f"The file cannot be read: {error.strerror}.") from None
        if len(data) < size:
            raise HarmophaseError(
                "truncated_file", "The file shrank while it was read. Wait until it is complete."
            )
        return memoryview(data)


class SourceStream(io.RawIOBase):
    """A source as a file object for libraries, without the copy that `io.BytesIO` would make.

    A library's work on it can be abandoned at each read.
    """

    def __init__(self, source: ByteSource, longest_read: int = sys.maxsize) -> None:
        self._source = source
        self._longest_read = longest_read
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = int(offset) + (0, self._position, len(self._source))[whence]
        if position < 0:
            raise OSError("seek before the start")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        # Takes memory for the bytes that exist, not for the size that a header asked for.
        return bytes(self._take(len(self._source) if size is None or size < 0 else int(size)))

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer)
        data = self._take(target.nbytes)
        if len(data):
            target.cast("B")[: len(data)] = data
        return len(data)

    def _take(self, size: int) -> memoryview:
        checkpoint()
        if min(size, len(self._source) - self._position) > self._longest_read:
            raise TooLargeError("too_large", "The file has too many parts. Save the signals alone.")
        data = self._source[self._position : self._position + size]
        self._position += len(data)
        return data
