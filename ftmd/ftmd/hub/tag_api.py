"""The routes for tags, zones and floors."""

import asyncio
import time
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from ftm_capture.events import is_tag_id
from ftm_engine.arrays import Bools
from ftm_engine.errors import quoted
from ftmd.hub.http import Refusal, answer, read_json, read_query
from ftmd.hub.state import HUB, Hub
from ftmd.messages import Name, Time
from ftmd.tags.engine import Standing
from ftmd.tags.messages import FloorView, ZoneView

routes = web.RouteTableDef()

_TAG = "/api/v1/tags/{id:[^/]+}"
_LONGEST_SPAN_S = 86_400
_Text = Annotated[str, Meta(max_length=200)]
_Floor = Annotated[int, Meta(ge=-1000, le=1000)]
_Metres = Annotated[float, Meta(ge=-1e9, le=1e9)]


class _Filter(msgspec.Struct, forbid_unknown_fields=True):
    q: _Text = ""
    venue: _Text | None = None
    floor: _Floor | None = None
    zone: _Text | None = None
    idle: bool | None = None

    def chosen(self, hub: Hub) -> Bools:
        return hub.tags.directory.matching(
            time.time(),
            text=self.q,
            venue=self.venue,
            floor=self.floor,
            zone=self.zone,
            idle=self.idle,
        )


class _Page(_Filter):
    after: _Text = ""
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100


class _View(_Filter):
    x0: _Metres | None = None
    y0: _Metres | None = None
    x1: _Metres | None = None
    y1: _Metres | None = None
    cells: Annotated[int, Meta(ge=1, le=64)] = 32


class _Span(msgspec.Struct, forbid_unknown_fields=True):
    seconds: Annotated[float, Meta(gt=0, le=_LONGEST_SPAN_S)] = 60.0
    start: Time | None = None
    stop: Time | None = None
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 2000


class _Events(msgspec.Struct, forbid_unknown_fields=True):
    tag: _Text | None = None
    venue: _Text | None = None
    floor: _Floor | None = None
    zone: _Text | None = None
    after: Annotated[int, Meta(ge=0, lt=2**63 - 1)] | None = None
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100


class _Naming(msgspec.Struct, forbid_unknown_fields=True):
    name: Name | None


@routes.get("/api/v1/tags")
async def _list(request: web.Request) -> web.Response:
    hub, page = request.app[HUB], read_query(request, _Page)
    return answer(hub.tags.directory.page(page.chosen(hub), page.after, page.limit, time.time()))


@routes.get("/api/v1/tag-map")
async def _map(request: web.Request) -> web.Response:
    hub, view = request.app[HUB], read_query(request, _View)
    venue = hub.venues.find(view.venue, view.floor)
    view.venue, view.floor, box = venue.name, venue.floor, None
    if edges := [edge for edge in (view.x0, view.y0, view.x1, view.y1) if edge is not None]:
        if len(edges) < 4 or edges[0] > edges[2] or edges[1] > edges[3]:
            raise Refusal(400, "the view is no rectangle", "Give x0 ≤ x1 and y0 ≤ y1, or none.")
        box = edges[0], edges[1], edges[2], edges[3]
    return answer(hub.tags.directory.clustered(view.chosen(hub), box, view.cells, time.time()))


@routes.get(_TAG)
async def _tag(request: web.Request) -> web.Response:
    return answer(request.app[HUB].tags.directory.view_of(_known(request), time.time()))


@routes.put(_TAG)
async def _rename(request: web.Request) -> web.Response:
    hub, name = request.app[HUB], (await read_json(request, _Naming, 4096)).name
    await hub.call(hub.tags.store.rename, tag := _known(request), name)
    names = hub.tags.directory.names
    names.pop(tag, None)
    names |= {tag: name} if name else {}
    return web.Response(status=204)


@routes.delete(_TAG)
async def _erase(request: web.Request) -> web.Response:
    if not await request.app[HUB].tags.erase(_id(request)):
        cause = "the tag is erased, but a long read keeps old copies in the store's files"
        raise Refusal(503, cause, "Erase it again when that export has ended.", retry_after_s=10)
    return web.Response(status=204)


@routes.get(f"{_TAG}/history")
async def _history(request: web.Request) -> web.Response:
    tags, span, tag = request.app[HUB].tags, read_query(request, _Span), _id(request)
    start, stop = span.start, span.stop
    if stop is None and start is not None:
        stop = start + _LONGEST_SPAN_S
    elif stop is None:
        stop = tags.directory.view_of(_known(request), 0).time
    if start is None:
        start = stop - span.seconds
    if not 0 <= stop - start <= _LONGEST_SPAN_S + 1:
        raise Refusal(400, "the span is negative, or over a day", "Ask for a day at a time.")
    # A float holds a time to a fraction of a microsecond, and both ends are included.
    ends_ns = round(start * 1e9) - 1000, round(stop * 1e9) + 1000
    return answer(await tags.history(tag, *ends_ns, span.limit))


@routes.get("/api/v1/zones")
async def _zones(request: web.Request) -> web.Response:
    hub, views = request.app[HUB], []
    for venue in hub.venues.floors:
        for zone in venue.zones:
            key = venue.name, venue.floor, zone.name
            views.append(
                ZoneView(*key, zone.corners_m, zone.margin_m, hub.tags.directory.occupancy(key))
            )
    return answer(views)


@routes.get("/api/v1/zone-events")
async def _events(request: web.Request) -> web.Response:
    wanted, store = read_query(request, _Events), request.app[HUB].tags.store
    columns = {key: getattr(wanted, key) for key in ("tag", "venue", "floor", "zone")}
    equal = {key: value for key, value in columns.items() if value is not None}
    return answer(await asyncio.to_thread(store.events, equal, wanted.after, wanted.limit))


@routes.get("/api/v1/venues")
async def _floors(request: web.Request) -> web.Response:
    hub, views = request.app[HUB], []
    for venue in hub.venues.floors:
        here = _Filter(venue=venue.name, floor=venue.floor, idle=False).chosen(hub)
        standing = hub.tags.standings.get(venue.name, Standing())
        given_up = sorted(venue.positions.keys() & standing.given_up)
        views.append(
            FloorView(venue.name, venue.floor, len(venue.stations), int(here.sum()), given_up)
        )
    return answer(views)


def _id(request: web.Request) -> str:
    if not is_tag_id(tag := request.match_info["id"]):
        raise Refusal(404, f"no tag can have the id {quoted(tag)}", "See /api/v1/tags.")
    return tag


def _known(request: web.Request) -> str:
    if (tag := _id(request)) not in request.app[HUB].tags.directory:
        raise Refusal(404, f"there is no tag {quoted(tag)}", "See /api/v1/tags.")
    return tag
