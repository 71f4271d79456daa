"""One JSON object a fix, on standard output, a file or a FIFO."""

import os
import sys
from collections.abc import Sequence

import msgspec

from ftmd.messages import Fix
from ftmd.outputs.settings import JsonLinesSettings


class JsonLines:
    def __init__(self, settings: JsonLinesSettings) -> None:
        self._encoder = msgspec.json.Encoder()
        self._is_file = settings.path is not None and not (
            settings.path.exists() and not settings.path.is_file()
        )
        # Opened for reading too, a FIFO neither waits for a reader nor breaks when one leaves.
        flags = os.O_RDWR | os.O_APPEND | os.O_CREAT
        path = settings.path
        self._fd = os.open(path, flags, 0o666) if path else os.dup(sys.stdout.fileno())

    def write(self, fixes: Sequence[Fix]) -> None:
        data = memoryview(self._encoder.encode_lines(fixes))
        size = os.fstat(self._fd).st_size
        try:
            while data:
                data = data[os.write(self._fd, data) :]
        except OSError:
            if self._is_file:
                os.ftruncate(self._fd, size)  # A full disk must not leave half a line.
            raise

    def close(self) -> None:
        os.close(self._fd)
