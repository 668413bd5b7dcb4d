"""The bound on work in progress: places, their memory, and the threads that do the numeric work."""

import asyncio
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from harmophase.interruption import abandon_on, checkpoint
from harmophase_service.refusals import busy
from harmophase_service.settings import Settings

_Result = TypeVar("_Result")
_LARGEST_SHARE = 0.75
"""One request books at most this share of the memory, so that even the largest can get its turn."""


class Capacity:
    def __init__(self, settings: Settings) -> None:
        self.pool = ThreadPoolExecutor(settings.max_jobs, thread_name_prefix="job")
        self._free = {"requests": settings.max_requests, "streams": settings.max_streams}
        self._budget = self._free_memory = settings.max_memory_bytes
        self._lock = threading.Lock()

    @contextmanager
    def place(self, kind: str) -> Iterator["Place"]:
        """Hold a place among the `requests` or the `streams`. Called on the event loop only."""
        if not self._free[kind]:
            raise busy(f"{kind} in progress")
        self._free[kind] -= 1
        place = Place(self)
        try:
            yield place
        finally:
            self._free[kind] += 1
            place.abandoned.set()
            place.book(0)

    def exchange(self, booked: int, wanted: int) -> int:
        """Trade a booking of memory for another."""
        wanted = min(wanted, int(_LARGEST_SHARE * self._budget))
        with self._lock:
            if wanted - booked > self._free_memory:
                raise busy("memory for work in progress")
            self._free_memory -= wanted - booked
        return wanted


class Place:
    """What one request or stream holds."""

    def __init__(self, capacity: Capacity) -> None:
        self.abandoned = threading.Event()
        self._capacity = capacity
        self._booked = 0
        self._lock = threading.Lock()

    def book(self, total: int) -> None:
        """Set the bytes held, before taking them. Raises the 503 refusal if others hold too much."""
        with self._lock:
            self._booked = self._capacity.exchange(self._booked, 0 if self.abandoned.is_set() else total)

    def run(self, work: Callable[[], _Result]) -> "asyncio.Future[_Result]":
        """Do `work` off the event loop. It stops early once `abandoned` is set."""

        def abandonable() -> _Result:
            with abandon_on(self.abandoned):
                checkpoint()
                return work()

        return asyncio.get_running_loop().run_in_executor(self._capacity.pool, abandonable)
