"""A radio that runs one `iw` for each request, and hostapd to respond."""

import contextlib
import errno
import logging
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ftm_capture._child import INPUT_PATH, Child
from ftm_capture.backends.iw.output import Burst, Parser
from ftm_capture.backends.iw.program import (
    Dialect,
    ask,
    blames_a_target,
    detect_dialect,
    error_in,
    error_number,
    find_iw,
)
from ftm_capture.backends.iw.request import request_line
from ftm_capture.backends.monitor import monitor_cannot_range
from ftm_capture.events import Event, RangeResult, RangeStatus
from ftm_capture.hostapd import Responder, find_hostapd
from ftm_capture.radio import (
    Beacon,
    Capabilities,
    Channel,
    RadioConfig,
    RadioError,
    RadioLostError,
    Target,
)
from ftm_engine.venue import canonical_mac

if TYPE_CHECKING:
    from ftm_capture.backends.nl80211.device import ResponderStatistics

_logger = logging.getLogger(__name__)

_MOST_PEERS = 5
"""iwlwifi's limit for a request. iw cannot ask a card for its own, so a refusal lowers it."""
_PEER_S = 1.0
"""The time allowed for each peer's first burst."""
_INTEL_TIMEOUT_S = 5.0
"""The backport driver's limit on a request, which the patched iw cannot change."""
_GRACE_S = 3.0
"""How long after the card should have given up iw is taken to hang."""
_BYTES_PER_BURST = 1 << 14
_MOST_BREAKDOWNS = 5
"""After this many requests in a row in which iw hung, died or raved, the radio is lost."""
_CHECK_EVERY_S = 0.2


class _Request:
    """One run of iw."""

    def __init__(self, program: Path, dialect: Dialect, device: str, targets: list[Target]) -> None:
        self.targets = targets
        self.complaints: deque[str] = deque(maxlen=2)
        self._parser = Parser()
        self._bursts_left = Counter({t.mac: 2**t.bursts_exponent for t in targets})
        self._most_bytes = self._bursts_left.total() * _BYTES_PER_BURST
        allowed_s: float = _PEER_S * len(targets) + max(
            (2**t.bursts_exponent - 1) * max(t.burst_period_100ms, 1) / 10 for t in targets
        )
        command = ["dev", device, "measurement", "ftm_request", INPUT_PATH]
        if dialect is Dialect.MAINLINE:  # Its help says seconds, but the kernel gets the number.
            command.append(f"timeout={min(round(allowed_s * 1000), 2**32 - 1)}")
        else:
            allowed_s = max(allowed_s, _INTEL_TIMEOUT_S)
        self._deadline_s = time.monotonic() + allowed_s + _GRACE_S
        self.child = Child([program, *command], "".join(request_line(t, dialect) for t in targets))
        self.answered = False

    @property
    def is_over(self) -> bool:
        return self.child.ended or self._is_late or self.child.bytes_read > self._most_bytes

    @property
    def _is_late(self) -> bool:
        return time.monotonic() >= self._deadline_s

    @property
    def ended_in_order(self) -> bool:
        """Whether iw reported on the request, be it only that it failed."""
        return self.answered or self._parser.requests_ended > 0

    def read(self, timeout_s: float) -> list[RangeResult]:
        lines = self.child.read(min(timeout_s, self._deadline_s - time.monotonic()))
        self.complaints.extend(
            line for line in lines if line.startswith("kernel reports:") or error_in([line], "")
        )
        return [result for line in lines for result in self._results(self._parser.feed(line))]

    def finish(self) -> list[RangeResult]:
        """Stop iw, which cancels the measurement, and give each target its final result."""
        self.child.stop()
        results = self._results(self._parser.finish())
        if self.complaints:
            status = RangeStatus.REFUSED
        elif self._parser.request_status is not RangeStatus.SUCCESS:
            status = self._parser.request_status
        elif self._parser.requests_ended or (self._is_late and not self.child.ended):
            status = RangeStatus.TIMEOUT
        else:
            status = RangeStatus.FAILURE
        return results + [RangeResult(time.time_ns(), mac, status) for mac in +self._bursts_left]

    def _results(self, burst: Burst | None) -> list[RangeResult]:
        if burst is None or not self._bursts_left[burst.mac]:
            return []
        # Older firmware marks no burst as final, and the patched iw never shows the mark.
        self._bursts_left[burst.mac] -= self._bursts_left[burst.mac] if burst.final else 1
        self.answered = True
        return [burst.result(time.time_ns(), final=not self._bursts_left[burst.mac])]


