"""The server of `ftmd air`, in a thread."""

import contextlib
import threading

from ftm_capture.backends import open_radio
from ftm_capture.backends.mock.faults import Fault
from ftm_capture.backends.mock.remote import AirControl
from ftm_capture.backends.mock.server import AirServer
from ftm_capture.radio import RadioConfig


class Served(AirControl):
    def __init__(self, path, stack):
        super().__init__(path)
        self.path, self._stack = path, stack

    def open(self, suffix="", **config):
        radio = open_radio("mock", RadioConfig(device=f"{self.path}{suffix}", **config))
        self._stack.callback(radio.close)
        return radio

    def inject(self, kind, **settings):
        super().inject(Fault(kind=kind, **settings))


@contextlib.contextmanager
def served(scenario, path, speed=1.0):
    server, stop = AirServer(scenario, path, speed), threading.Event()

    def serve():
        with contextlib.closing(server):
            while not stop.is_set():
                server.serve(0.01)

    (thread := threading.Thread(target=serve)).start()
    with contextlib.ExitStack() as stack:
        stack.callback(thread.join)
        stack.callback(stop.set)
        yield Served(path, stack)
