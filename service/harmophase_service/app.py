"""Assemble the web application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.routing import APIRoute
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import FileResponse
from starlette.staticfiles import StaticFiles
from threadpoolctl import threadpool_limits

from harmophase.algorithms import CATALOGUE
from harmophase.problems import HarmophaseError
from harmophase_service import __version__
from harmophase_service.documents import plain
from harmophase_service.jobs import JOBS
from harmophase_service.refusals import Refusal, unknown_parameter
from harmophase_service.schemas.replies import AlgorithmsReply, HealthReply
from harmophase_service.settings import Settings
from harmophase_service.web import openapi
from harmophase_service.web.admission import Admission
from harmophase_service.web.capacity import Capacity
from harmophase_service.web.handling import Handler
from harmophase_service.web.observability import Metrics, Observability
from harmophase_service.web.origins import RootPath
from harmophase_service.web.responses import problem_response
from harmophase_service.web.stream import StreamHandler

_PAGE = Path(__file__).parent / "page"
_PAGE_POLICY = "default-src 'self'; img-src 'self' blob: data:; object-src 'none'; frame-ancestors 'none'"
_PAGE_TYPES = {
    ".js": "text/javascript; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".svg": "image/svg+xml",
}
"""Windows may register these as plain text, which a browser refuses to use."""


class _PageFiles(StaticFiles):
    def file_response(self, full_path: Any, *arguments: Any, **keywords: Any) -> Response:
        response = super().file_response(full_path, *arguments, **keywords)
        # After an upgrade a browser must not mix old modules with new ones.
        response.headers["Cache-Control"] = "no-cache"
        if media_type := _PAGE_TYPES.get(Path(full_path).suffix):
            response.headers["Content-Type"] = media_type
        return response


class _DirectRoute(APIRoute):
    """A job reads its request itself, so a small call is spared FastAPI's search for arguments."""

    def get_route_handler(self) -> Any:
        return self.endpoint


def create_app(settings: Settings | None = None) -> FastAPI:
    """The service, with settings from the environment unless they are given."""
    settings = settings or Settings()
    metrics = Metrics()
    app = FastAPIOffline(
        title="harmophase",
        version=__version__,
        redoc_url=None,
        servers=[{"url": settings.root_path}] if settings.root_path else None,
        lifespan=_lifespan,
        swagger_ui_parameters={"validatorUrl": None},
    )
    for job in JOBS.values():
        app.router.add_api_route(
            f"/v1/{job.name}",
            Handler(job, settings, metrics).handle,
            methods=["POST"],
            summary=job.summary.rstrip("."),
            description=job.parameters.__doc__ or "",
            operation_id=job.name.replace("/", "_"),
            tags=["Samples" if job.takes_samples else "Design"],
            responses=openapi.responses(job),
            route_class_override=_DirectRoute,
        )
    app.router.add_websocket_route("/v1/stream", StreamHandler(settings, metrics).handle)
    _add_service_routes(app, settings, metrics)
    app.mount("/page", _PageFiles(directory=_PAGE))
    app.mount("/plotly", _PageFiles(packages=[("plotly", "package_data")]))
    app.openapi = cache(partial(openapi.describe, app, with_key=bool(settings.api_key)))  # type: ignore[method-assign]

    app.add_exception_handler(HarmophaseError, _refuse)
    app.add_exception_handler(HTTPException, _refuse)
    app.add_middleware(Admission, settings, Capacity(settings))
    if settings.origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.origins,
            allow_methods=("GET", "POST"),
            allow_headers=("*",),
            expose_headers=("*",),
        )
    app.add_middleware(Observability, metrics, frozenset(getattr(route, "path", "") for route in app.routes))
    if settings.root_path:
        app.add_middleware(RootPath, settings.root_path)
    return app


@asynccontextmanager
async def _lifespan(_: FastAPI) -> AsyncIterator[None]:
    # The engine and the job pool bring their own threads; those of BLAS would only compete with them.
    with threadpool_limits(1, user_api="blas"):
        yield


def _add_service_routes(app: FastAPI, settings: Settings, metrics: Metrics) -> None:
    @app.get("/v1/algorithms", tags=["Design"], response_model=AlgorithmsReply, operation_id="algorithms")
    async def list_the_algorithms(request: Request) -> Any:
        if request.query_params:
            raise unknown_parameter(next(iter(request.query_params)), ())
        return {"algorithms": plain(CATALOGUE), **plain(settings.guards)}

    @app.get("/healthz", tags=["Operation"], response_model=HealthReply, operation_id="health")
    async def tell_whether_the_service_is_up() -> Any:
        return {"status": "ok", "version": __version__, "api_key_required": bool(settings.api_key)}

    text: dict[int | str, dict[str, Any]] = {200: {"content": {"text/plain": {"schema": {"type": "string"}}}}}

    @app.get("/metrics", tags=["Operation"], response_class=Response, responses=text, operation_id="metrics")
    def give_prometheus_metrics() -> Response:
        return Response(metrics.exposition(), media_type=CONTENT_TYPE_LATEST)

    @app.get("/", include_in_schema=False)
    async def workbench() -> Response:
        return FileResponse(
            _PAGE / "index.html",
            headers={"Content-Security-Policy": _PAGE_POLICY, "Cache-Control": "no-cache"},
        )


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, HarmophaseError):
        return problem_response(error, request.scope)
    assert isinstance(error, HTTPException)
    code = str(error.detail).lower().replace(" ", "_")
    detail = f"{error.detail}. /docs lists the routes and their methods."
    response = problem_response(Refusal(error.status_code, code, detail), request.scope)
    response.headers.update(error.headers or {})
    return response
