"""The routes that viewers and monitors read."""

import asyncio
import time
from collections import Counter
from pathlib import Path
from typing import Annotated
from urllib.parse import urlencode

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ftm_engine.errors import quoted
from ftm_engine.venue import Venue
from ftmd.hub.http import Refusal, answer, image_type, read_query
from ftmd.hub.state import HUB, Hub
from ftmd.messages import Time

routes = web.RouteTableDef()

_IMAGE = "/api/v1/venue/image"
_IMAGE_BYTES = 64 << 20
_TRAIL_FIXES = 2000
_STREAM_PERIOD_S = 0.1
_HEARTBEAT_S = 15.0
_STALLED_S = 10.0


@routes.get("/healthz")
async def _health(request: web.Request) -> web.Response:
    hub = request.app[HUB]
    status = "failing" if hub.store.database.error else "degraded" if hub.problems else "ok"
    return answer({"status": status, "problems": hub.problems}, 503 if status == "failing" else 200)


@routes.get("/metrics")
async def _metrics(request: web.Request) -> web.Response:
    hub = request.app[HUB]
    metrics, nodes = hub.metrics, hub.fleet.nodes()
    counts = Counter[str](node.health for node in nodes)
    for health in ("ok", "degraded", "offline"):
        metrics.nodes.labels(health).set(counts[health])
    metrics.backlog.set(sum(node.backlog_bytes for node in nodes))
    metrics.clients.set(len(hub.positions))
    metrics.streams.set(hub.streams)
    metrics.recording.set(hub.store.recording is not None)
    metrics.problems.set(len(hub.problems))
    standings = hub.tags.standings.values()
    idle = int(hub.tags.directory.matching(time.time(), idle=True).sum())
    metrics.tags.labels("idle").set(idle)
    metrics.tags.labels("active").set(len(hub.tags.directory) - idle)
    metrics.tag_backlog.labels("queue").set(hub.tags.intake.backlog)
    metrics.tag_backlog.labels("windows").set(sum(standing.waiting for standing in standings))
    metrics.given_up.set(sum(len(standing.given_up) for standing in standings))
    headers = {"Content-Type": CONTENT_TYPE_LATEST}
    return web.Response(body=generate_latest(metrics.registry), headers=headers)


@routes.get("/api/v1/positions")
async def _positions(request: web.Request) -> web.Response:
    return web.Response(body=request.app[HUB].positions.json(), content_type="application/json")


@routes.get("/api/v1/positions/stream", allow_head=False)
async def _stream(request: web.Request) -> web.StreamResponse:
    hub = request.app[HUB]
    if hub.streams >= hub.config.max_streams:
        cause = f"{hub.streams} streams are open already"
        raise Refusal(429, cause, "Close one, or raise max_streams.", retry_after_s=5)
    response = web.StreamResponse(
        headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
    )
    response.force_close()
    hub.streams += 1
    try:
        await response.prepare(request)
        await _follow(hub, request, response)
    except (TimeoutError, ConnectionError):
        if request.transport:
            request.transport.abort()
    finally:
        hub.streams -= 1
    return response


async def _follow(hub: Hub, request: web.Request, response: web.StreamResponse) -> None:
    """There is no queue: a slow reader skips to the newest list, and a stalled one is dropped."""
    tokens, sent, sent_at = hub.tokens, b"", 0.0
    while not hub.stopping and hub.tokens == tokens and request.transport:
        positions = hub.positions.json()
        if positions != sent or time.monotonic() - sent_at > _HEARTBEAT_S:
            async with asyncio.timeout(_STALLED_S):
                await response.write(b":\n\n" if positions == sent else b"data: %b\n\n" % positions)
            sent, sent_at = positions, time.monotonic()
        await asyncio.sleep(_STREAM_PERIOD_S)


class _Window(msgspec.Struct, forbid_unknown_fields=True):
    seconds: Annotated[float, msgspec.Meta(gt=0, le=9e9)] = 60.0
    start: Time | None = None
    stop: Time | None = None


@routes.get("/api/v1/clients/{id:[^/]+}/trail")
async def _trail(request: web.Request) -> web.Response:
    hub, client = request.app[HUB], request.match_info["id"]
    window = read_query(request, _Window)
    newest = hub.positions.of(client)
    stop = newest.time if window.stop is None and newest else window.stop
    if stop is None:
        raise Refusal(404, f"there is no client {quoted(client)}", "See /api/v1/positions.")
    start = stop - window.seconds if window.start is None else window.start
    return answer(await asyncio.to_thread(hub.store.fixes, client, start, stop, _TRAIL_FIXES))


@routes.get("/api/v1/nodes")
async def _nodes(request: web.Request) -> web.Response:
    return answer(request.app[HUB].fleet.nodes())


class _Floor(msgspec.Struct):
    venue: str | None = None
    floor: int | None = None


@routes.get("/api/v1/stations")
async def _stations(request: web.Request) -> web.Response:
    hub = request.app[HUB]
    return answer(hub.fleet.stations(hub.venues, _the_venue(request) if hub.venue else None))


@routes.get("/api/v1/venue")
async def _venue(request: web.Request) -> web.Response:
    fields = _the_venue(request).model_dump(mode="json", by_alias=True)
    if fields["map"]:
        which = {key: request.query[key] for key in ("venue", "floor") if key in request.query}
        fields["map"]["image"] = f"{_IMAGE}?{urlencode(which)}".removesuffix("?")
    return answer(fields)


@routes.get(_IMAGE)
async def _image(request: web.Request) -> web.Response:
    if (plan := _the_venue(request).map) is None:
        raise Refusal(404, "the venue has no floor plan", "Add [map] to the venue file.")
    data, kind = await asyncio.to_thread(_read_image, plan.image)
    return web.Response(body=data, content_type=f"image/{kind}")


def _the_venue(request: web.Request) -> Venue:
    wanted = read_query(request, _Floor)
    return request.app[HUB].venues.find(wanted.venue, wanted.floor)


def _read_image(path: Path) -> tuple[bytes, str]:
    """Only a picture, known by its content: a venue from elsewhere may name any file."""
    cure = "Point [map] in the venue at a PNG or JPEG file."
    try:
        with path.open("rb") as file:
            data = file.read(_IMAGE_BYTES + 1)
    except OSError as error:
        raise Refusal(404, f"cannot read {quoted(path.name)}: {error.strerror}", cure) from None
    kind = image_type(data)
    if kind is None or len(data) > _IMAGE_BYTES:
        cause = f"{quoted(path.name)} is not a PNG, JPEG, GIF, BMP or WebP picture under 64 MiB"
        raise Refusal(404, cause, cure)
    return data, kind
