"""Hubs for tests, in a thread or as a process, and what to send them."""

import asyncio
import contextlib
import http.client
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass

from ftm_capture.events import Departure, Packet, Stamp, StampSource
from ftmd.hub.config import HubConfig
from ftmd.hub.server import listening
from ftmd.hub.state import Hub
from ftmd.messages import Fix


@dataclass
class RunningHub:
    url: str
    hub: Hub
    loop: asyncio.AbstractEventLoop

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(60)

    def call(self, function, *arguments):
        return self.run(self.hub.call(function, *arguments))


@contextlib.contextmanager
def running_hub(folder, **settings):
    config = HubConfig(**{"port": 0, "store": folder / "hub.sqlite", **settings})
    started, stop = Future(), Future()

    async def serve():
        try:
            with contextlib.closing(Hub(config)) as hub:
                async with listening(hub) as url:
                    started.set_result(RunningHub(url, hub, asyncio.get_running_loop()))
                    await asyncio.wrap_future(stop)
        except Exception as error:
            started.set_exception(error)

    thread = threading.Thread(target=asyncio.run, args=[serve()], daemon=True)
    thread.start()
    try:
        yield started.result(60)
    finally:
        stop.set_result(None)
        thread.join(60)


@contextlib.contextmanager
def hub_process(folder, *options, port=0, env=None):
    """`ftmd hub` in a folder. It has a `url`, and its standard error goes to hub.log."""
    command = [sys.executable, "-m", "ftmd", "hub", "--port", str(port), *map(str, options)]
    env = os.environ | (env or {})
    with (
        (folder / "hub.log").open("a") as log,
        subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE, stderr=log) as hub,
    ):
        try:
            hub.url = hub.stdout.readline().decode().strip()
            assert hub.url, (folder / "hub.log").read_text()
            yield hub
        finally:
            hub.kill()


def port_of(url):
    return int(url.rpartition(":")[2])


def ask(url, path, body=None, method=None, **headers):
    """One plain request. The response has `data`, and `json` if it is that."""
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    if isinstance(body, dict):
        body, headers = json.dumps(body), {"Content-Type": "application/json", **headers}
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port_of(url), 60)) as link:
        link.request(method or ("GET" if body is None else "POST"), path, body, headers)
        response = link.getresponse()
        response.data = response.read()
    if response.getheader("Content-Type") == "application/json":
        response.json = json.loads(response.data)
    return response


def wait_until(condition, timeout_s=60):
    end = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < end, "the condition never held"
        time.sleep(0.02)
    return result


def departures(numbers, start_ns=0):
    """One a second."""
    return [
        Departure(start_ns + n * 10**9, Packet(1, 1, n), Stamp(n * 7919**3, StampSource.MOCK, 100))
        for n in numbers
    ]


def a_fix(time_s, x=1.0, client="phone"):
    return Fix(client, time_s, x, 2.0, 1.4, 0.5, 0.6, 0.1, -0.2, "tracking")


def a_report(node="n", **fields):
    return {"node": node, "version": "1", "time": time.time(), "status": {}, **fields}
