"""Which web pages may use the service, and where a proxy has put it."""

from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from harmophase_service.refusals import Refusal
from harmophase_service.settings import Settings


def check_origin(headers: Headers, settings: Settings) -> None:
    """Refuse a page of another origin, unless it is allowed.

    CORS alone would only hide the reply from that page: its form posts and WebSockets would still be served.
    """
    origin = headers.get("origin", "").lower()
    if not origin or {origin, "*"} & set(settings.origins) or _is_own(origin, headers):
        return
    raise Refusal(
        403,
        "origin_not_allowed",
        f"A page from {origin[:100]} may not use this service. Add it to HARMOPHASE_ALLOWED_ORIGINS; "
        "if it is the service's own page behind a proxy, let the proxy pass on the Host header.",
    )


def _is_own(origin: str, headers: Headers) -> bool:
    """No page can set any of these headers without being allowed to."""
    if site := headers.get("sec-fetch-site"):
        return site == "same-origin"
    try:
        parts = urlsplit(origin)
    except ValueError:
        return False
    default_port = ":443" if parts.scheme == "https" else ":80"
    hosts = (headers.get("host", ""), headers.get("x-forwarded-host", "").partition(",")[0])
    own = {host.strip().lower().removesuffix(default_port) for host in hosts if host}
    return parts.netloc.removesuffix(default_port) in own


def route_path(scope: Scope) -> str:
    """The path by which a route is chosen: without the prefix under which the service is shown."""
    path: str = scope["path"]
    prefix = scope.get("root_path", "")
    return path.removeprefix(prefix) if path.startswith(f"{prefix}/") else path


class RootPath:
    """Serves under a path prefix, whether the proxy strips it or passes it on."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan":
            scope["root_path"] = self._prefix
            if not f"{scope['path']}/".startswith(f"{self._prefix}/"):
                scope["path"] = self._prefix + scope["path"]
        await self._app(scope, receive, send)
