"""From a stretch of a station's raw log to the engine's `Report`, with no loop over receptions."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain

import numpy as np

from ftm_capture.events import Arrival, Departure, Event, TagArrivals
from ftm_engine.tags.packing import Rows
from ftm_engine.tags.reports import BEACON, RECEPTION, Report
from ftm_engine.units import COARSEST_USABLE_PS, COUNTER_WRAP_PS

_LONGEST_WRAP_PS = 2**61
_LATEST_NS = 9 * 10**18
_BOOT_BITS = 2**63 - 1
_HARMLESS_OFFSET_S = 0.2


def report_of(
    events: Sequence[Event], station: int, clock_offset_s: float, left_out: Counter[str]
) -> Report | None:
    """None if there are no events. Receptions that cannot be used are counted in `left_out`.

    `clock_offset_s` is the station's host clock less the server's. A small one is not applied,
    so that the reports of well-set hosts depend on their logs alone.
    """
    shift_ns = round(clock_offset_s * 1e9) if abs(clock_offset_s) > _HARMLESS_OFFSET_S else 0
    beacons, blocks, until_ns = [], [], None
    for event in events:
        is_dated = 0 <= (time_ns := event.host_ns - shift_ns) < _LATEST_NS
        until_ns = time_ns if is_dated else until_ns
        if isinstance(event, TagArrivals):
            if event.resolution_ps > COARSEST_USABLE_PS:
                left_out["coarse"] += len(event.tags)
            elif event.receiver != station or not is_dated:
                left_out["late" if event.receiver == station else "unknown-station"] += len(
                    event.tags
                )
            elif event.tags:
                blocks.append(event)
        elif isinstance(event, Arrival | Departure) and is_dated:
            packet = event.packet
            if isinstance(event, Arrival):
                by, boot, stamp = event.receiver, event.receiver_boot, event.toa
            else:
                by, boot, stamp = packet.station, packet.boot, event.tod
            is_echo = isinstance(event, Arrival) and packet.station == station
            if by == station and not is_echo and stamp.resolution_ps <= COARSEST_USABLE_PS:
                wrap_ps, name = _wrap_ps(stamp.wrap_ps), (packet.boot & _BOOT_BITS, packet.number)
                clock = station, boot & _BOOT_BITS, stamp.ps % wrap_ps
                beacons.append((time_ns, *clock, *name, packet.station, wrap_ps))
    if until_ns is None:
        return None
    return Report(station, until_ns, np.array(beacons, BEACON), _receptions(blocks, shift_ns))


def _wrap_ps(wrap_ps: int | None) -> int:
    """A counter that never wraps, or is too wide for the kernels, is cut to 48 bits."""
    return wrap_ps if wrap_ps and wrap_ps <= _LONGEST_WRAP_PS else COUNTER_WRAP_PS


def _receptions(blocks: list[TagArrivals], shift_ns: int) -> Rows:
    counts = [len(block.tags) for block in blocks]
    rows = np.zeros(sum(counts), RECEPTION)
    if not blocks:
        return rows

    def column(name: str, kind: type = int) -> Rows:
        values = chain.from_iterable(getattr(block, name) for block in blocks)
        return np.fromiter(values, kind, len(rows))

    rows["tag"] = "\n".join("\n".join(block.tags) for block in blocks).encode().split(b"\n")
    rows["boot"], rows["number"] = column("boots"), column("numbers")
    rows["rssi_dbm"] = column("rssis_dbm", float)
    rows["station"] = blocks[0].receiver
    rows["clock_boot"] = np.repeat([block.receiver_boot & _BOOT_BITS for block in blocks], counts)
    newest_ns = np.repeat([block.host_ns - shift_ns for block in blocks], counts)
    rows["time_ns"] = newest_ns - 1000 * column("ages_us")
    wraps_ps = np.repeat([_wrap_ps(block.wrap_ps) for block in blocks], counts)
    try:
        rows["stamp_ps"] = column("toas_ps") % wraps_ps
    except OverflowError:
        rows["stamp_ps"] = column("toas_ps", object) % wraps_ps.astype(object)
    return rows
