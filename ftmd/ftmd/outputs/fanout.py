"""Hands fixes to every output, so that a slow or broken one holds up nothing else."""

import contextlib
import logging
import threading
from collections import deque
from collections.abc import Sequence
from typing import Protocol

from ftm_engine._imports import load
from ftm_engine.errors import FtmError
from ftm_engine.venue import Origin
from ftmd.messages import Fix
from ftmd.outputs.settings import OutputSettings

_log = logging.getLogger(__name__)

MAX_WAITING_FIXES = 10_000
_CLOSING_S = 2.0
_CLASSES = {
    "jsonl": "ftmd.outputs.json_lines:JsonLines",
    "mqtt": "ftmd.outputs.mqtt:Mqtt",
    "geojson": "ftmd.outputs.geojson:GeoJson",
    "nmea": "ftmd.outputs.nmea_server:NmeaServer",
}
_GEOGRAPHIC = "geojson", "nmea"


class Output(Protocol):
    def write(self, fixes: Sequence[Fix]) -> None:
        """It may block, and may raise `OSError` or `FtmError`; it is then given the next fixes."""

    def close(self) -> None: ...


class Outputs:
    def __init__(self, settings: Sequence[OutputSettings], origin: Origin | None = None) -> None:
        self._feeders: list[_Feeder] = []
        try:
            for one in settings:
                self._feeders.append(_Feeder(one.type, _open(one, origin)))
        except BaseException:
            self.close()
            raise

    @property
    def errors(self) -> tuple[str, ...]:
        """What is wrong now."""
        return tuple(feeder.error for feeder in self._feeders if feeder.error)

    def send(self, fixes: Sequence[Fix]) -> None:
        """Never waits."""
        for feeder in self._feeders if fixes else ():
            feeder.put(fixes)

    def close(self) -> None:
        while self._feeders:
            self._feeders.pop().close()


def check_origin(settings: OutputSettings, origin: Origin | None) -> None:
    if settings.type in _GEOGRAPHIC and origin is None:
        raise FtmError(
            f"the {settings.type} output needs to know where on Earth the venue is. "
            "Add an [origin] table with latitude and longitude to the venue file."
        )


def _open(settings: OutputSettings, origin: Origin | None) -> Output:
    check_origin(settings, origin)
    arguments = (settings, origin) if settings.type in _GEOGRAPHIC else (settings,)
    try:
        output: Output = load(_CLASSES[settings.type])(*arguments)
    except OSError as error:
        raise FtmError(f"the {settings.type} output cannot start: {_cause(error)}") from error
    return output


def _cause(error: Exception) -> str:
    if not isinstance(error, OSError):
        return str(error)
    return f"{error.strerror or error}" + (f" ({error.filename})." if error.filename else ".")


class _Feeder:
    """One output's thread, and the fixes that wait for it."""

    def __init__(self, name: str, output: Output) -> None:
        self.error: str | None = None
        self._name, self._output = name, output
        self._waiting: deque[Fix] = deque(maxlen=MAX_WAITING_FIXES)
        self._changed, self._closing = threading.Condition(), False
        self._thread = threading.Thread(target=self._run, name=f"output-{name}", daemon=True)
        self._thread.start()

    def put(self, fixes: Sequence[Fix]) -> None:
        with self._changed:
            if len(self._waiting) + len(fixes) > MAX_WAITING_FIXES:
                self._fail("its reader is too slow, so the oldest fixes are left out.")
            self._waiting.extend(fixes)
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(_CLOSING_S)

    def _run(self) -> None:
        while fixes := self._take():
            try:
                self._output.write(fixes)
            except (OSError, FtmError) as error:
                self._fail(_cause(error))
            else:
                if self.error:
                    _log.info("The %s output works now.", self._name)
                self.error = None
        with contextlib.suppress(OSError, FtmError):
            self._output.close()

    def _take(self) -> list[Fix]:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closing)
            fixes = list(self._waiting)
            self._waiting.clear()
        return fixes

    def _fail(self, cause: str) -> None:
        error = f"the {self._name} output: {cause}"
        if error != self.error:
            _log.warning("%s", error)
        self.error = error
