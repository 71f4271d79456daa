"""Runs queued targets through the card, one request at a time, and ends each exactly once."""

import errno
import logging
import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from ftm_capture.backends.nl80211.constants import Command
from ftm_capture.backends.nl80211.device import Interface
from ftm_capture.backends.nl80211.link import KernelError, Link
from ftm_capture.backends.nl80211.pmsr import peer_request, peer_result
from ftm_capture.events import RangeResult, RangeStatus
from ftm_capture.radio import RadioError, Target

_SETUP_S = 1.0
_BURST_S = 0.25
"""A burst lasts 128 ms at most, and the card must change channel before it."""
_LONGEST_S = 1000.0
"""iwlwifi itself never gives its firmware more than about this long."""
_GRACE_S = 1.0
"""How long past its time-out the card may stay silent before the request is cancelled."""
_BUSY_RETRY_S, _BUSY_PATIENCE_S = 0.05, 2.0
_log = logging.getLogger(__name__)


@dataclass
class _Peer:
    target: Target
    bursts: int = 0
    held: RangeResult | None = None
    """The last burst asked for, not marked final. Older Intel firmware marks none."""


@dataclass
class _Request:
    cookie: int | None
    deadline_s: float
    peers: dict[str, _Peer]
    """Those that have not ended, by address."""


class Ranging:
    """It has a link of its own, because closing the link is the only way to cancel."""

    def __init__(self, interface: Interface, max_peers: int) -> None:
        self._interface, self._max_peers = interface, max_peers
        self.link = Link()
        self._queue: deque[Target] = deque()
        self._request: _Request | None = None
        self._results: list[RangeResult] = []
        self._ask_singly = 0
        """So many targets at the head of the queue were in a refused request."""
        self._busy_since_s: float | None = None
        self._warned: dict[str, str] = {}

    @property
    def wait_s(self) -> float:
        """How long `results` may go uncalled if the link stays silent."""
        if self._request is not None:
            return self._request.deadline_s - time.monotonic()
        return _BUSY_RETRY_S if self._queue else math.inf

    def add(self, targets: Sequence[Target]) -> None:
        for target in targets:
            peer_request(target)  # A bad one raises before any is queued.
        self._queue.extend(targets)
        self._start()

    def results(self) -> list[RangeResult]:
        for command, attributes in self.link.notices():
            if self._request is None or attributes.get("COOKIE") != self._request.cookie:
                continue
            if command == Command.PEER_MEASUREMENT_RESULT:
                for peer in attributes.get("PEER_MEASUREMENTS", {}).get("PEERS", []):
                    self._take(self._request, peer_result(peer, time.time_ns()))
            elif command == Command.PEER_MEASUREMENT_COMPLETE:
                self._end(self._request, RangeStatus.FAILURE)
        if self._request is not None and time.monotonic() >= self._request.deadline_s:
            self._end(self._request, RangeStatus.TIMEOUT)
            self.link.close()
            self.link = Link()
        self._start()
        results, self._results = self._results, []
        return results

    def _take(self, request: _Request, result: RangeResult) -> None:
        peer = request.peers.get(result.mac)
        if peer is None:
            return
        if peer.held is not None:
            self._results.append(replace(peer.held, host_ns=result.host_ns))
        result = replace(result, mac=peer.target.mac)
        peer.bursts += 1
        is_doubtful = not result.final and peer.bursts >= 2**peer.target.bursts_exponent
        peer.held = result if is_doubtful else None
        if not is_doubtful:
            self._results.append(result)
        if result.final:
            del request.peers[result.mac.lower()]

    def _end(self, request: _Request, status: RangeStatus) -> None:
        now_ns = time.time_ns()
        for peer in request.peers.values():
            last = peer.held or RangeResult(now_ns, peer.target.mac, status)
            self._results.append(replace(last, host_ns=now_ns, final=True))
        self._request = None

    def _start(self) -> None:
        while self._queue and self._request is None:
            batch = self._next_batch()
            try:
                self._request = self._ask(batch)
            except KernelError as error:
                if error.code == errno.EBUSY and self._is_patient():
                    return
                self._refused(batch, error)
            except RadioError:
                self._give_up(len(self._queue))
                raise
            else:
                self._dequeue(len(batch))

    def _next_batch(self) -> list[Target]:
        """Results name a peer by its address, so a request holds each address once."""
        batch: dict[str, Target] = {}
        room = 1 if self._ask_singly else self._max_peers
        for target in self._queue:
            if len(batch) == room or target.mac.lower() in batch:
                break
            batch[target.mac.lower()] = target
        return list(batch.values())

    def _ask(self, batch: list[Target]) -> _Request:
        timeout_s = _timeout_s(batch)
        acknowledgement = self.link.request(
            f"range with {', '.join(t.mac for t in batch)} on {self._interface.name}",
            Command.PEER_MEASUREMENT_START,
            IFINDEX=self._interface.index,
            TIMEOUT=math.ceil(timeout_s * 1000),
            PEER_MEASUREMENTS={"PEERS": [peer_request(target) for target in batch]},
        )
        peers = {target.mac.lower(): _Peer(target) for target in batch}
        deadline_s = time.monotonic() + timeout_s + _GRACE_S
        return _Request(acknowledgement.get("COOKIE"), deadline_s, peers)

    def _is_patient(self) -> bool:
        """The card is busy with another program's request, or still cancelling our last."""
        if self._busy_since_s is None:
            self._busy_since_s = time.monotonic()
        return time.monotonic() - self._busy_since_s < _BUSY_PATIENCE_S

    def _refused(self, batch: list[Target], error: KernelError) -> None:
        """The kernel refuses a whole request for one bad peer, which must not cost the others."""
        if error.code == errno.EPERM or (error.code == errno.EOPNOTSUPP and not error.detail):
            self._give_up(len(self._queue))
            raise error
        if len(batch) > 1 and error.code != errno.EBUSY:
            self._ask_singly = len(batch)
            return
        if self._warned.get(batch[0].mac) != str(error):
            self._warned[batch[0].mac] = str(error)
            _log.warning("%s", error)
        self._give_up(len(batch))

    def _give_up(self, count: int) -> None:
        now_ns = time.time_ns()
        self._results += [
            RangeResult(now_ns, target.mac, RangeStatus.REFUSED) for target in self._dequeue(count)
        ]

    def _dequeue(self, count: int) -> list[Target]:
        self._ask_singly, self._busy_since_s = max(self._ask_singly - count, 0), None
        return [self._queue.popleft() for _ in range(count)]


def _timeout_s(batch: list[Target]) -> float:
    """The card serves one burst at a time, and waits between a peer's bursts."""
    bursts_s = sum(2**target.bursts_exponent * _BURST_S for target in batch)
    waits_s = max((2**t.bursts_exponent - t.asap) * t.burst_period_100ms / 10 for t in batch)
    return float(min(_SETUP_S + bursts_s + waits_s, _LONGEST_S))
