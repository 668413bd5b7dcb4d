"""The bound on work in progress: places, their memory, and the threads that do the numeric work."""

import asyncio
import gc
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from harmophase.formats.limits import MIB
from harmophase.interruption import abandon_on, checkpoint
from harmophase.problems import TooLargeError
from harmophase_service.refusals import Refusal, busy
from harmophase_service.settings import Settings
from harmophase_service.web.allocator import return_freed_memory

_Result = TypeVar("_Result")
_OVERDRAFT = 1.125
"""Estimates err on the high side, so one that is only this far above the budget may run, with all of it."""
_WATCH_AFTER_SECONDS = 0.05
"""Most work is over sooner, and needs nobody to watch whether its client is still there."""
_WORTH_RECLAIMING = 128 * MIB
"""Reclaiming memory can stop everything for some 50 ms, so it is not done after a small request."""
_SECONDS_BETWEEN_COLLECTIONS = 1.0
_RETRY_SECONDS = 0.05


class Capacity:
    def __init__(self, settings: Settings) -> None:
        self.pool = ThreadPoolExecutor(settings.max_jobs, thread_name_prefix="job")
        self._free = {"requests": settings.max_requests, "streams": settings.max_streams}
        self.memory = MemoryBudget(settings.max_memory_bytes, "the service has")
        # Streams may stay for ever, so what they keep between frames must leave room for requests.
        self.kept_memory = MemoryBudget(settings.max_memory_bytes // 2, "streams may keep")
        self._uncollected: list[Place] = []
        self._next_collection = time.monotonic()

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
            place.release()

    def free_after_collection(self, place: "Place") -> None:
        """An exception or a cut reply leaves its arrays in a reference cycle, so the booking stays as long.

        A collection stops every thread, so the places that end close together share one.
        """
        if not self._uncollected:
            asyncio.get_running_loop().call_later(self._next_collection - time.monotonic(), self._collect)
        self._uncollected.append(place)

    def _collect(self) -> None:
        gc.collect()
        return_freed_memory()
        self._next_collection = time.monotonic() + _SECONDS_BETWEEN_COLLECTIONS
        while self._uncollected:
            self._uncollected.pop().keep(0)


class MemoryBudget:
    def __init__(self, size: int, wording: str) -> None:
        self._budget = self._free_memory = size
        self._wording = wording
        self._lock = threading.Lock()

    def exchange(self, booked: int, wanted: int) -> int:
        """Trade a booking of memory for another."""
        if wanted > _OVERDRAFT * self._budget:
            raise TooLargeError(
                "too_large",
                f"This would take about {wanted / MIB:,.0f} MiB of memory, and {self._wording} "
                f"{self._budget / MIB:,.0f} MiB. Send the record in blocks, ask for fewer channels or "
                "arrays, or raise HARMOPHASE_MAX_MEMORY_BYTES.",
            )
        with self._lock:
            # The last sixteenth is left to others, or one idle stream could keep the largest request out.
            wanted = min(wanted, self._budget - self._budget // 16)
            if wanted - booked > self._free_memory:
                raise busy("memory for work in progress")
            self._free_memory -= wanted - booked
        return wanted


class Place:
    """What one request or stream holds."""

    def __init__(self, capacity: Capacity) -> None:
        self.abandoned = threading.Event()
        self._capacity = capacity
        self.completed = False
        """Whether a whole result has been sent."""
        self._booked = self._kept = self._largest = 0
        self._released = False
        self._lock = threading.Lock()

    def book(self, total: int) -> None:
        """Set the bytes held, before taking them.

        Raises the 413 refusal if they can never fit, and the 503 refusal if others hold too much.
        """
        with self._lock:
            self._booked = self._capacity.memory.exchange(self._booked, 0 if self._released else total)
            self._largest = max(self._largest, self._booked)

    def keep(self, total: int) -> None:
        """As `book`, for what a stream holds while it waits for its next frame."""
        self._kept = self._capacity.kept_memory.exchange(self._kept, total)
        self.book(total)

    async def book_patiently(self, total: int, seconds: float) -> None:
        """As `book`, but wait so long for others to finish. A stream cannot simply be sent again."""
        for _ in range(int(seconds / _RETRY_SECONDS)):
            try:
                return self.book(total)
            except Refusal:
                await asyncio.sleep(_RETRY_SECONDS)
        return self.book(total)

    def release(self) -> None:
        self.abandoned.set()
        self._released = True
        if self._largest > _WORTH_RECLAIMING and not self.completed:
            self._capacity.free_after_collection(self)
            return
        if self._largest > _WORTH_RECLAIMING:
            return_freed_memory()
        self.keep(0)

    async def run(self, work: Callable[[], _Result], departure: Callable[[], Awaitable[Any]]) -> _Result:
        """Do `work` off the event loop. It raises `Abandoned` soon after `departure()` returns."""

        def abandonable() -> _Result:
            with abandon_on(self.abandoned):
                checkpoint()
                return work()

        async def watch() -> None:
            await departure()
            self.abandoned.set()

        loop, watchers = asyncio.get_running_loop(), list[asyncio.Task[None]]()
        timer = loop.call_later(_WATCH_AFTER_SECONDS, lambda: watchers.append(loop.create_task(watch())))
        try:
            return await loop.run_in_executor(self._capacity.pool, abandonable)
        finally:
            timer.cancel()
            for watcher in watchers:
                watcher.cancel()
                # Until it has ended it may still be receiving, and a socket allows only one receiver.
                await asyncio.wait([watcher])
