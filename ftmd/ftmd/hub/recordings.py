"""The routes that start, mark, stop, judge and hand out recordings."""

import asyncio
import os
import time
import weakref

import msgspec
from aiohttp import web

from ftm_engine.errors import quoted
from ftmd.dataset.manifest import stem_of
from ftmd.dataset.messages import ROUTE, Place, Start, Tap, Waypoint
from ftmd.dataset.venue_copy import venue_files
from ftmd.hub import recordings_notes as notes
from ftmd.hub.http import Refusal, answer, read_json
from ftmd.hub.recordings_export import Archive, Builder, replay
from ftmd.hub.state import HUB, Hub
from ftmd.hub.store import Span, Store

routes = web.RouteTableDef()

_ONE = ROUTE + "/{id:[0-9]{1,15}}"
_SMALL_BYTES = 4096
_MOST_NOTES = 10_000
_TAP_SLACK_S = 1.0
_builders: weakref.WeakKeyDictionary[Hub, Builder] = weakref.WeakKeyDictionary()


@routes.get(ROUTE)
async def _list(request: web.Request) -> web.Response:
    spans = await asyncio.to_thread(request.app[HUB].store.recordings)
    return answer({"now": time.time(), "recordings": spans})


@routes.post(ROUTE)
async def _start(request: web.Request) -> web.Response:
    hub = request.app[HUB]
    asked = await read_json(request, Start, _SMALL_BYTES) if request.body_exists else Start()
    name = (asked.name or "").strip() or time.strftime("walk-%Y%m%d-%H%M%S")
    # The venue is kept as it is now, since stations may have moved by the time of a fetch.
    kept = await asyncio.to_thread(venue_files, hub.venue) if hub.venue else {}
    kept[notes.NODES] = msgspec.json.encode(notes.recorded(hub.nodes()))
    return answer(await hub.call(_begin, hub.store, name, kept), 201)


@routes.post(_ONE + "/stop")
async def _stop(request: web.Request) -> web.Response:
    hub, span = await _find(request)
    await hub.call(_end, hub.store, span, msgspec.json.encode(notes.recorded(hub.nodes())))
    return answer((await _find(request))[1])


@routes.delete(_ONE)
async def _delete(request: web.Request) -> web.Response:
    hub, span = await _find(request)
    await hub.call(hub.store.delete_recording, span.id)
    return web.Response(status=204)


@routes.get(_ONE + "/waypoints")
async def _waypoints(request: web.Request) -> web.Response:
    hub, span = await _find(request)
    return answer(await asyncio.to_thread(notes.waypoints, hub.store, span))


@routes.post(_ONE + "/waypoints")
async def _tap(request: web.Request) -> web.StreamResponse:
    arrived = time.time()
    tap = await read_json(request, Tap, _SMALL_BYTES)
    hub, span = await _find(request)
    waypoint = Waypoint(
        key=tap.key, time=arrived - tap.age_s, x=tap.x, y=tap.y, z=tap.z, client=tap.client
    )
    known = await asyncio.to_thread(notes.waypoints, hub.store, span)
    if all(other.key != tap.key for other in known):
        if not span.start - _TAP_SLACK_S <= waypoint.time <= (span.stop or arrived) + _TAP_SLACK_S:
            cure = "Tap between the start and the stop."
            raise Refusal(409, "the waypoint's time is outside the recording", cure)
        await hub.call(_note, hub.store, span, notes.WAYPOINT, msgspec.json.encode(waypoint))
    return await _waypoints(request)


@routes.delete(_ONE + "/waypoints/{key:[A-Za-z0-9_-]{1,64}}")
async def _undo(request: web.Request) -> web.StreamResponse:
    hub, span = await _find(request)
    await hub.call(_note, hub.store, span, notes.UNDO, request.match_info["key"].encode())
    return await _waypoints(request)


@routes.put(_ONE + "/point")
async def _point(request: web.Request) -> web.Response:
    place = await read_json(request, Place, _SMALL_BYTES)
    hub, span = await _find(request)
    await hub.call(_note, hub.store, span, notes.POINT, msgspec.json.encode(place))
    return answer(place)


@routes.get(_ONE + "/replay")
async def _replay(request: web.Request) -> web.Response:
    hub, span = await _find(request)
    body = await asyncio.to_thread(replay, hub.store, span, hub.nodes())
    return web.Response(body=body, content_type="application/json")


@routes.get(_ONE + "/report")
async def _report(request: web.Request) -> web.Response:
    return answer((await _archive(*await _find(request))).quality)


@routes.get(_ONE + "/dataset.zip", allow_head=False)
async def _download(request: web.Request) -> web.StreamResponse:
    hub, span = await _find(request)
    archive = await _archive(hub, span)
    name = stem_of(span.name, f"recording-{span.id}")
    response = web.StreamResponse()
    response.headers["Content-Disposition"] = f'attachment; filename="{name}.zip"'
    response.content_type = "application/zip"
    response.content_length = os.fstat(archive.file.fileno()).st_size
    await response.prepare(request)
    sent = 0
    while block := await asyncio.to_thread(archive.block, sent):
        await response.write(block)
        sent += len(block)
    return response


async def _find(request: web.Request) -> tuple[Hub, Span]:
    hub, wanted = request.app[HUB], int(request.match_info["id"])
    for span in await asyncio.to_thread(hub.store.recordings):
        if span.id == wanted:
            return hub, span
    raise Refusal(404, f"there is no recording {wanted}", "`ftm record list` shows them.")


async def _archive(hub: Hub, span: Span) -> Archive:
    if span.stop is None:
        raise Refusal(409, f"the recording {quoted(span.name)} is still on", "Stop it first.")
    return await _builders.setdefault(hub, Builder()).archive(hub, span, span.stop)


def _begin(store: Store, name: str, kept: dict[str, bytes]) -> Span:
    if store.recording:
        cure = "Stop it first, on the page or with `ftm record stop`."
        raise Refusal(409, f"the recording {quoted(store.recording.name)} is on", cure)
    span = store.start_recording(name)
    for kind, body in kept.items():
        store.add_note(span.id, kind, body)
    return span


def _end(store: Store, span: Span, nodes: bytes) -> None:
    if store.recording and store.recording.id == span.id:
        store.add_note(span.id, notes.NODES, nodes)
        store.stop_recording()


def _note(store: Store, span: Span, kind: str, body: bytes) -> None:
    if len(store.notes(span.id, kind)) >= _MOST_NOTES:
        cause = f"the recording has {_MOST_NOTES:,} marks already"
        raise Refusal(409, cause, "Start another, or attach a trajectory.")
    store.add_note(span.id, kind, body)
