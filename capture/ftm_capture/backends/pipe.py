"""A lab's own firmware or SDR, which speaks JSON lines. docs/beacon.md defines them.

They are the raw log's records, less the fields that this host can fill in.
"""

import dataclasses
import logging
import time
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from ftm_capture.channels import centre_mhz
from ftm_capture.events import (
    Arrival,
    Departure,
    Event,
    RangeResult,
    RangeStatus,
    Stamp,
    StampSource,
)
from ftm_capture.frames.beacon import BeaconDecoder, Drop, encode_beacon
from ftm_capture.line_link import LONGEST_LINE_BYTES, open_link
from ftm_capture.radio import Beacon, Capabilities, Channel, RadioConfig, RadioError, Target
from ftm_capture.records import from_record
from ftm_engine.errors import InputError
from ftm_engine.units import COUNTER_WRAP_PS
from ftm_engine.venue import canonical_mac

VERSION = 1
ANSWER_WAIT_S = 5.0
"""A target from which no range has come for this long, beyond its burst period, has timed out."""

_BAD_LINES_NAMED = 20
_TYPES = ("hello", "frame", "departure", "arrival", "announcement", "range")
_log = logging.getLogger(__name__)


class _Hello(msgspec.Struct):
    version: Annotated[int, Meta(ge=1)] = VERSION
    resolution_ps: Annotated[int, Meta(ge=1, le=2**63 - 1)] | None = None
    wrap_ps: Annotated[int, Meta(ge=1)] | None = COUNTER_WRAP_PS


class _Frame(msgspec.Struct):
    host_ns: Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
    body: str
    toa_ps: int
    source: StampSource
    resolution_ps: Annotated[int, Meta(ge=1)]
    wrap_ps: Annotated[int, Meta(ge=1)] | None
    rssi_dbm: Annotated[float, Meta(ge=-1e12, le=1e12)] | None = None


@dataclasses.dataclass
class _Asked:
    mac: str
    patience_s: float
    since_s: float


