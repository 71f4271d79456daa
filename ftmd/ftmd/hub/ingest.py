"""The routes that nodes call. An answer of 200 means that the data is on the disk."""

import asyncio
import time
from functools import partial
from typing import Annotated

import msgspec
from aiohttp import web

from ftmd.hub.chunks import check_chunk
from ftmd.hub.http import Refusal, answer, read_body, read_json, read_query, require_type
from ftmd.hub.state import HUB
from ftmd.hub.tag_intake import Stretch
from ftmd.messages import PROTOCOL, UPLOAD_BYTES, LogId, Name, Reply, Report

routes = web.RouteTableDef()

_GZIP_SLACK_BYTES = 1024


class _Place(LogId, frozen=True):
    node: Name
    offset: Annotated[int, msgspec.Meta(ge=0, lt=2**62)]


@routes.post("/api/v1/reports")
async def _report(request: web.Request) -> web.Response:
    hub, now = request.app[HUB], time.time()
    report = await read_json(request, Report)
    if report.protocol > PROTOCOL:
        cause = f"the node speaks protocol {report.protocol}, and this hub up to {PROTOCOL}"
        raise Refusal(400, cause, "Upgrade the hub.")
    node = hub.fleet.hear(report, hub.store.id, now)
    if report.fixes:
        hub.positions.update(report.fixes, now)  # First, so that the map outlives a full disk.
        await hub.call(hub.store.add_fixes, report.fixes, node.clock_offset_s)
        hub.metrics.fixes.inc(len(report.fixes))
    offsets = await hub.call(hub.store.offsets, node.name, report.logs) if report.logs else ()
    recording = hub.store.recording.name if hub.store.recording else None
    return answer(Reply(store=hub.store.id, offsets=offsets, recording=recording))


@routes.post("/api/v1/uploads")
async def _upload(request: web.Request) -> web.Response:
    hub = request.app[HUB]
    require_type(request, "application/x-ndjson")
    place = read_query(request, _Place)
    data = await read_body(request, UPLOAD_BYTES + _GZIP_SLACK_BYTES)
    if (node := hub.fleet.by_name.get(place.node)) is None:
        raise Refusal(409, "this node has not reported yet", "Send a report first.")
    intake = hub.tags.intake
    intake.admit(node)
    chunk = await asyncio.to_thread(check_chunk, data, place.offset)
    arriving = await asyncio.to_thread(intake.read, node, chunk.events)
    await intake.prepare(arriving, Stretch(node.name, place, place.offset, chunk.size_bytes))
    stored, acknowledgement = await hub.call(
        hub.store.append,
        node.name,
        place,
        chunk,
        node.clock_offset_s,
        partial(intake.write, arriving),
    )
    if stored:
        hub.fleet.networks[hub.venues.shown_in(node.status)].feed(chunk.events, time.monotonic())
        hub.metrics.log_bytes.inc(chunk.size_bytes)
        hub.metrics.records.inc(len(chunk.records))
        hub.metrics.refused.inc(len(chunk.refused))
        await intake.stored(arriving)
    return answer(acknowledgement)
