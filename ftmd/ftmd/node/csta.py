"""A cSTA: it tracks itself, from beacons alone or by ranging."""

import gc
import logging
import time
from collections import Counter

from ftm_capture.events import Event
from ftm_capture.radio import Radio
from ftm_capture.scheduler import Scheduler, targets_of
from ftm_engine._imports import load
from ftm_engine.errors import FtmError, InputError, UnsuitableError
from ftm_engine.fixes import Fixes, Notice
from ftm_engine.formats.fixes_file import HEADER, fixes_text
from ftm_engine.measurements import MIN_STATIONS
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.registry import make_tracker
from ftm_engine.tracking import venue_options
from ftmd.messages import Fix
from ftmd.node.config import CstaConfig, Mode
from ftmd.node.folder import LogFolder
from ftmd.node.live import LiveTracker, warm_up
from ftmd.node.radios import Opened, too_coarse
from ftmd.node.role import Poll
from ftmd.node.setup import Setup

_PATIENCE_NS = 15 * 10**9
_NOTICES_A_MINUTE = 10
"""Of each kind."""
_log = logging.getLogger(__name__)


class Csta:
    """A `Role`."""

    def __init__(self, setup: Setup[CstaConfig]) -> None:
        self._setup, self._method = setup, setup.config.tracking.method
        self._options = _checked_options(setup)
        self._mode: Mode = "broadcast"
        self._warmed: set[Mode] = set()
        self._radio: Radio | None = None
        self._scheduler: Scheduler | None = None
        self._live: LiveTracker | None = None
        self._state = ""
        self._fixed_ns = self._heard_ns = 0
        self._counts: Counter[str] = Counter()
        self._notices: Counter[str] = Counter()
        self._minute = 0
        self._told: set[frozenset[str]] = set()

    @property
    def rest_s(self) -> float:
        return self._setup.config.tracking.wake_s if self._mode == "broadcast" else 0.0

    def attach(self, opened: Opened) -> Poll:
        radio, setup = opened.radio, self._setup
        self._mode, self._radio, self._state = opened.mode, radio, ""
        is_ranging = opened.mode == "two-way"
        self._scheduler = Scheduler(setup.venue, setup.config.ranging) if is_ranging else None
        if opened.mode not in self._warmed:
            make_tracker(opened.mode, self._method, self._options)  # A survey may not suit it.
            _log.info("Loading the tracker. The first time, this compiles it: up to a minute.")
            warm_up(opened.mode, self._method, self._options)
            self._warmed.add(opened.mode)
            # A collection that walks all of numba's objects would hold a fix up for 0.1 s.
            gc.unfreeze()
            gc.collect()
            gc.freeze()
        self._fixed_ns = self._heard_ns = radio.now_ns()
        scheduler = self._scheduler
        return (lambda timeout_s: scheduler.poll(radio, timeout_s)) if scheduler else radio.poll

    def take(self, events: list[Event], folder: LogFolder) -> list[Fix]:
        if self._live is None:
            self._live = LiveTracker(self._mode, self._setup.venue, self._method, self._options)
        self._heard_ns = events[-1].host_ns
        try:
            return self._give_out(self._live, self._live.feed(events), folder)
        except UnsuitableError as error:  # After some 100 days, picoseconds outgrow 64 bits.
            _log.warning("Starting a new run: %s", error)
            self._live = None
            folder.begin_run()
            return []

    def finish(self, folder: LogFolder) -> list[Fix]:
        live, self._live = self._live, None
        return self._give_out(live, live.finish(), folder) if live else []

    def activity(self) -> str:
        doing = "Listening for beacons" if self._mode == "broadcast" else "Ranging"
        return f"{doing} ({self._state})" if self._state and not self._is_overdue else doing

    def problems(self) -> list[str]:
        if self._live is not None:
            self._tell_once(self._live.warnings())
            if self._live.refusal:
                return [f"there can be no fix: {self._live.refusal}"]
        if self._radio is None:
            return []
        if self._mode == "broadcast" and (coarseness := too_coarse(self._radio.capabilities)):
            return [f"there can be no fix: {coarseness}. Use two-way mode."]
        return [f"there is no fix: {self._why_no_fix(self._radio)}"] if self._is_overdue else []

    def counters(self) -> dict[str, int]:
        return dict(self._counts)

    @property
    def _is_overdue(self) -> bool:
        waited_ns = self._radio.now_ns() - self._fixed_ns if self._radio else 0
        return waited_ns > _PATIENCE_NS + self._options.lag_s * 1e9

    def _why_no_fix(self, radio: Radio) -> str:
        live = self._live
        if self._mode == "broadcast" and radio.now_ns() - self._heard_ns > _PATIENCE_NS:
            return (
                "no beacon is heard. Check that stations run in reach, on this channel and key. "
                'If they answer ranging instead, set mode = "two-way".'
            )
        if live is not None and not live.has_enough_stations and live.warnings():
            return "measurements are being left out, for the reasons in this node's messages."
        if live is not None and live.stations.are_at_one_place:
            return "all the stations have the same x and y. Give their real ones in the venue."
        return f"too few stations are usable. Check that at least {MIN_STATIONS} run in reach."

    def _give_out(self, live: LiveTracker, batches: list[Fixes], folder: LogFolder) -> list[Fix]:
        messages: list[Fix] = []
        for fixes in batches:
            for notice in fixes.notices:
                self._note(notice)
            if len(fixes):
                folder.write_fixes(HEADER, fixes_text(fixes))
                messages += live.messages(fixes, self._setup.name)
        if messages:
            newest = messages[-1]
            self._state, self._fixed_ns = newest.state, self._heard_ns
            self._counts["fixes"] += len(messages)
            if self._scheduler and newest.state == "tracking":
                self._scheduler.position_m = newest.x, newest.y, newest.z
        return messages

    def _note(self, notice: Notice) -> None:
        self._counts["notices"] += 1
        if (minute := int(time.monotonic() // 60)) != self._minute:
            self._minute, self._notices = minute, Counter()
        self._notices[notice.kind] += 1
        if self._notices[notice.kind] <= _NOTICES_A_MINUTE:
            _log.warning("row %d: %s", notice.row, notice.message)
        elif self._notices[notice.kind] == _NOTICES_A_MINUTE + 1:
            _log.warning("this minute's further notices of the kind %s are not shown.", notice.kind)

    def _tell_once(self, warnings: list[str]) -> None:
        for warning in warnings:
            # A warning names the most frequent culprits first, so its order changes.
            words = frozenset(word.strip(",.:") for word in warning.split())
            if words not in self._told and len(self._told) < 1000:
                self._told.add(words)
                _log.warning("%s", warning)


def _checked_options(setup: Setup[CstaConfig]) -> Options:
    config, wanted = setup.config, setup.config.tracking
    survey = load("ftm_engine.survey.file:read_survey")(wanted.survey) if wanted.survey else None
    options = Options(
        height_m=wanted.height_m, start_m=wanted.start_m, lag_s=wanted.lag_s, survey=survey
    )
    options = venue_options(options, setup.venue, wanted.method)
    likely_mode: Mode = survey.kind if survey else "broadcast"
    try:
        make_tracker(likely_mode if config.mode == "auto" else config.mode, wanted.method, options)
        if config.mode == "two-way":
            targets_of(setup.venue)
    except FtmError as error:
        raise InputError(setup.path, str(error).replace("--method", "method").rstrip(".")) from None
    return options
