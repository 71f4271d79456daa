"""Airtime, and how many clients a venue can serve. These are estimates from frame lengths."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Literal

from ftm_engine.venue import Venue

RANGES_A_FIX = 4
SAMPLES_A_BURST = 3
BURST_S = 0.03
"""How long one range keeps a responder busy, as the CToA paper reports."""
BEACON_HZ = 4.0
USABLE_AIRTIME = 0.5
"""Contention wastes more and more of a channel that is busier than this."""

_SIFS_S, _DIFS_S, _MEAN_BACKOFF_S = 16e-6, 34e-6, 7.5 * 9e-6
_ACK_BYTES, _FTM_BYTES, _BEACON_BYTES = 14, 59, 1428


@dataclass(frozen=True)
class Capacity:
    """Airtime is a share of the busiest channel. In broadcast mode all stations are on one."""

    two_way_clients: int
    two_way_limit: Literal["responders", "airtime"]
    two_way_airtime_a_client: float
    broadcast_airtime: float
    """The same for any number of clients."""


def capacity(venue: Venue, fixes_hz: float = 1.0) -> Capacity:
    """Clients spread their ranges evenly, and all stations on a channel share its air."""
    stations = len(venue.stations)
    busiest = max(Counter(station.frequency_mhz for station in venue.stations).values())
    ranges_hz = fixes_hz * min(RANGES_A_FIX, stations)
    # A request, and one FTM frame more than samples, since each carries the stamps of the last.
    exchange_s = _sending_s(_FTM_BYTES, 6) + _SIFS_S + frame_s(_ACK_BYTES, 6)
    airtime = ranges_hz * (SAMPLES_A_BURST + 2) * exchange_s * busiest / stations
    by_responders, by_airtime = stations / BURST_S / ranges_hz, USABLE_AIRTIME / airtime
    return Capacity(
        math.floor(min(by_responders, by_airtime) + 1e-9),
        "responders" if by_responders <= by_airtime else "airtime",
        airtime,
        stations * BEACON_HZ * _sending_s(_BEACON_BYTES, 24),
    )


def frame_s(length_bytes: int, rate_mbit_s: int) -> float:
    """An OFDM frame: 20 µs of preamble, then 4 µs symbols with 22 bits of service and tail."""
    return 20e-6 + 4e-6 * math.ceil((22 + 8 * length_bytes) / (4 * rate_mbit_s))


def _sending_s(length_bytes: int, rate_mbit_s: int) -> float:
    return _DIFS_S + _MEAN_BACKOFF_S + frame_s(length_bytes, rate_mbit_s)
