"""Three NATS servers, workers, a gateway, and a single hub that gets the same uploads."""

import asyncio
import contextlib
import re
import signal
import sqlite3
import subprocess
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import tomlkit

from ftm_engine.formats.venue_file import write_venue
from ftm_engine.sim import Scenario, grid_venue
from ftm_engine.sim.crowd import Crowd
from ftm_engine.venue import Venue
from ftmd.cluster import streams
from ftmd.cluster.config import Access
from ftmd.cluster.lease import Tenure
from ftmd.cluster.link import TROUBLE, connected
from ftmd.hub.config import load_config
from ftmd.testing.process import Process, start_together
from ftmd.testing.servers import Servers
from ftmd.testing.stations import Uploader, stored_fixes
from tests.ftmd.hubs import ask, running_hub, wait_until

WEST = {"name": "west", "corners": [(-5, -5), (10, -5), (10, 15), (-5, 15)]}
VENUE = Venue.model_validate({**dict(grid_venue()), "zones": [WEST]})
TAGS, PARTITIONS, PATIENT_S = 40, 6, 240


def metric(url, name):
    with urllib.request.urlopen(f"{url}/metrics", timeout=60) as page:
        lines = page.read().decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"ftmd_{name} "))


def worker_metric(worker, name):
    return metric(re.findall(r"^(http://\S+)/metrics$", worker.output, re.M)[-1], f"worker_{name}")


def name_of(worker):
    return re.findall(r"The worker (\S+) is connected", worker.output)[-1]


class Site:
    """A hub, in a thread, and its six stations."""

    def __init__(self, folder, **settings):
        folder.mkdir()
        write_venue(folder / "venue.toml", VENUE)
        settings = {"tag_patience_s": 600, "requests_per_s": 1e5, "port": 0, **settings}
        settings |= {"venue": "venue.toml", "store": "hub.sqlite"}
        (folder / "hub.toml").write_text(tomlkit.dumps(settings))
        self.folder, self.stations, self._life = folder, {}, contextlib.ExitStack()

    def start(self):
        config = load_config(self.folder / "hub.toml", {})
        self.running = self._life.enter_context(running_hub(self.folder, **dict(config)))
        self.url, self.hub = self.running.url, self.running.hub
        for i in VENUE.positions:
            fresh = Uploader(self.url, i, VENUE.name)
            self.stations.setdefault(i, fresh).hub = self._life.enter_context(fresh.hub)

    def close(self):
        """A hub saves nothing of its tags as it stops, so this is as good as a kill."""
        self._life.close()

    def reload(self, **changes):
        self.hub.configure(self.hub.config.model_copy(update=changes))

    def send(self, report):
        station = self.stations[report.station]
        station.send(station.packed(report))

    def fixes(self):
        """The whole stored history, with any repeats; None while some is not stored."""
        blocks = stored_fixes(self.folder / "hub.sqlite")
        if blocks is None or not (blocks := list(blocks)):
            return None
        return sorted(np.concatenate(blocks).tolist())

    def events(self):
        with contextlib.closing(sqlite3.connect(self.folder / "hub.sqlite")) as db:
            return sorted(db.execute("SELECT tag, time, zone, kind FROM tag_event"))

    def shown(self):
        tags = ask(self.url, "/api/v1/tags?limit=1000").json["tags"]
        return [tag | {"age_s": 0} for tag in tags], ask(self.url, "/api/v1/zones").json


