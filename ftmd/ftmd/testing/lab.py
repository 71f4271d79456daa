"""Mock air, a hub, stations, clients and tags: the real daemons, each in its own process."""

import math
import os
import re
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal, Self, TypeVar
from urllib.parse import urlencode

from ftm_capture.backends.mock.faults import Fault
from ftm_capture.backends.mock.remote import AirControl
from ftm_capture.backends.mock.script import Script
from ftm_engine.formats.venue_file import read_venue, write_venue
from ftm_engine.sim import grid_venue
from ftm_engine.units import Position
from ftm_engine.venue import Venue
from ftmd.connection import Connection
from ftmd.messages import Fix
from ftmd.tags.messages import TagFix, TagPage
from ftmd.testing.process import START_LIMIT_S, LabError, Process, start_together, stop_together
from ftmd.tokens import find_token

_T = TypeVar("_T")

_PATIENCE_S = 60.0
_NAP_S = 0.1


class Lab:
    """Making one starts nothing, so that each process's `config` can be changed first.

    ``with`` starts and stops them all. They are killed if this process ends in any other way.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        venue: Venue | str | os.PathLike[str] | None = None,
        *,
        mode: Literal["auto", "broadcast", "two-way"] = "broadcast",
        speed: float = 1.0,
        script: Mapping[str, Any] | None = None,
        hub: bool = True,
        tags: int = 0,
    ) -> None:
        self.folder = Path(folder).absolute()
        self.socket_path = self.folder / "air.sock"
        self.url = ""
        """The hub's, once it has started. It stays the same when the hub restarts."""
        self.processes: dict[str, Process] = {}
        self._air = AirControl(self.socket_path)
        # Linux kills a child when the thread that started it ends, so one thread starts them all.
        self._spawner = ThreadPoolExecutor(1, "lab")
        plan = Script.model_validate(script or {})
        self.folder.mkdir(parents=True, exist_ok=True)
        self.venue_path = self._place_venue(venue)
        self.venue = read_venue(self.venue_path)

        air: list[str | Path] = ["air", "--venue", self.venue_path, "--socket", self.socket_path]
        air += ["--speed", str(speed), "--truth", self.folder / "truth", "--script"]
        walkers = Script.model_validate({**dict(plan), "clients": plan.clients + tags})
        self._add("air", air, walkers.model_dump(mode="json", by_alias=True, exclude_defaults=True))
        if hub:
            settings = {"port": 0, "store": "hub.sqlite", "venue": str(self.venue_path)}
            self._add("hub", ["hub", "--config"], settings)
        self.stations = [
            self._add_node(f"station-{station.id}", "bsta", "", mode=mode, station=station.id)
            for station in self.venue.stations
        ]
        self.clients = [
            self._add_node(f"client-{n}" if n else "client", "csta", f"#{n}", mode=mode)
            for n in range(plan.clients)
        ]
        self.tags = [
            self._add_node(f"tag-{n}", "tag", f"#{plan.clients + n}", tag=f"tag-{n}")
            for n in range(tags)
        ]
        """On the air they are the clients after the last real one."""

    def __getitem__(self, name: str) -> Process:
        return self.processes[name]

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> None:
        """Start every process, and wait until each is ready. On failure none is left."""
        try:
            start_together(self._servers)
            if "hub" in self.processes:
                self._point_nodes_at_hub()
            start_together(self._nodes)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Stop the nodes, which upload the ends of their logs, and then the hub and the air."""
        try:
            stop_together(self._nodes)
            stop_together(self._servers)
        finally:
            for process in self.processes.values():
                process.kill()
            self._spawner.shutdown()
            if self.socket_path.is_socket():
                self.socket_path.unlink()

    def check(self) -> None:
        """Raise `LabError` if a process has ended by itself."""
        for process in self.processes.values():
            process.check()

    def wait_until(
        self, condition: Callable[[], _T | None], what: str = "", timeout_s: float = _PATIENCE_S
    ) -> _T:
        """The condition's first true value. `LabError` if a process ends or the time runs out."""
        end_s = time.monotonic() + timeout_s
        while True:
            self.check()
            if value := condition():
                return value
            if time.monotonic() > end_s:
                raise LabError(
                    f"waited {timeout_s:g} s for {what or 'a condition'}. "
                    f"The daemons' output is in {self.folder / 'output'}."
                )
            time.sleep(_NAP_S)

    def wait_for_fix(self, client: int = 0, after_s: float = 0.0) -> Fix:
        """A fix in the state `tracking`, dated at least `after_s` mock seconds from now."""
        name, earliest_s = self.clients[client].config["name"], self.now_s() + after_s

        def fix() -> Fix | None:
            fresh = (f for f in self.positions() if f.id == name and f.time >= earliest_s)
            return next((f for f in fresh if f.state == "tracking"), None)

        return self.wait_until(fix, f"a fix of {name}", _PATIENCE_S + after_s)

    def wait_for_tag(self, tag: int = 0, after_s: float = 0.0) -> TagFix:
        """As `wait_for_fix`, for a tag."""
        name, earliest_s = self.tags[tag].config["tag"], self.now_s() + after_s

        def fix() -> TagFix | None:
            with self.connect() as hub:
                page = hub.get(f"/api/v1/tags?{urlencode({'q': name, 'limit': 1000})}", TagPage)
            fresh = (f for f in page.tags if f.id == name and f.time >= earliest_s)
            return next((f for f in fresh if f.state == "tracking"), None)

        return self.wait_until(fix, f"a fix of {name}", START_LIMIT_S + after_s)

    def connect(self) -> Connection:
        """A viewer's connection to the hub, with the token and certificate in its `config`."""
        if not self.url:
            raise LabError(
                "this lab has no hub running. Read the fixes in the client's log folder."
            )
        config = self["hub"].config
        token_file, certificate = (config.get(key) for key in ("viewer_token_file", "tls_cert"))
        token = find_token(self.folder / token_file, "") if token_file else None
        return Connection(self.url, token, self.folder / certificate if certificate else None)

    def positions(self) -> list[Fix]:
        """Each client's newest fix, as the hub gives it."""
        with self.connect() as hub:
            return hub.get("/api/v1/positions", list[Fix])

    def inject(self, kind: str, **settings: Any) -> None:
        """Start a fault on the air. The settings are those of a `[[fault]]` table."""
        self._air.inject(Fault.model_validate({"kind": kind, **settings}))

    def now_s(self) -> float:
        """Mock Unix time, in which fixes are dated."""
        return self._air.now_s()

    def true_position_m(self, time_s: float, client: int = 0) -> Position:
        return self._air.true_positions_m([time_s], client)[0]

    def error_m(self, fix: Fix) -> float:
        """The horizontal distance from where its client or tag really was."""
        names = [p.config["name"] for p in self.clients] + [p.config["tag"] for p in self.tags]
        client = names.index(fix.id)
        return math.dist((fix.x, fix.y), self.true_position_m(fix.time, client)[:2])

    def truth_path(self, client: int = 0) -> Path:
        """The client's true walk so far, in TUM format."""
        return self.folder / "truth" / f"client-{client}.tum"

    def log_folder(self, name: str) -> Path:
        """Where a node keeps its raw logs and fixes."""
        return self.folder / str(self[name].config["log"]["folder"])

    @property
    def _servers(self) -> list[Process]:
        return [self[name] for name in ("air", "hub") if name in self.processes]

    @property
    def _nodes(self) -> list[Process]:
        return [*self.stations, *self.clients, *self.tags]

    def _place_venue(self, venue: Venue | str | os.PathLike[str] | None) -> Path:
        if venue is not None and not isinstance(venue, Venue):
            return Path(venue).absolute()
        write_venue(path := _unused(self.folder / "venue.toml"), venue or _usual_venue())
        return path

    def _add(self, name: str, arguments: Sequence[str | Path], config: dict[str, Any]) -> Process:
        process = Process(name, arguments, config, self.folder, self._spawner)
        _unused(process.config_path)
        self.processes[name] = process
        return process

    def _add_node(self, name: str, role: str, suffix: str, **settings: Any) -> Process:
        radio = {"backend": "mock", "device": f"{self.socket_path}{suffix}"}
        shared = {"venue": str(self.venue_path), "radio": radio, "log": {"folder": f"logs/{name}"}}
        return self._add(name, [role], {"name": name, **settings, **shared})

    def _point_nodes_at_hub(self) -> None:
        self.url, port = re.findall(r"^(https?://\S+:(\d+))$", self["hub"].output, re.M)[-1]
        self["hub"].config["port"] = int(port)
        for node in (*self.stations, *self.clients):
            node.config.setdefault("hub", {}).setdefault("url", self.url)


def _usual_venue() -> Venue:
    """Six stations 10 m apart, which can also answer ranging."""
    grid = grid_venue()
    stations = [
        {"id": i, "position": at, "mac": f"02:00:00:00:00:{i:02x}", "frequency": 5180, "width": 80}
        for i, at in grid.positions.items()
    ]
    return Venue.model_validate({**dict(grid), "stations": stations})


def _unused(path: Path) -> Path:
    if path.exists():
        raise LabError(f"{path} exists, and a lab would replace it. Give the lab a new folder.")
    return path
