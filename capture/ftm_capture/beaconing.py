"""What a bSTA or a tag sends, and when. It reads no clock, never sleeps and needs no numpy.

A loop needs no more than this::

    beaconer = Beaconer(station, boot, position_m)
    while True:
        log.write(beaconer.poll(radio, timeout_s=0.2))
"""

import itertools
import math
import random
from collections import deque

from ftm_capture.events import Announcement, Arrival, Departure, Event, Packet
from ftm_capture.radio import Beacon, Radio
from ftm_engine.units import Position

_NS_PER_S = 10**9
_JITTER = 0.1
"""The share of a period by which a beacon is delayed at most, so that no two keep colliding."""
_WINDOW_S = 1.0
"""A stamp is repeated for this long, for the sake of clients that wake once a second."""
_FEWEST_REPEATS = 3
_MOST_STAMPS_A_PERIOD = 64
"""More than fit in a beacon. It bounds memory in a flood of frames."""


class Beaconer:
    """Numbers a station's beacons, paces them, and fills their CLMR from its own events.

    Make a new one, with a higher `boot`, whenever the radio is opened again.
    """

    def __init__(
        self,
        station: int,
        boot: int,
        position_m: Position | None,
        period_s: float = 0.25,
        tag: str = "",
    ) -> None:
        if not 0.001 <= period_s <= 3600:
            raise ValueError(f"a beacon period of {period_s} s is not between 1 ms and an hour")
        self._station, self._boot, self._position_m = station, boot, position_m
        self._period_s, self._period_ns = period_s, round(period_s * _NS_PER_S)
        self._tag = tag
        self._numbers = itertools.count()
        self._random = random.Random(f"{tag or station} {boot}")
        self._slot_ns = round(self._random.random() * self._period_ns)
        self._due_ns: int | None = None
        self._tod: Departure | None = None
        self._stamps: deque[Departure | Arrival] = deque(maxlen=_MOST_STAMPS_A_PERIOD)
        repeats = max(_FEWEST_REPEATS, math.ceil(_WINDOW_S / period_s))
        self._window: deque[tuple[Departure | Arrival, ...]] = deque(maxlen=repeats)

    def poll(self, radio: Radio, timeout_s: float) -> list[Event]:
        """Wait at most this long for the radio's events, and send a beacon if one is due.

        A sent beacon adds an `Announcement`, so that the station's own log says where it stands.
        """
        events = radio.poll(min(timeout_s, self.wait_s(radio.now_ns())))
        for event in events:
            self.record(event)
        if beacon := self.due(now_ns := radio.now_ns()):
            radio.send(beacon)
            if self._position_m is not None:
                events.append(Announcement(now_ns, self._station, self._position_m, self._period_s))
        return events

    def wait_s(self, now_ns: int) -> float:
        """The time until the next beacon."""
        if self._due_ns is None or self._due_ns - now_ns > 2 * self._period_ns:
            # Starting, or Unix time was set back. The station keeps its place in the period.
            self._due_ns = self._slot_ns = now_ns + (self._slot_ns - now_ns) % self._period_ns
        return max(0, self._due_ns - now_ns) / _NS_PER_S

    def due(self, now_ns: int) -> Beacon | None:
        """The beacon to send now, if it is time. Beacons missed in a stall are not made up."""
        if self.wait_s(now_ns) > 0:
            return None
        self._slot_ns += ((now_ns - self._slot_ns) // self._period_ns + 1) * self._period_ns
        self._due_ns = self._slot_ns + round(self._random.uniform(0, _JITTER) * self._period_ns)
        packet = Packet(self._station, self._boot, next(self._numbers))
        return Beacon(packet, self._position_m, self._period_s, self._slide_window(), self._tag)

    def record(self, event: Event) -> None:
        """Keep this event for the next reports, if it is a stamp that this station took."""
        if not self.stamped(event):
            return
        if isinstance(event, Departure):
            if self._tod is not None:
                self._stamps.append(self._tod)
            self._tod = event  # Kept apart, so that a flood of arrivals cannot push it out.
        elif isinstance(event, Arrival):
            self._stamps.append(event)

    def stamped(self, event: Event) -> bool:
        """Whether this is a stamp of this station's, and not one that a neighbour relayed."""
        if isinstance(event, Departure):
            return (event.packet.station, event.packet.boot) == (self._station, self._boot)
        if isinstance(event, Arrival):
            return (event.receiver, event.receiver_boot) == (self._station, self._boot)
        return False

    def _slide_window(self) -> tuple[Departure | Arrival, ...]:
        self._window.append((self._tod, *self._stamps) if self._tod else tuple(self._stamps))
        self._tod = None
        self._stamps.clear()
        return tuple(itertools.chain.from_iterable(self._window))
