"""Run the service under uvicorn."""

import gc
import ipaddress
import logging.config
import sys
from contextlib import nullcontext
from typing import Any

import uvicorn
from fastapi import FastAPI

from harmophase_service.app import create_app
from harmophase_service.settings import Settings
from harmophase_service.web.allocator import share_freed_memory_between_threads
from harmophase_service.web.observability import JsonFormatter, service_log, shared_metrics
from harmophase_service.web.protocol_choice import parser_options

_KEEP_ALIVE_SECONDS = 75
"""Longer than a proxy's, so that the proxy is the one that closes an idle connection."""
_WORKER_SILENCE_SECONDS = 60
"""On a busy machine a worker takes longer to load than uvicorn's 5 s, and would be restarted for ever."""


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or Ctrl-C, then finish the requests in hand. Workers read the environment anew."""
    logging.config.dictConfig(log_config := _log_config(settings))
    if not settings.api_key and not _is_loopback(settings.host):
        service_log.warning(
            "Serving %s without an API key: anyone who reaches it can use it. Set HARMOPHASE_API_KEY.",
            settings.host,
        )
    with shared_metrics() if settings.workers > 1 else nullcontext():
        service_log.info(
            "Serving the workbench on http://%s:%d/ and the API's description at /docs",
            settings.host,
            settings.port,
        )
        uvicorn.run(
            f"{__name__}:{create_worker.__name__}",
            factory=True,
            host=settings.host,
            port=settings.port,
            workers=settings.workers,
            timeout_worker_healthcheck=_WORKER_SILENCE_SECONDS,
            log_config=log_config,
            access_log=False,
            **connection_options(settings),
        )


def connection_options(settings: Settings) -> dict[str, Any]:
    """How uvicorn is to treat connections."""
    return {
        **parser_options(),
        "server_header": False,
        "timeout_keep_alive": _KEEP_ALIVE_SECONDS,
        "timeout_graceful_shutdown": settings.shutdown_seconds,
        "ws_max_size": settings.max_frame_bytes,
        "ws_per_message_deflate": False,
        # Back-pressure stops reading, pongs included; the stream's own idle limit finds dead peers.
        "ws_ping_timeout": None,
    }


def create_worker() -> FastAPI:
    # The event loop waits this long for the interpreter lock behind each busy job thread.
    sys.setswitchinterval(0.001)
    share_freed_memory_between_threads()
    app = create_app()
    # What is loaded now stays for good, and every collection would only look through it again.
    gc.freeze()
    return app


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _log_config(settings: Settings) -> dict[str, Any]:
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"json": {"()": JsonFormatter}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
        # uvicorn's info lines quote a WebSocket's query.
        "root": {"handlers": ["stderr"], "level": "WARNING"},
        "loggers": {service_log.name: {"level": settings.log_level.upper()}},
    }
