"""The demo's nodes: each has a mock radio and a raw log, and runs its daemon's code on them."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from ftm_capture.backends.mock import Medium
from ftm_capture.beaconing import Beaconer
from ftm_capture.radio import Radio, RadioConfig
from ftm_capture.rawlog import LogWriter
from ftm_capture.scheduler import Scheduler, targets_of
from ftm_engine.measurements import Kind
from ftm_engine.sim import Scenario
from ftm_engine.units import CLIENT
from ftm_engine.venue import Station
from ftmd.node.bsta import beacon

_BOOT = 1


def record(
    scenario: Scenario, kind: Kind, folder: Path, on_progress: Callable[[float], None]
) -> tuple[list[Path], Medium]:
    """Run every node to the scenario's end. Gives their logs, and the medium for its truth."""
    medium, venue, logs = Medium(scenario), scenario.venue, []
    with contextlib.ExitStack() as opened:

        def start(node: int, name: str) -> tuple[Radio, LogWriter]:
            logs.append(folder / f"{name}.jsonl")
            radio = medium.open(RadioConfig(node=node, boot=_BOOT))
            opened.callback(radio.close)
            return radio, opened.enter_context(LogWriter(logs[-1], node))

        for station in venue.stations:
            radio, log = start(station.id, f"bsta-{station.id}")
            if kind == "broadcast":
                medium.run_beside(_beaconing(station, 1 / scenario.schedule.beacon_hz, radio, log))
            else:
                radio.respond(targets_of(venue)[station.id].channel)

        radio, log = start(CLIENT, "csta")
        scheduler = Scheduler(venue)
        while (left_s := scenario.duration_s - medium.elapsed_s) > 0:
            log.write(radio.poll(left_s) if kind == "broadcast" else scheduler.poll(radio, left_s))
            on_progress(medium.elapsed_s / scenario.duration_s)
    return logs, medium


def _beaconing(
    station: Station, period_s: float, radio: Radio, log: LogWriter
) -> Callable[[], float]:
    beaconer = Beaconer(station.id, _BOOT, station.position_m, period_s)

    def step() -> float:
        log.write(beacon(radio, beaconer, station.id, timeout_s=0))
        return beaconer.wait_s(radio.now_ns())

    return step
