"""Keep the process's real memory near what is booked. Only Linux's glibc needs this.

It keeps what each thread has freed for that thread's later use, which adds up to hundreds of megabytes.
"""

import ctypes
import sys

_M_ARENA_MAX = -8


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def share_freed_memory_between_threads() -> None:
    """It holds for the threads that start from now on."""
    _call("mallopt", _M_ARENA_MAX, 1)


def return_freed_memory() -> None:
    _call("malloc_trim", 0)
