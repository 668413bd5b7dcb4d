"""Request ids, Prometheus metrics and one JSON log line a request. Neither holds samples, queries or keys."""

import json
import logging
import multiprocessing
import os
import re
import tempfile
import threading
import time
import traceback
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest, multiprocess
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from harmophase_service.refusals import Refusal, busy
from harmophase_service.web.responses import WARNING_CODE, problem_response

SHARED_METRICS_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
_REQUEST_ID = re.compile(rb"[\w.-]{1,64}")
_MAX_WARNING_CODES = 100
_WORKER_CHECK_SECONDS = 1.0
_METHODS = ("GET", "HEAD", "POST")
_QUIET_ROUTES = ("/healthz", "/metrics")
service_log = logging.getLogger("harmophase.service")
"""Apart from the engine's loggers, which tell every decision of every calibration."""


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage().encode(errors="replace").decode(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[0]:
            # An exception's own text may quote the input, so only its type and place are kept.
            line |= {
                "exception": record.exc_info[0].__name__,
                "stack": traceback.format_tb(record.exc_info[2]),
            }
        # In ASCII, so that the line stays JSON in any code page.
        return json.dumps(line, separators=(",", ":"))


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        self.requests = Counter(
            "harmophase_requests",
            "Finished requests and streams.",
            ["route", "method", "status"],
            registry=registry,
        )
        self.duration = Histogram(
            "harmophase_request_duration_seconds",
            "Time from a request's arrival to its reply's end.",
            ["route"],
            buckets=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30),
            registry=registry,
        )
        self.in_progress = Gauge(
            "harmophase_requests_in_progress",
            "Requests and streams in hand.",
            registry=registry,
            multiprocess_mode="livesum",
        )
        self.samples = Counter("harmophase_samples", "Samples taken in.", registry=registry)
        self._codes: set[str] = set()
        self._warnings = Counter(
            "harmophase_warnings", "Warnings given with results.", ["code"], registry=registry
        )

    def count_warnings(self, warnings: list[dict[str, str]]) -> None:
        # A saved calibration brings codes from outside, which must not grow the metrics without end.
        for code in {warning["code"] for warning in warnings}:
            if len(self._codes) < _MAX_WARNING_CODES and WARNING_CODE.fullmatch(code):
                self._codes.add(code)
            self._warnings.labels(code if code in self._codes else "other").inc()

    def exposition(self) -> bytes:
        """With several workers, the sum over all of them, whichever one is asked."""
        if SHARED_METRICS_VARIABLE not in os.environ:
            return generate_latest(self._registry)
        shared = CollectorRegistry()
        multiprocess.MultiProcessCollector(shared)  # type: ignore[no-untyped-call]
        return generate_latest(shared)


@contextmanager
def shared_metrics() -> Iterator[None]:
    """Let the workers started within this block pool their metrics, and forget the gauges of dead ones."""

    def watch() -> None:
        while not stop.wait(_WORKER_CHECK_SECONDS):
            # The files are listed first, so that a worker that starts in between is not taken for dead.
            counted = {int(path.stem.rpartition("_")[2]) for path in Path(folder).glob("gauge_live*.db")}
            for pid in counted - {os.getpid(), *(child.pid for child in multiprocessing.active_children())}:
                # Windows cannot remove a file that a worker is reading; the next round will.
                with suppress(OSError):
                    multiprocess.mark_process_dead(pid, folder)  # type: ignore[no-untyped-call]

    stop = threading.Event()
    with tempfile.TemporaryDirectory(prefix="harmophase-metrics-", ignore_cleanup_errors=True) as folder:
        os.environ[SHARED_METRICS_VARIABLE] = folder
        threading.Thread(target=watch, name="metrics", daemon=True).start()
        try:
            yield
        finally:
            stop.set()


class Observability:
    """The outermost layer. It also turns a fault of ours into a problem document."""

    def __init__(self, app: ASGIApp, metrics: Metrics, routes: frozenset[str]) -> None:
        self._app, self._metrics, self._routes = app, metrics, routes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        offered = next((value for name, value in scope["headers"] if name == b"x-request-id"), b"")
        request_id = offered if _REQUEST_ID.fullmatch(offered) else uuid.uuid4().hex.encode()
        status, started = 0, time.perf_counter()

        async def observed(message: Message) -> None:
            nonlocal status
            if "status" in message or message["type"] == "websocket.accept":
                status = message.get("status", 101)
                message["headers"] = [
                    *message.get("headers", ()),
                    (b"x-request-id", request_id),
                    (b"x-content-type-options", b"nosniff"),
                ]
            await send(message)

        self._metrics.in_progress.inc()
        try:
            await self._app(scope, receive, observed)
        except Exception as fault:
            service_log.exception("request failed", extra={"fields": {"request_id": request_id.decode()}})
            detail = f"The service failed. Please report the request id {request_id.decode()}."
            refusal = (
                busy("memory") if isinstance(fault, MemoryError) else Refusal(500, "internal_error", detail)
            )
            if not status:
                await problem_response(refusal, scope)(scope, receive, observed)
        finally:
            self._metrics.in_progress.dec()
            self._record(scope, request_id.decode(), status, time.perf_counter() - started)

    def _record(self, scope: Scope, request_id: str, status: int, seconds: float) -> None:
        # Unknown paths and methods share one label, so that callers cannot grow the metrics.
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        route = path if path in self._routes else "other"
        method = scope.get("method", "GET") if scope.get("method", "GET") in _METHODS else "other"
        self._metrics.requests.labels(route, method, status).inc()
        self._metrics.duration.labels(route).observe(seconds)
        fields = {
            "request_id": request_id,
            "method": method,
            "route": route,
            "status": status,
            "ms": round(1e3 * seconds, 2),
        }
        if code := scope.get("refusal"):
            fields["code"] = code
        service_log.log(
            logging.DEBUG if route in _QUIET_ROUTES else logging.INFO, "request", extra={"fields": fields}
        )