class IwRadio:
    """Ranges and responds. iw gives no time stamps, so it neither sends nor hears beacons."""

    def __init__(self, config: RadioConfig) -> None:
        self._config = config
        self._program = find_iw(config.program)
        self._dialect = detect_dialect(self._program)
        ranges = "\ttype monitor" not in ask(self._program, config.device, "info")
        self.capabilities = Capabilities(ranges=ranges)
        with contextlib.suppress(RadioError):
            self.capabilities = Capabilities(ranges=ranges, responds=bool(find_hostapd()))
        self._queue: deque[Target] = deque()
        self._results: list[Event] = []
        self._request: _Request | None = None
        self._responder: Responder | None = None
        self._most_peers = _MOST_PEERS
        self._ask_singly = 0
        """So many targets at the head of the queue were in a refused request."""
        self._warned: dict[str, str] = {}
        self._breakdowns = 0
        self._was_busy = self._is_closed = False

    def now_ns(self) -> int:
        return time.time_ns()

    def send(self, beacon: Beacon) -> None:
        raise RadioError("iw cannot send beacons. Use two-way mode, or another back end.")

    def measure(self, targets: Sequence[Target]) -> None:
        self._require_open()
        if not self.capabilities.ranges:
            raise monitor_cannot_range(self._config.device)
        for target in targets:
            request_line(target, self._dialect)  # Refuse them all now, rather than some later.
        self._queue.extend(replace(t, mac=canonical_mac(t.mac)) for t in targets)
        self._start_request()

    def respond(self, channel: Channel) -> None:
        self._require_open()
        if self._responder:
            self._responder.close()
        self._responder = Responder(self._config.device, channel, self._config.lci)

    def responder_statistics(self) -> "ResponderStatistics":
        """The driver's counts while the interface responds.

        They come from nl80211: iw 5.19's `ftm get_stats` follows two uninitialised pointers.
        """
        from ftm_capture.backends.nl80211 import device, link  # Loads pyroute2.

        self._require_open()
        name = self._config.device
        if self._dialect is Dialect.MAINLINE:  # A backport numbers its commands its own way.
            with link.Link() as kernel:
                if counts := device.responder_statistics(
                    kernel, device.find_interface(kernel, name)
                ):
                    return counts
        raise RadioError(f"{name} gives no responder statistics. Is it responding?")

    def poll(self, timeout_s: float) -> list[Event]:
        self._require_open()
        deadline_s = time.monotonic() + timeout_s
        while not self._results:
            if self._responder:
                self._responder.check()
            self._advance(max(0, min(deadline_s - time.monotonic(), _CHECK_EVERY_S)))
            if time.monotonic() >= deadline_s:
                break
        results, self._results = self._results, []
        return results

    def close(self) -> None:
        self._is_closed = True
        if self._request:
            self._request.child.stop()
        if self._responder:
            self._responder.close()

    def _require_open(self) -> None:
        if self._is_closed:
            raise RadioError("the radio is closed. Open it again.")

    def _start_request(self) -> None:
        if self._request or not self._queue:
            return
        batch: dict[str, Target] = {}  # iw's output could not tell two requests to a peer apart.
        room = 1 if self._ask_singly else self._most_peers
        for target in self._queue:
            if len(batch) == room or target.mac in batch:
                break
            batch[target.mac] = target
        self._request = _Request(
            self._program, self._dialect, self._config.device, [*batch.values()]
        )
        for _ in batch:
            self._queue.popleft()
        self._ask_singly = max(self._ask_singly - 1, 0)

    def _advance(self, timeout_s: float) -> None:
        self._start_request()
        if not (request := self._request):
            time.sleep(timeout_s)
            return
        self._results += request.read(timeout_s)
        if not request.is_over:
            return
        self._request, results = None, request.finish()
        if len(request.targets) > 1 and blames_a_target(request.complaints):
            if any("Too many peers" in line for line in request.complaints):
                self._most_peers = len(request.targets) - 1
            else:  # The kernel refuses a whole request for one bad peer.
                self._ask_singly = len(request.targets)
            self._queue.extendleft(reversed(request.targets))
        else:
            self._results += results
            if error := self._error_of(request):
                now_ns = self.now_ns()
                self._results += [
                    RangeResult(now_ns, target.mac, RangeStatus.REFUSED) for target in self._queue
                ]
                self._queue.clear()
                raise error
        self._start_request()

    def _error_of(self, request: _Request) -> RadioError | None:
        """What a finished request says about the radio itself. Passing trouble is only logged."""
        device, was_busy = self._config.device, self._was_busy
        self._was_busy = any(error_number(line) == errno.EBUSY for line in request.complaints)
        if self._was_busy:
            if not was_busy:
                _logger.warning("%s is busy. Is another program ranging with it?", device)
            return None
        if error := error_in(request.complaints, device):
            if not blames_a_target(request.complaints):
                return error
            if self._warned.get(mac := request.targets[0].mac) != str(error):
                self._warned[mac] = str(error)
                _logger.warning("cannot range with %s: %s", mac, error)
            return None
        self._breakdowns = 0 if request.ended_in_order else self._breakdowns + 1
        if self._breakdowns < _MOST_BREAKDOWNS:
            return None
        return RadioLostError(
            f"iw gave no result on {device} {self._breakdowns} times in a row. Its last words: "
            f"{request.child.last_words}. See the kernel's log with `dmesg`; a hot card needs a "
            "lower duty cycle."
        )
