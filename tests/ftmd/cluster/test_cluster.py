"""Every test leaves the one cluster in working order, and they may run in any order."""

import contextlib
import random
import secrets
import signal

import pytest
import tomlkit
from click.testing import CliRunner
from nats.js.errors import NotFoundError

from ftm_engine.tags.packing import pack
from ftmd.cli import main
from ftmd.cluster import gateway, streams
from ftmd.cluster.config import GatewayConfig
from ftmd.cluster.lease import Fenced, Tenure
from ftmd.cluster.link import ClusterError
from ftmd.cluster.messages import Result, encode
from ftmd.connection import HubError
from ftmd.hub import tag_tracking
from ftmd.testing.stations import stored_fixes
from tests.ftmd.cluster.rig import PARTITIONS, Rig, metric, name_of, worker_metric
from tests.ftmd.hubs import ask

pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def rig(tmp_path_factory, program):
    program("nats-server")
    with contextlib.ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        for module in gateway, tag_tracking:
            patch.setattr(module, "_CHECKPOINT_S", 0.2)
        yield Rig(tmp_path_factory.mktemp("cluster"), stack, program("openssl"))


def total(rig, name):
    return sum(worker_metric(worker, name) for worker in rig.workers if worker.running)


def test_adding_a_worker_loses_and_doubles_nothing(rig):
    rig.settle(2)
    with rig.traffic():
        rig.settle(3)
    rig.check_against_the_single_hub()
    rig.wait(lambda: worker_metric(rig.workers[2], "fixes_total"))
    rig.wait(lambda: metric(rig.gateway.url, "cluster_workers") == 3)


def test_killing_a_worker_loses_and_doubles_nothing(rig):
    rig.settle(3)
    victim = rig.workers.pop(0)
    repeats = total(rig, "repeats_total")
    with rig.traffic():
        rig.freeze_with_unsaved_results(victim)
        victim.kill()
        rig.await_shares()
    rig.check_against_the_single_hub()
    assert total(rig, "repeats_total") > repeats  # Its work was done again, and JetStream knew it.


def test_a_paused_worker_is_replaced_and_then_fenced(rig):
    rig.settle(2)
    sleeper, other = rig.workers
    fenced = worker_metric(sleeper, "fenced_total")
    with rig.traffic():
        rig.freeze_with_unsaved_results(sleeper)
        try:
            rig.wait(lambda: {lease.worker for lease in rig.leases()} == {name_of(other)})
        finally:
            sleeper.send_signal(signal.SIGCONT)
        rig.wait(lambda: worker_metric(sleeper, "fenced_total") > fenced)
        rig.await_shares()
    rig.check_against_the_single_hub()
    assert total(rig, "lost_orders_total") == 0


def test_a_replaced_holder_cannot_commit_and_leaves_nothing_behind(rig):
    state = random.Random(0).randbytes(1_300_000)  # Over a server's limit for one message.

    async def contest(link):
        name = f"t{secrets.token_hex(4)}"
        bucket = await link.js.create_key_value(bucket=streams.checkpoints_of(name))
        old, new = (Tenure(link, bucket, streams.Partition(name, 0), x) for x in ("old", "new"))
        await old.hold()
        await old.save(7, state)
        await old.hold()
        await new.look()
        await new.hold()
        with pytest.raises(Fenced):
            await old.save(9, b"stale")
        await old.remove_older()
        await new.look()
        assert (new.lease.worker, new.lease.through, await new.load()) == ("new", 7, state)
        assert len(await streams.keys(link, streams.checkpoints_of(name), "0.*.*")) == 3

    rig.ask_nats(contest)


