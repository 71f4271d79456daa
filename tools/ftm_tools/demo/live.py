"""`ftm demo --live`: the real daemons on mock air in the demo's office."""

import contextlib
import importlib.util
import itertools
import logging
import os
import signal
import socket
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ftm_engine.errors import FtmError
from ftm_engine.venue import Venue
from ftm_tools.demo import office
from ftmd.testing import Lab

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_SCENARIO_S = 3600.0
"""Long enough that the counters start anywhere in their range, as real ones do."""
_NAP_S = 0.2
_log = logging.getLogger(__name__)


def run_live(
    out: Path, port: int, duration_s: float, seed: int, tags: int, on_ready: Callable[[Lab], None]
) -> None:
    """Run in a new folder within `out`, until a signal comes or `duration_s` after `on_ready`."""
    for library in ("aiohttp", "prometheus_client", "numba"):
        if not importlib.util.find_spec(library):  # Name its extra now, and not from a child.
            raise ModuleNotFoundError(name=library)
    _require_free(port)
    with _stoppable():
        lab = _office_lab(_new_folder(out), seed, tags)
        lab["hub"].config["port"] = port
        _log.info(
            "Starting mock air, a hub, six stations and a client. "
            "The first time, the client compiles its tracker: up to a minute."
        )
        with lab:
            on_ready(lab)
            end_s = time.monotonic() + duration_s
            while (left_s := end_s - time.monotonic()) > 0:
                time.sleep(min(left_s, _NAP_S))
                lab.check()


def _office_lab(folder: Path, seed: int, tags: int) -> Lab:
    office.draw_floor_plan(folder / "floor.png")
    scenario = office.office_scenario(folder / "floor.png", _SCENARIO_S, seed)
    venue = _with_zones(scenario.venue) if tags else scenario.venue
    return Lab(folder, venue, script={"seed": seed, "walk": scenario.walk}, tags=tags)


def _with_zones(venue: Venue) -> Venue:
    """The western and the eastern third of the stations' rectangle."""
    xs, ys, _ = zip(*venue.positions.values(), strict=True)
    third_m, south, north = (max(xs) - min(xs)) / 3, min(ys), max(ys)
    zones = [
        {
            "name": name,
            "corners": [(x, south), (x + third_m, south), (x + third_m, north), (x, north)],
        }
        for name, x in (("West", min(xs)), ("East", max(xs) - third_m))
    ]
    return Venue.model_validate({**dict(venue), "zones": zones})


def _require_free(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        cure = "Choose another with --port; 0 takes a free one."
        raise FtmError(f"cannot serve the map on port {port}: {cause}. {cure}") from None


def _new_folder(out: Path) -> Path:
    """An earlier run's folder may hold recordings, so it is left alone."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):
            with contextlib.suppress(FileExistsError):
                (folder := out / f"live-{number}").mkdir()
                break
    except OSError as error:
        raise FtmError(
            f"cannot write in {out}: {error.strerror}. Choose another folder with --out."
        ) from error
    return folder


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """Any signal to stop leaves the block, as Ctrl-C would, and is no error."""
    handlers = {
        number: signal.signal(number, signal.default_int_handler)
        for number in _STOP_SIGNALS
        if (number, signal.getsignal(number)) != (signal.SIGHUP, signal.SIG_IGN)  # nohup
    }
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
