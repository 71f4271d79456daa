"""A node's life: start, the radio's loop, coming back, reloading and stopping."""

import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic

from ftm_capture.backends import open_radio
from ftm_capture.events import Event
from ftm_capture.radio import RadioError
from ftm_engine.errors import FtmError, InputError
from ftm_engine.units import CLIENT
from ftmd.messages import NodeStatus
from ftmd.node.config import Config, Mode
from ftmd.node.folder import LogFolder
from ftmd.node.outlets import Outlets
from ftmd.node.radios import Opened, Opener, open_best
from ftmd.node.role import Poll, Role
from ftmd.node.setup import Setup, read_setup
from ftmd.service import Service

_POLL_S = 0.25
"""The longest that a signal waits for the radio."""
_REVIEW_S = 1.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 5.0
_STEADY_S = 10.0
"""A radio that lasts this long has recovered, and its next loss is retried at once."""
_LONGEST_START_S = 900.0
_MOST_POLLS_A_WAKING = 1000
_log = logging.getLogger(__name__)


class Daemon(Generic[Config]):
    """Making one reads and checks everything, and starts nothing."""

    def __init__(
        self,
        path: Path,
        model: type[Config],
        make_role: Callable[[Setup[Config]], Role],
        service: Service,
        opener: Opener = open_radio,
    ) -> None:
        self._model: type[Config] = model
        self._make_role: Callable[[Setup[Config]], Role] = make_role
        self._service, self._opener = service, opener
        self.setup: Setup[Config] = read_setup(path, model)
        self._role = make_role(self.setup)
        self._outlets = Outlets(self.setup)
        self._working: tuple[Opened, Poll] | None = None
        self._mode: Mode | None = None
        self._radio_name, self._radio_problem, self._reload_problem = "", "", ""
        self._facts: dict[str, Any] = {}
        self._opened_s = self._reviewed_s = self._retry_s = self._retry_at_s = 0.0
        self._problems: tuple[str, ...] = ()
        self._counts: Counter[str] = Counter()

    def run(self) -> None:
        """Work until a signal to stop comes, or a recording ends."""
        setup = self.setup
        with contextlib.ExitStack() as stack:
            stack.callback(self._outlets.close)  # Last, to upload the very end of the log.
            self._folder = LogFolder(setup.folder, setup.node, setup.name, setup.quota_bytes)
            stack.callback(self._folder.close)
            self._folder.may_delete = self._outlets.is_uploaded
            self._outlets.report(self._status())
            self._outlets.start()
            stack.callback(self._end_run)
            stack.callback(self._close_radio)
            stack.callback(self._service.stopping)
            _log.info("Logging to %s, as run %d.", setup.folder, self._folder.run)
            self._open_radio()
            self._service.ready(self._review())
            with contextlib.suppress(EOFError):
                while not self._service.stop_asked:
                    self._turn()
        _log.info("Stopped." if self._service.stop_asked else "The recording has ended.")

    def _turn(self) -> None:
        if self._service.reload_asked:
            self._reload()
        if self._working:
            self._work(self._working[1])
        elif (wait_s := self._retry_at_s - time.monotonic()) > 0:
            self._service.sleep(min(wait_s, _REVIEW_S))
        else:
            self._open_radio()
        self._service.feed()
        if time.monotonic() - self._reviewed_s >= _REVIEW_S:
            self._service.status(self._review())

    def _work(self, poll: Poll) -> None:
        if not self._role.rest_s:
            self._take(self._polled(poll, _POLL_S))
            return
        self._service.sleep(self._role.rest_s)
        waiting: list[Event] = []
        try:
            for _ in range(_MOST_POLLS_A_WAKING):
                if not (self._working and (events := self._polled(poll, 0))):
                    break
                waiting += events
        finally:
            self._take(waiting)

    def _polled(self, poll: Poll, timeout_s: float) -> list[Event]:
        try:
            return poll(timeout_s)
        except (RadioError, OSError) as error:
            self._counts["radio_losses"] += 1
            if time.monotonic() - self._opened_s > _STEADY_S:
                self._retry_s = 0.0
            self._give_up_radio(error)
            return []

    def _take(self, events: list[Event]) -> None:
        if events:
            self._folder.write(events)
            self._counts["events"] += len(events)
            self._outlets.send(self._role.take(events, self._folder))

    def _open_radio(self) -> None:
        try:
            with self._service.busy(_LONGEST_START_S), contextlib.ExitStack() as on_failure:
                opened = open_best(self.setup, self._folder.next_boot(), self._opener)
                on_failure.callback(opened.radio.close)
                if self._mode not in (None, opened.mode):  # A run holds one kind of measurement.
                    self._begin_run()
                self._working = opened, self._role.attach(opened)
                on_failure.pop_all()
        except (FtmError, OSError) as error:
            self._give_up_radio(error)
            return
        self._mode, self._radio_name, self._facts = opened.mode, opened.name, opened.facts
        self._radio_problem, self._opened_s, self._reviewed_s = "", time.monotonic(), 0.0
        activity = self._role.activity()
        _log.info("%s on %s, in %s mode. %s", activity, opened.name, opened.mode, opened.reason)

    def _give_up_radio(self, error: Exception) -> None:
        self._close_radio()
        if self.setup.config.radio.backend == "replay":  # A recording does not get better.
            raise error
        self._retry_s = min(max(2 * self._retry_s, _FIRST_RETRY_S), _LONGEST_RETRY_S)
        self._retry_at_s, self._reviewed_s = time.monotonic() + self._retry_s, 0.0
        self._radio_problem = f"{str(error).rstrip('.')}. The node keeps trying."

    def _close_radio(self) -> None:
        working, self._working = self._working, None
        if working:
            self._counts.update(_drops(working[0]))
            with contextlib.suppress(RadioError, OSError):
                working[0].radio.close()

    def _end_run(self) -> None:
        self._outlets.send(self._role.finish(self._folder))

    def _begin_run(self) -> None:
        self._end_run()
        run = self._folder.run
        self._folder.begin_run()
        if self._folder.run != run:
            _log.info("Run %d begins.", self._folder.run)

    def _reload(self) -> None:
        self._service.reloading()
        try:
            with self._service.busy(_LONGEST_START_S):
                setup = read_setup(self.setup.path, self._model)
                _refuse_new_identity(self.setup, setup)
                role = self._make_role(setup) if setup.work != self.setup.work else None
            self._outlets.change_to(setup)
        except (FtmError, OSError) as error:
            self._problems = ()  # Say it again, even if it is the same fault as last time.
            self._reload_problem = f"the old settings stay, because the new ones fail: {error}"
        else:
            self._adopt(setup, role)
        self._service.ready(self._review())

    def _adopt(self, setup: Setup[Config], role: Role | None) -> None:
        self.setup, self._reload_problem = setup, ""
        self._folder.quota_bytes = setup.quota_bytes
        _log.info("Reloaded %s.%s", setup.path, "" if role else " The radio's work goes on.")
        if role:
            self._close_radio()
            self._begin_run()
            self._counts.update(self._role.counters())
            self._role, self._retry_s = role, 0.0
            self._open_radio()

    def _review(self) -> str:
        """Keep house, tell the user and the hub what is wrong, and give a line for systemd."""
        self._reviewed_s = time.monotonic()
        self._folder.tend()
        if self._folder.needs_new_run:
            self._begin_run()
        of_work: list[str] = self._role.problems() if self._working else [self._radio_problem]
        found: list[str] = [*self._folder.problems, *of_work, self._reload_problem]
        known, self._problems = self._problems, tuple(filter(None, found))
        for problem in self._problems:
            if problem not in known:
                _log.warning("%s", problem)
        self._outlets.report(self._status())
        activity = self._role.activity() if self._working else "Waiting for the radio"
        worst = next(iter((*self._problems, *self._outlets.problems)), None)
        return f"{activity}: {worst}" if worst else f"{activity} on {self._radio_name}"

    def _status(self) -> NodeStatus:
        counts = self._counts + Counter(self._role.counters())
        counts.update(_drops(self._working[0]) if self._working else {})
        folder, node = self._folder, self.setup.node
        counts.update(unlogged_events=folder.unlogged_events, lost_log_bytes=folder.lost_bytes)
        return NodeStatus(
            role=self.setup.config.role,
            tag=getattr(self.setup.config, "tag", None),
            venue=self.setup.venue.name,
            station=None if node == CLIENT else node,
            mode=self._mode or "",
            radio=self._radio_name,
            radio_up=self._working is not None,
            errors=self._problems,
            counters=dict(counts),
            facts=self._facts,
        )


def _drops(opened: Opened) -> dict[str, int]:
    """Back ends that decode beacons count those that they could not use."""
    drops = getattr(opened.radio, "drops", {})
    return {f"dropped_{reason}".replace("-", "_"): count for reason, count in drops.items()}


def _refuse_new_identity(old: Setup[Config], new: Setup[Config]) -> None:
    if (old.node, old.name, old.folder) != (new.node, new.name, new.folder):
        cause = "a node's name, station and log folder cannot change while it runs"
        raise InputError(new.path, cause, "Restart it.")
