"""The bound on a call's cost, checked before the work begins.

A unit of work is one sample of one window evaluated once: a sine, a cosine and two products.
"""

from harmophase.checks import positive
from harmophase.problems import HarmophaseError

DEFAULT_MAX_WORK = 1.3e9
"""About 30 s on one core."""
BLOCK = 2**15
"""Array elements worked on at once, so that temporaries stay in the cache."""


def check_work(work: float, max_work: float | None, remedy: str, parameter: str) -> None:
    if max_work is not None and work > positive("max_work", max_work):
        raise HarmophaseError(
            "too_much_work",
            f"This takes about {work / max_work:.3g} times the work allowed for one call. {remedy}",
            parameter,
        )