class Rig:
    def __init__(self, folder, stack, openssl):
        self.folder, self._stack, self.workers, self._hired = folder, stack, [], 0
        self._spawner = stack.enter_context(ThreadPoolExecutor(1))
        tls = folder / "cert.pem", folder / "key.pem"
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=nats"
        names = "-addext", "subjectAltName=IP:127.0.0.1", "-out", tls[0], "-keyout", tls[1]
        subprocess.run([openssl, *request.split(), *names], check=True, capture_output=True)
        self.servers = Servers(folder, 3, self._spawner, tls)
        stack.callback(self.servers.close)
        self.servers.start(*self.servers.names)
        self.crowd, self.second = Crowd(Scenario(venue=VENUE), TAGS), 0
        self.hire(2)
        self.single = self.site("single")
        self.gateway = self.site("gateway", cluster=self.table(partitions=PARTITIONS))
        self.send(3)

    def table(self, **changes):
        return self.servers.access | changes

    def site(self, name, **settings):
        site = Site(self.folder / name, **settings)
        self._stack.callback(site.close)
        site.start()
        return site

    def hire(self, count):
        for self._hired in range(self._hired + 1, self._hired + 1 + count):  # noqa: B020
            config = {"cluster": self.table(), "checkpoint_s": 1.5, "metrics_port": 0}
            name = f"worker-{self._hired}"
            worker = Process(name, ["worker", "--config"], config, self.folder, self._spawner)
            self._stack.callback(worker.kill)
            self.workers.append(worker)
        start_together(self.workers[len(self.workers) - count :])

    def settle(self, count=2):
        """Have so many workers, with equal shares."""
        self.workers = [worker for worker in self.workers if worker.running]
        self.hire(max(count - len(self.workers), 0))
        while len(self.workers) > count:
            assert self.workers.pop().stop() == 0
        self.await_shares()

    def await_shares(self):
        names = [name_of(worker) for worker in self.workers if worker.running]
        fair = sorted(names * (PARTITIONS // len(names)))
        self.wait(lambda: sorted(lease.worker for lease in self.leases()) == fair)

    def wait(self, condition):
        def holds():
            for worker in self.workers:
                worker.check()
            self.gateway.hub.tags.check()
            return condition() or time.sleep(0.15)

        return wait_until(holds, PATIENT_S)

    def ask_nats(self, request):
        async def insist():
            async with (
                asyncio.timeout(PATIENT_S),
                connected(Access(**self.table()), "test") as link,
            ):
                while True:
                    try:
                        return await request(link)
                    except TROUBLE:
                        await asyncio.sleep(0.2)

        return asyncio.run(insist())

    def leases(self):
        async def read(link):
            bucket = await link.js.key_value(streams.checkpoints_of("hub"))
            found = [
                Tenure(link, bucket, streams.Partition("hub", n), "") for n in range(PARTITIONS)
            ]
            await asyncio.gather(*(tenure.look() for tenure in found))
            return [tenure.lease for tenure in found]

        return self.ask_nats(read)

    def send(self, seconds, without=()):
        for _ in range(seconds):
            for report in self.crowd.reports(self.second):
                for site in (self.gateway, self.single) * (report.station not in without):
                    site.send(report)
            self.second += 1

    @contextlib.contextmanager
    def traffic(self):
        """Uploads go on throughout the block, and for some seconds of reports on each side."""
        done = threading.Event()

        def keep_sending():
            while not done.wait(0.5):
                self.send(1)

        self.send(2)
        with ThreadPoolExecutor(1) as thread:
            sending = thread.submit(keep_sending)
            try:
                yield
            finally:
                done.set()
        sending.result()
        self.send(2)

    def freeze_with_unsaved_results(self, worker):
        """SIGSTOP it at a moment when the hub has results that its checkpoints lack."""

        def is_caught():
            worker.send_signal(signal.SIGSTOP)
            taken = dict(self.gateway.hub.tags._place.keys)
            its = [(n, x) for n, x in enumerate(self.leases()) if x.worker == name_of(worker)]
            if any(taken.get(n, (0,))[0] > lease.through for n, lease in its):
                return True
            return worker.send_signal(signal.SIGCONT)

        self.wait(is_caught)

    def check_against_the_single_hub(self):
        expected = self.wait(self.single.fixes)
        self.wait(lambda: len(self.gateway.fixes() or ()) >= len(expected))
        found = self.gateway.fixes()
        assert len({fix[:3] for fix in found}) == len(found), "a fix is there twice"
        assert found == expected  # To the bit.
        assert len({fix[0] for fix in found if fix[2] == self.second - 2}) > 0.9 * TAGS
        assert self.gateway.events() == self.single.events() != []
        assert self.gateway.shown() == self.single.shown()
