"""What every request passes on its way to a route, and every answer on its way out."""

import ipaddress
import logging
import socket
import time
from urllib.parse import urlsplit

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from ftm_engine.errors import FtmError, quoted
from ftmd.hub.access import SESSION_S, Role, Tokens
from ftmd.hub.config import HubConfig
from ftmd.hub.database import StoreError
from ftmd.hub.http import Refusal, read_json
from ftmd.hub.state import HUB

routes = web.RouteTableDef()

_SESSION = "/api/v1/session"
_FOR_NODES = ("/api/v1/reports", "/api/v1/uploads")
_A_TAG = "/api/v1/tags/{id}"
_FORM_TYPES = ("text/plain", "application/x-www-form-urlencoded", "multipart/form-data")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' blob: data:; object-src 'none'; base-uri 'none'; "
        "form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cache-Control": "no-store",
}
_log = logging.getLogger(__name__)


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers["Server"] = "ftmd"
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


@web.middleware
async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    began = time.monotonic()
    try:
        _admit(request)
        response = await handler(request)
    except Exception as error:
        if isinstance(error, web.HTTPException) and error.status < 400:
            raise
        refusal = _refusal_for(error, request)
        if request.writer.output_size and request.transport:
            request.transport.abort()  # Half an answer is out, and must not pass for a whole one.
        response = refusal.response()
    request.app[HUB].metrics.count(_route(request), response.status, time.monotonic() - began)
    return response


class _SignIn(msgspec.Struct):
    token: str


@routes.post(_SESSION)
async def _sign_in(request: web.Request) -> web.Response:
    offered = await read_json(request, _SignIn, 4096)
    response = web.Response(status=204)
    if tokens := request.app[HUB].tokens:
        if tokens.role_of(offered.token.strip()) != "viewer":
            raise Refusal(401, "that is not the viewer token", "Paste what viewer.token holds.")
        response.set_cookie(
            _cookie_name(request),
            tokens.new_session(),
            max_age=SESSION_S,
            httponly=True,
            samesite="Strict",
            secure=request.secure or request.headers.get("Origin", "").startswith("https:"),
        )
    return response


@routes.delete(_SESSION)
async def _sign_out(request: web.Request) -> web.Response:
    response = web.Response(status=204)
    response.del_cookie(_cookie_name(request))
    return response


def _admit(request: web.Request) -> None:
    hub = request.app[HUB]
    _check_origin(request)
    role = _role(request, hub.tokens) if hub.tokens else None
    needed = _needed_role(request)
    if not (hub.tokens and needed):  # A page that rebinds its own name to the hub has no token.
        _check_host(request, hub.config)
    caller = request.remote, role if hub.tokens else needed
    if wait_s := hub.rate.wait_s(caller, hub.config.requests_per_s, time.monotonic()):
        raise Refusal(429, "too many requests", "Slow down, or raise requests_per_s.", wait_s)
    if hub.tokens and needed and role != needed and (role, needed) != ("admin", "viewer"):
        cure = f"Give what the hub's {needed}.token holds."
        if needed == "admin" and not hub.tokens.admin:
            cure = "Start the hub with --admin-token-file."
        raise Refusal(403 if role else 401, f"this needs the {needed} token", cure)
    if request.body_exists and (
        "Content-Type" not in request.headers or request.content_type in _FORM_TYPES
    ):
        cure = "Name the body's real type, such as Content-Type: application/json."
        raise Refusal(415, "a form on any site could have sent this body", cure)


def _route(request: web.Request) -> str:
    """The pattern that the path matched, of which there are few."""
    resource = request.match_info.route.resource
    return resource.canonical if resource else "unknown"


def _needed_role(request: web.Request) -> Role | None:
    route = _route(request)
    if route in _FOR_NODES:
        return "node"
    if request.method == "DELETE" and route == _A_TAG:
        return "admin"
    is_data = route == "/metrics" or route.startswith("/api/") or request.path.startswith("/api/")
    is_public = route == _SESSION or (request.method in ("GET", "HEAD") and not is_data)
    return None if is_public else "viewer"


def _role(request: web.Request, tokens: Tokens) -> Role | None:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return tokens.role_of(token.strip())
    return "viewer" if tokens.is_session(request.cookies.get(_cookie_name(request), "")) else None


def _cookie_name(request: web.Request) -> str:
    """Browsers share cookies between ports, so each hub on a host needs its own name."""
    port = request.headers.get("Host", "").rpartition(":")[2]
    return f"ftmd-session-{port}" if port.isascii() and port.isdecimal() else "ftmd-session"


def _check_origin(request: web.Request) -> None:
    headers = request.headers
    host = headers.get("Host", "").lower()
    # Behind a proxy that ends TLS, the page is on https:// while this connection is not.
    ours = [f"https://{host}"] + ([] if request.secure else [f"http://{host}"])
    follows_a_link = headers.get("Sec-Fetch-Mode") == "navigate" and not _needed_role(request)
    from_elsewhere = headers.get("Sec-Fetch-Site", "none") not in ("same-origin", "none")
    if headers.get("Origin", ours[0]).lower() not in ours or (
        from_elsewhere and not follows_a_link
    ):
        raise Refusal(403, "the request comes from another site's page", "Open the hub's own.")


def _check_host(request: web.Request, config: HubConfig) -> None:
    try:
        name = (urlsplit(f"//{request.headers.get('Host', '')}").hostname or "").rstrip(".")
    except ValueError:
        name = ""
    own = socket.gethostname()
    known = ["localhost", *config.allowed_hosts]
    known += [] if config.on_loopback else [config.host, own, f"{own}.local"]
    if name not in (k.lower() for k in known) and not _is_address(name):
        cure = "Use its IP address, or start it with --allow-host and this name."
        raise Refusal(421, f"the hub does not go by the name {quoted(name, 80)}", cure)


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _refusal_for(error: Exception, request: web.Request) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, web.HTTPException):
        cause = f"{request.method} {quoted(request.path, 80)}: {error.reason.lower()}"
        return Refusal(error.status, cause, "The hub's manual lists its routes.")
    if isinstance(error, FtmError):
        cause, _, cure = str(error).partition(". ")
        if isinstance(error, StoreError):
            return Refusal(507, cause, cure, retry_after_s=2)
        return Refusal(400, cause.rstrip("."), cure)
    if isinstance(error, ConnectionError):
        return Refusal(400, "the connection was lost")
    _log.error("%s %s failed.", request.method, _route(request), exc_info=error)
    return Refusal(500, "the hub has a fault", "Report it, with what the hub has logged.")
