"""Serves NMEA over TCP, as a network GPS receiver does. gpsd reads it as tcp://HOST:PORT."""

import contextlib
import math
import socket
from collections.abc import Sequence

from ftm_engine.venue import Origin
from ftmd.messages import Fix
from ftmd.outputs.nmea import sentences
from ftmd.outputs.settings import NmeaSettings

_MOST_READERS = 16
_EVERY_S = 0.1


class NmeaServer:
    def __init__(self, settings: NmeaSettings, origin: Origin) -> None:
        family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        self._listener = socket.create_server((settings.host, settings.port), family=family)
        self._listener.setblocking(False)
        self._origin = origin
        self._readers: list[socket.socket] = []
        self._sent_at = -math.inf

    def write(self, fixes: Sequence[Fix]) -> None:
        if abs(fixes[-1].time - self._sent_at) < _EVERY_S:
            return
        self._sent_at = fixes[-1].time
        with contextlib.suppress(BlockingIOError, ConnectionError):
            while len(self._readers) < _MOST_READERS:
                reader, _ = self._listener.accept()
                reader.setblocking(False)
                self._readers.append(reader)
        data = sentences(fixes[-1], self._origin)
        self._readers = [reader for reader in self._readers if _took(reader, data)]

    def close(self) -> None:
        for link in (self._listener, *self._readers):
            link.close()


def _took(reader: socket.socket, data: bytes) -> bool:
    """Send, or hang up on a reader that has gone or has stopped reading."""
    with contextlib.suppress(OSError):
        with contextlib.suppress(BlockingIOError):
            reader.recv(4096)  # gpsd probes for the receiver's make.
        if reader.send(data) == len(data):
            return True
    reader.close()
    return False
