"""The live map: its static files, and the route that writes the editor's venue file."""

import asyncio
from functools import cache
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

from ftmd.hub.http import read_json
from ftmd.hub.page.venue_export import DRAFT_BYTES, Draft, export

__all__ = ["routes"]

routes = web.RouteTableDef()

# Not `mimetypes`: it follows the host's settings, and browsers refuse a module of the wrong type.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


@routes.get("/")
@routes.get("/static/{name}")
async def _static(request: web.Request) -> web.Response:
    name = request.match_info.get("name", "index.html")
    if name not in _files():
        raise web.HTTPNotFound
    content_type = _TYPES[PurePath(name).suffix]
    return web.Response(body=_files()[name], content_type=content_type, charset="utf-8")


@routes.post("/api/v1/venue/export")
async def _export(request: web.Request) -> web.Response:
    name, body = await asyncio.to_thread(export, await read_json(request, Draft, DRAFT_BYTES))
    return web.Response(
        body=body,
        content_type=f"application/{PurePath(name).suffix[1:]}",
        headers={"Content-Disposition": f'attachment; filename="{name}"'},
    )


@cache
def _files() -> dict[str, bytes]:
    """Requests name a key of this, never a path."""
    folder = files(__name__) / "static"
    return {f.name: f.read_bytes() for f in folder.iterdir() if PurePath(f.name).suffix in _TYPES}