def test_killing_a_streams_leader_loses_and_doubles_nothing(rig):
    def cluster_of_the_stream():
        stream = streams.Partition("hub", 0).stream
        return rig.ask_nats(lambda link: link.js.stream_info(stream)).cluster

    rig.settle(2)
    with rig.traffic():
        rig.servers.kill(leader := rig.wait(lambda: cluster_of_the_stream().leader))
        rig.wait(lambda: cluster_of_the_stream().leader not in (None, leader))
    rig.check_against_the_single_hub()
    with rig.traffic():
        rig.servers.start(leader)
        rig.wait(lambda: all(replica.current for replica in cluster_of_the_stream().replicas))
    rig.check_against_the_single_hub()
    assert total(rig, "lost_orders_total") == 0


def test_a_gateway_that_restarts_takes_each_result_once(rig, monkeypatch):
    rig.send(2)
    rig.check_against_the_single_hub()
    with monkeypatch.context() as patch:
        patch.setattr(gateway, "_CHECKPOINT_S", 1e9)
        fixes = metric(rig.gateway.url, "tag_fixes_total")
        rig.send(2)
        rig.wait(lambda: metric(rig.gateway.url, "tag_fixes_total") > fixes)
        rig.gateway.close()
    rig.gateway.start()
    # A repeat that comes after JetStream has forgotten the first, and something that is not ours.
    old = pack("tag-fixes", {"fixes": next(stored_fixes(rig.gateway.folder / "hub.sqlite"))})
    for data in encode(Result(0, (2, 0), "Grid", old, [], {})), b"hello":
        rig.ask_nats(lambda link, data=data: link.js.publish(streams.results_of("hub"), data))
    rig.send(2)
    rig.check_against_the_single_hub()


def test_a_silent_station_is_given_up_as_on_a_single_hub(rig):
    sites = rig.gateway, rig.single

    def given_up():
        return [ask(site.url, "/api/v1/venues").json[0]["given_up"] for site in sites]

    rig.send(2)
    for site in sites:
        site.reload(tag_patience_s=0.1)
    for report in (
        r for s in range(4) for r in rig.crowd.reports(rig.second + s) if r.station != 6
    ):
        for site in sites:
            site.send(report)
    rig.second += 4
    rig.wait(lambda: given_up() == [[6], [6]])
    rig.check_against_the_single_hub()
    rig.send(2)
    rig.wait(lambda: given_up() == [[], []])
    for site in sites:
        site.reload(tag_patience_s=600)
    rig.check_against_the_single_hub()


def test_erasing_reaches_the_streams_and_the_checkpoints(rig):
    async def everything(link):
        names = [streams.Partition("hub", n).stream for n in range(PARTITIONS)]
        found = b""
        for name in (*names, streams.results_of("hub"), f"KV_{streams.checkpoints_of('hub')}"):
            sequence = 0
            with contextlib.suppress(NotFoundError):
                while True:
                    message = await link.js.get_msg(name, sequence + 1, subject=">", next=True)
                    found, sequence = found + message.data, message.seq
        return found

    rig.send(2)
    rig.check_against_the_single_hub()
    rig.send(2)
    assert b"tag-17" in rig.ask_nats(everything)
    for site in rig.gateway, rig.single:
        rig.wait(
            lambda site=site: ask(site.url, "/api/v1/tags/tag-17", None, "DELETE").status == 204
        )
    kept = rig.ask_nats(everything)
    assert b"tag-17" not in kept
    assert b"tag-18" in kept
    rig.check_against_the_single_hub()
    assert b"tag-17" not in {fix[0] for fix in rig.gateway.fixes()}
    assert b"tag-17" not in (rig.gateway.folder / "hub.sqlite").read_bytes()
    rig.crowd.ids[17] = b"tag-x"  # The hubs bar its old id, but a restart ends that.


