"""What a phone would log in the same world: fingerprint tables, and walks with inertial sensors."""

from collections.abc import Callable, Iterator

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.sim._random import generator
from ftm_engine.sim.scenario import Scenario
from ftm_engine.sim.world import World
from ftm_engine.units import PS_PER_S

_FADING_DB = 3.0
_PS_PER_MS = PS_PER_S // 1000
_START_MS = 1_767_225_600_000
_SAMPLE_MS, _SCAN_MS, _BLOCK_MS = 20, 2000, 60_000
_GRAVITY_M_S2, _BOUNCE_M_S2, _STEP_M = 9.81, 3.0, 0.7
_NORTH_UT, _DOWN_UT = 25.0, 40.0


def fingerprint_lines(scenario: Scenario, on_progress: Callable[[float], None]) -> Iterator[str]:
    """A table with a row for each round of the schedule, and X and Y in metres."""
    world, ids = World(scenario), list(scenario.venue.positions)
    names = [f"AP{i} {signal}" for signal in ("RTT(mm)", "RSS(dBm)") for i in ids]
    yield ",".join(["X", "Y", *names]) + "\n"
    round_ps = scenario.schedule.round_ps(len(ids))
    for block, time_ps in enumerate(_blocks(scenario, round_ps, on_progress)):
        range_m, rss_dbm = _looks(world, time_ps, generator(scenario.seed, "looks", block))
        cells = np.hstack(
            [np.nan_to_num(1000 * range_m, nan=1e5), np.nan_to_num(rss_dbm, nan=-200)]
        )
        for (x, y, _), row in zip(world.walks[0].position_m(time_ps), cells.tolist(), strict=True):
            yield ",".join([f"{x:.3f}", f"{y:.3f}", *(f"{cell:.0f}" for cell in row)]) + "\n"


def phone_walk_lines(scenario: Scenario, on_progress: Callable[[float], None]) -> Iterator[str]:
    """A phone held flat and pointing ahead, which bounces once a step. The y axis is north."""
    world, gone_m, heading = World(scenario), 0.0, np.zeros(1)
    compass_error = generator(scenario.seed, "compass").normal(0, 0.1)
    sample_s, macs = _SAMPLE_MS / 1000, _macs(scenario)
    for block, time_ps in enumerate(_blocks(scenario, _SAMPLE_MS * _PS_PER_MS, on_progress)):
        rng, count = generator(scenario.seed, "sensors", block), len(time_ps)
        place_m = world.walks[0].position_m(
            np.append(time_ps, time_ps[-1] + _SAMPLE_MS * _PS_PER_MS)
        )
        east_m, north_m, _ = np.diff(place_m, axis=0).T
        moving = np.hypot(east_m, north_m) > 0.1 * sample_s
        last_moving = np.maximum.accumulate(np.where(moving, np.arange(1, count + 1), 0))
        facing = np.append(heading[-1], np.arctan2(-east_m, north_m))[last_moving]
        before = heading[-1] if block else facing[0]
        turns, heading = np.diff(np.unwrap(np.append(before, facing))), facing
        travelled_m = gone_m + np.hypot(east_m, north_m).cumsum()
        gone_m, bounce = travelled_m[-1], moving * np.sin(2 * np.pi * travelled_m / _STEP_M)
        read = np.angle(np.exp(1j * (heading + compass_error + rng.normal(0, 0.02, count))))
        x, y, z = np.eye(3)[:, :, None]
        samples = {
            "ACCELEROMETER": rng.normal(z * (_GRAVITY_M_S2 + _BOUNCE_M_S2 * bounce), 0.2),
            "GYROSCOPE": rng.normal(z * turns / sample_s, 0.01),
            "MAGNETIC_FIELD": _NORTH_UT * (x * np.sin(read) + y * np.cos(read)) - z * _DOWN_UT,
            "ROTATION_VECTOR": z * np.sin(read / 2),
        }
        every = _SCAN_MS // _SAMPLE_MS
        scans_dbm = _looks(world, time_ps[::every], rng)[1]
        for n, time_ms in enumerate((_START_MS + time_ps // _PS_PER_MS).tolist()):
            if n % every == 0 or n == count - 1:
                yield f"{time_ms}\tTYPE_WAYPOINT\t{place_m[n, 0]:.3f}\t{place_m[n, 1]:.3f}\n"
            for name, (x, y, z) in samples.items():
                yield f"{time_ms}\tTYPE_{name}\t{x[n]:.5f}\t{y[n]:.5f}\t{z[n]:.5f}\t3\n"
            if n % every == 0:
                for mac, dbm in zip(macs, scans_dbm[n // every], strict=True):
                    if np.isfinite(dbm):
                        yield f"{time_ms}\tTYPE_WIFI\t\t{mac}\t{dbm:.0f}\t5180\t{time_ms}\n"


def _blocks(
    scenario: Scenario, period_ps: int, on_progress: Callable[[float], None]
) -> Iterator[Ints]:
    end_ps = round(scenario.duration_s * PS_PER_S)
    block_ps = period_ps * max(1, _BLOCK_MS * _PS_PER_MS // period_ps)
    for first_ps in range(0, end_ps, block_ps):
        on_progress(first_ps / end_ps)
        yield np.arange(first_ps, min(first_ps + block_ps, end_ps), period_ps)


def _looks(world: World, time_ps: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The range and RSS of every station at each time; NaN where it is not heard."""
    station = np.tile(np.arange(world.first_client), len(time_ps))
    client = np.full_like(station, world.first_client)
    paths = world.paths(client, station, np.repeat(time_ps, world.first_client))
    heard, range_m = world.range_m(paths, rng)
    rss_dbm = paths.rssi_dbm + rng.normal(0, _FADING_DB, len(station))
    range_m, rss_dbm = np.where(heard, [range_m, rss_dbm], np.nan).reshape(2, len(time_ps), -1)
    return range_m, rss_dbm.clip(-199, 0)


def _macs(scenario: Scenario) -> list[str]:
    stations = enumerate(scenario.venue.stations)
    return [station.mac or f"02:ff:00:00:{n >> 8:02x}:{n & 255:02x}" for n, station in stations]
