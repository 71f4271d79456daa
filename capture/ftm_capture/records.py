"""Events as flat JSON objects: the form they have in a raw log, on a pipe and in an upload."""

import math
from collections.abc import Callable, Mapping, Sized
from typing import Annotated, Any, TypeAlias

import msgspec
from msgspec import Meta

from ftm_capture.events import (
    Announcement,
    Arrival,
    Departure,
    Event,
    Packet,
    RangeResult,
    RangeStatus,
    Stamp,
    StampSource,
    TagArrivals,
    is_tag_id,
)
from ftm_engine.tags import TAG_ID_BYTES
from ftm_engine.units import COUNTER_WRAP_PS

StampFilter: TypeAlias = Callable[[int, int, int, int], bool]
"""Takes the node that stamped a packet, and the packet's station, boot and number."""

_Id = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
_Positive = Annotated[int, Meta(ge=1)]
_Real = Annotated[float, Meta(ge=-1e12, le=1e12)]


class _Record(msgspec.Struct, tag_field="type", omit_defaults=True, gc=False):
    host_ns: _Id


class _Departure(_Record, tag="departure", kw_only=True):
    station: _Id
    boot: int = 0
    number: _Id
    tod_ps: int
    source: StampSource
    resolution_ps: _Positive
    wrap_ps: _Positive | None = COUNTER_WRAP_PS

    def event(self) -> Departure:
        tod = Stamp(self.tod_ps, self.source, self.resolution_ps, self.wrap_ps)
        return Departure(self.host_ns, Packet(self.station, self.boot, self.number), tod)


class _Arrival(_Record, tag="arrival", kw_only=True):
    station: _Id
    boot: int = 0
    number: _Id
    receiver: _Id
    receiver_boot: int = 0
    toa_ps: int
    source: StampSource
    resolution_ps: _Positive
    wrap_ps: _Positive | None = COUNTER_WRAP_PS
    rssi_dbm: _Real | None = None

    def event(self) -> Arrival:
        packet = Packet(self.station, self.boot, self.number)
        toa = Stamp(self.toa_ps, self.source, self.resolution_ps, self.wrap_ps)
        return Arrival(self.host_ns, packet, self.receiver, self.receiver_boot, toa, self.rssi_dbm)


class _Announcement(_Record, tag="announcement"):
    station: _Id
    position_m: tuple[_Real, _Real, _Real]
    period_s: _Real

    def event(self) -> Announcement:
        return Announcement(self.host_ns, self.station, self.position_m, self.period_s)


class _TagArrivals(_Record, tag="tags"):
    receiver: _Id
    receiver_boot: int
    resolution_ps: _Positive
    wrap_ps: _Positive | None
    tags: list[Annotated[str, Meta(min_length=1, max_length=TAG_ID_BYTES)]]
    boots: list[_Id]
    numbers: list[_Id]
    toas_ps: list[int]
    ages_us: list[Annotated[int, Meta(ge=0, le=10**7)]]
    rssis_dbm: list[_Real | None]

    def event(self) -> TagArrivals:
        columns: list[Sized] = [
            self.boots,
            self.numbers,
            self.toas_ps,
            self.ages_us,
            self.rssis_dbm,
        ]
        if any(len(column) != len(self.tags) for column in columns):
            raise ValueError("its lists differ in length")
        text = "".join(self.tags)
        is_plain = text.isascii() and text.isprintable() and {".", ".."}.isdisjoint(self.tags)
        if not (is_plain or all(map(is_tag_id, self.tags))):
            raise ValueError(f"a tag's id is not printable text of up to {TAG_ID_BYTES} bytes")
        return TagArrivals(*msgspec.structs.astuple(self))


class _Range(_Record, tag="range"):
    mac: Annotated[str, Meta(max_length=64)]
    status: RangeStatus
    range_m: _Real | None = None
    sigma_m: _Real | None = None
    rssi_dbm: _Real | None = None
    retry_after_s: _Real | None = None
    final: bool = True
    lci: bytes | None = None

    def event(self) -> RangeResult:
        return RangeResult(*msgspec.structs.astuple(self))


_AnyRecord: TypeAlias = _Departure | _Arrival | _Announcement | _TagArrivals | _Range
_DECODER: msgspec.json.Decoder[_AnyRecord] = msgspec.json.Decoder(_AnyRecord)
_ENCODER = msgspec.json.Encoder()


def to_line(event: Event) -> bytes:
    """An event as one line of JSON, with its line end."""
    return _ENCODER.encode(_record(event)) + b"\n"


def from_line(line: bytes | str) -> Event:
    """The event in a line of JSON. A `ValueError` says what is wrong with it."""
    return _decode(line).event()


def from_line_if(line: bytes, wanted: StampFilter) -> Event | None:
    """As `from_line`, but None for a stamp that is not wanted. Building it is most of the cost."""
    record = _decode(line)
    if type(record) is _Arrival:
        if not wanted(record.receiver, record.station, record.boot, record.number):
            return None
    elif type(record) is _Departure and not wanted(
        record.station, record.station, record.boot, record.number
    ):
        return None
    return record.event()


def to_record(event: Event) -> dict[str, Any]:
    """An event as a dictionary that JSON can hold."""
    record: dict[str, Any] = msgspec.json.decode(to_line(event))
    return record


def from_record(record: Mapping[str, Any]) -> Event:
    """The event in a dictionary. A `ValueError` says what is wrong with it."""
    try:
        checked: _AnyRecord = msgspec.convert(record, _AnyRecord)
    except msgspec.ValidationError as error:
        raise ValueError(_plain(error)) from None
    return checked.event()


def _decode(line: bytes | str) -> _AnyRecord:
    try:
        return _DECODER.decode(line)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(_plain(error)) from None


def _plain(error: Exception) -> str:
    text = str(error).replace(" - at `$.", " in `")[:200]
    return text if text.startswith("JSON") else text[0].lower() + text[1:]


def _record(event: Event) -> _AnyRecord:
    match event:
        case Departure(host_ns, packet, tod):
            return _Departure(host_ns, tod_ps=tod.ps, **_fields(packet, tod))
        case Arrival(host_ns, packet, receiver, receiver_boot, toa, rssi_dbm):
            return _Arrival(
                host_ns,
                receiver=receiver,
                receiver_boot=receiver_boot,
                toa_ps=toa.ps,
                rssi_dbm=_finite(rssi_dbm),
                **_fields(packet, toa),
            )
        case Announcement(host_ns, station, (x, y, z), period_s):
            return _Announcement(host_ns, station, (float(x), float(y), float(z)), float(period_s))
        case TagArrivals():
            return _TagArrivals(*msgspec.structs.astuple(event))
        case _:
            numbers = event.range_m, event.sigma_m, event.rssi_dbm, event.retry_after_s
            range_m, sigma_m, rssi_dbm, retry_after_s = map(_finite, numbers)
            return _Range(
                event.host_ns,
                event.mac,
                event.status,
                range_m,
                sigma_m,
                rssi_dbm,
                retry_after_s,
                event.final,
                event.lci,
            )


def _fields(packet: Packet, stamp: Stamp) -> dict[str, Any]:
    return {
        "station": packet.station,
        "boot": packet.boot,
        "number": packet.number,
        "source": stamp.source,
        "resolution_ps": stamp.resolution_ps,
        "wrap_ps": stamp.wrap_ps,
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