def test_a_full_stream_pushes_back_and_drops_nothing(rig):
    rig.settle(2)
    small = rig.site("small", cluster=rig.table(name="small", partitions=1, max_waiting=14))
    single = rig.site("other")
    reports = iter([report for second in range(5) for report in rig.crowd.reports(second)])
    for worker in rig.workers:
        worker.send_signal(signal.SIGSTOP)
    try:
        for report in reports:
            single.send(report)
            station = small.stations[report.station]
            uploads = station.packed(report)
            if is_refused_as_full(station, uploads):
                break
        assert metric(small.url, 'tag_pushbacks_total{reason="full"}') == 1
        assert "stations must wait" in ask(small.url, "/healthz").data.decode()
        logs = small.hub.store.logs(station.name)
        assert [log.size_bytes for log in logs] == [uploads[0][0]]  # Nor is it stored.
    finally:
        for worker in rig.workers:
            worker.send_signal(signal.SIGCONT)
    station.send(uploads)
    for report in reports:
        for site in small, single:
            site.send(report)
    expected = rig.wait(single.fixes)
    rig.wait(lambda: small.fixes() == expected)
    small.close()
    for name in "ftm-small-reports-0", "ftm-small-results", "KV_ftm-small-checkpoints":
        rig.ask_nats(lambda link, name=name: delete(link, name))


def is_refused_as_full(station, uploads):
    while True:
        try:
            return station.send(uploads, patient=False)
        except HubError as error:
            if error.status != 503:  # On a busy machine the cluster may be slow to answer.
                return error.status == 429 and "a stream is full" in str(error)


async def delete(link, stream):
    with contextlib.suppress(NotFoundError):
        await link.js.delete_stream(stream)


def test_a_worker_that_stops_hands_its_partitions_over(rig):
    rig.settle(2)
    leaver = rig.workers.pop()
    leaver.config["metrics_host"] = "localhost"
    leaver.reload()
    rig.wait(lambda: "a change of metrics_host needs a restart" in leaver.output)
    with rig.traffic():
        assert leaver.stop() == 0
        assert name_of(leaver) not in {lease.worker for lease in rig.leases()}
        assert name_of(leaver) not in rig.ask_nats(streams.living_workers)
    rig.check_against_the_single_hub()
    password = (rig.folder / "nats.password").read_text().strip()
    assert password not in leaver.output
    assert "Traceback" not in leaver.output


def test_a_hub_may_not_take_anothers_name_or_change_its_partitions(rig):
    async def trespass(link):
        bucket = await link.js.create_key_value(bucket=f"t{secrets.token_hex(4)}")
        for _ in range(2):
            await streams.claim_name(bucket, "hub", b"first")
        with pytest.raises(ClusterError, match=r"'first'.*its own name"):
            await streams.claim_name(bucket, "hub", b"second")
        with pytest.raises(ClusterError, match=f"has {PARTITIONS} partitions"):
            await streams.declare(link, GatewayConfig(**rig.table(partitions=2)))

    rig.ask_nats(trespass)


@pytest.mark.parametrize(
    ("daemon", "changes", "said"),
    [
        ("worker", {"password_file": "wrong"}, "refuses the user 'ftmd' or its password. Compare"),
        ("hub", {"password_file": "wrong"}, "refuses the user 'ftmd' or its password. Compare"),
        ("worker", {"user": None, "password_file": None}, "asks for a password"),
        ("worker", {"tls_ca": None}, "no TLS with tls://127.0.0.1"),
    ],
)
def test_being_refused_gives_one_clear_error(rig, tmp_path, daemon, changes, said):
    (tmp_path / "wrong").touch(0o600)
    (tmp_path / "wrong").write_text("open-sesame")
    table = {key: value for key, value in rig.table(**changes).items() if value}
    table["servers"] = table["servers"][:1]
    settings = {"port": 0, "store": "hub.sqlite"} if daemon == "hub" else {}
    (config := tmp_path / "config.toml").write_text(tomlkit.dumps(settings | {"cluster": table}))
    result = CliRunner().invoke(main, [daemon, "--config", str(config)], catch_exceptions=False)
    assert result.exit_code == 1
    assert said in result.stderr.splitlines()[-1]
    assert "open-sesame" not in result.output