class PipeRadio:
    """Reads stamps and ranges from `config.device`, and where it can, sends requests back."""

    def __init__(self, config: RadioConfig) -> None:
        self._config = config
        self._link = open_link(config.device)
        self._decoder = BeaconDecoder(config.node, config.boot, config.key)
        self._hello = _Hello()
        self._asked: list[_Asked] = []
        self.bad_lines = 0
        """How many lines were left out."""

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            ranges=True,
            sends=self._link.writable,
            hears=True,
            stamp_source=StampSource.EXTERNAL,
            resolution_ps=self._hello.resolution_ps,
        )

    @property
    def drops(self) -> Counter[Drop]:
        """The beacons that were heard and not used, by reason."""
        return self._decoder.drops

    def now_ns(self) -> int:
        return time.time_ns()

    def send(self, beacon: Beacon) -> None:
        if not self._link.writable:
            raise RadioError(
                f"the pipe {self._config.device} goes one way, so beacons cannot be sent. "
                "Use a Unix socket, or beside a FIFO named X make a second one named X.out."
            )
        body = encode_beacon(beacon, self._config.key).hex()
        packet = beacon.packet
        name = {"station": packet.station, "boot": packet.boot, "number": packet.number}
        self._write({"type": "send", **name, "body": body})

    def measure(self, targets: Sequence[Target]) -> None:
        """On a pipe that goes one way, this only waits for the ranges that the radio makes."""
        for target in [dataclasses.replace(t, mac=canonical_mac(t.mac)) for t in targets]:
            if self._link.writable:
                self._write(_request(target))
            patience_s = ANSWER_WAIT_S + target.burst_period_100ms / 10
            self._asked.append(_Asked(target.mac, patience_s, time.monotonic()))

    def respond(self, channel: Channel) -> None:
        raise RadioError("a pipe cannot start a responder. Start it in the radio's own program.")

    def poll(self, timeout_s: float) -> list[Event]:
        deadline_s = time.monotonic() + timeout_s
        while True:
            wait_s = min(max(deadline_s - time.monotonic(), 0), 0.1 if self._asked else 60)
            try:
                lines = self._link.read(wait_s)
            except EOFError:
                if not self._asked:
                    raise
                return self._timeouts(float("inf"))
            events = [event for number, line in lines for event in self._take(number, line)]
            events += self._timeouts(time.monotonic())
            if events or time.monotonic() >= deadline_s:
                return events

    def close(self) -> None:
        self._link.close()

    def _write(self, record: dict[str, Any]) -> None:
        self._link.write(msgspec.json.encode(record) + b"\n")

    def _timeouts(self, now_s: float) -> list[Event]:
        overdue = [a for a in self._asked if now_s - a.since_s > a.patience_s]
        self._asked = [a for a in self._asked if now_s - a.since_s <= a.patience_s]
        return [RangeResult(self.now_ns(), a.mac, RangeStatus.TIMEOUT) for a in overdue]

    def _take(self, number: int, line: bytes) -> list[Event]:
        try:
            return self._events(_parsed(line)) if line.strip() else []
        except ValueError as error:
            self.bad_lines += 1
            if self.bad_lines <= _BAD_LINES_NAMED or self.bad_lines % 1000 == 0:
                cure = f"It is left out ({self.bad_lines} so far); docs/beacon.md gives the format."
                _log.warning("%s", InputError(self._config.device, str(error)[:200], cure, number))
            return []

    def _events(self, record: dict[str, Any]) -> list[Event]:
        if record["type"] == "hello":
            self._greet(record)
            return []
        record = self._defaults(record) | record
        if record["type"] == "frame":
            return self._frame(msgspec.convert(record, _Frame))
        event = from_record(record)
        if isinstance(event, RangeResult):
            return [self._settle(event)]
        if isinstance(event, Departure | Arrival):
            _check_fit(event.tod if isinstance(event, Departure) else event.toa)
            if not (0 <= event.packet.number < 2**32 and 0 <= event.packet.boot < 2**64):
                raise ValueError("`number` must fit 32 bits and `boot` 64, both unsigned")
        return [event]

    def _greet(self, record: dict[str, Any]) -> None:
        if isinstance(version := record.get("version"), int) and version > VERSION:
            raise RadioError(
                f"{self._config.device} speaks version {version} of the pipe format, "
                f"and this ftmstack reads version {VERSION}. Upgrade ftmstack."
            )
        self._hello = msgspec.convert(record, _Hello)

    def _defaults(self, record: dict[str, Any]) -> dict[str, Any]:
        """What the line may leave out. A resolution is never assumed."""
        node, boot = self._config.node, self._config.boot
        defaults = {
            "host_ns": self.now_ns(),
            "source": StampSource.EXTERNAL,
            "wrap_ps": self._hello.wrap_ps,
            "status": RangeStatus.SUCCESS,
            "receiver": node,
            "receiver_boot": boot if record.get("receiver", node) == node else 0,
            "boot": boot if record.get("station", node) == node else 0,
        }
        if record["type"] != "arrival":
            defaults["station"] = node
        if self._hello.resolution_ps is not None:
            defaults["resolution_ps"] = self._hello.resolution_ps
        return defaults

    def _frame(self, frame: _Frame) -> list[Event]:
        toa = Stamp(frame.toa_ps, frame.source, frame.resolution_ps, frame.wrap_ps)
        _check_fit(toa)
        try:
            body = bytes.fromhex(frame.body)
        except ValueError:
            raise ValueError("`body` is not hexadecimal") from None
        return self._decoder.decode(body, frame.host_ns, toa, frame.rssi_dbm)

    def _settle(self, result: RangeResult) -> RangeResult:
        if result.status is RangeStatus.SUCCESS and result.range_m is None:
            raise ValueError("a range needs `range_m`, or a `status` that says why there is none")
        result = msgspec.structs.replace(result, mac=canonical_mac(result.mac))
        if asked := next((a for a in self._asked if a.mac == result.mac), None):
            asked.since_s = time.monotonic()
            if result.final:
                self._asked.remove(asked)
        return result


def _parsed(line: bytes) -> dict[str, Any]:
    if len(line) > LONGEST_LINE_BYTES:
        raise ValueError(f"the line is longer than {LONGEST_LINE_BYTES} bytes")
    try:
        record = msgspec.json.decode(line)
    except RecursionError:
        raise ValueError("the line is nested too deeply") from None
    if not isinstance(record, dict) or record.get("type") not in _TYPES:
        raise ValueError(f"a line is an object whose `type` is one of {', '.join(_TYPES)}")
    return record


def _check_fit(stamp: Stamp) -> None:
    """A station passes its stamps on, so each must fit a beacon."""
    if max(abs(stamp.ps), stamp.wrap_ps or 0) >= 2**95 or stamp.resolution_ps >= 2**64:
        raise ValueError("a stamp and its wrap must be under 2^95 ps, its resolution under 2^64")


def _request(target: Target) -> dict[str, Any]:
    options = dataclasses.asdict(target)
    channel = options.pop("channel") | {"centre_mhz": centre_mhz(target.channel)}
    return {"type": "measure", **options, **channel}
