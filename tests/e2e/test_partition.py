"""The hub in one network namespace, the nodes in a second and the air in a third."""

import contextlib
import time

import pytest

from ftmd.connection import Connection, HubError
from ftmd.testing import Lab
from ftmd.tokens import create_tokens
from tests.e2e import labs

PARTITION_S = 30
HUB_ADDRESS, NODES_ADDRESS = "10.77.0.1", "10.77.0.2"


@pytest.fixture
def networks(need, program):
    """A veth joins the first two, and the test sits with the hub."""
    with contextlib.ExitStack() as stack:
        hub, nodes, air = (
            stack.enter_context(contextlib.closing(labs.Namespace("net", need, program)))
            for _ in range(3)
        )
        hub.run(f"ip link add cable type veth peer name cable netns {nodes.pid}")
        for side, address in [(hub, HUB_ADDRESS), (nodes, NODES_ADDRESS)]:
            side.run(f"ip address add {address}/24 dev cable")
            side.run("ip link set cable up")
            side.run("ip link set lo up")
        with hub.entered():
            yield hub, nodes, air


def test_a_partition_of_30_s_loses_nothing_and_doubles_nothing(networks, tmp_path):
    hub_side, node_side, air_side = networks
    node_token, viewer_token = map(str, create_tokens(tmp_path / "tokens"))
    lab = Lab(tmp_path, labs.room("ABCD"))
    lab["air"].wrapper = air_side.wrapper
    lab["hub"].config |= {
        "host": HUB_ADDRESS,
        "node_token_file": node_token,
        "viewer_token_file": viewer_token,
    }
    for node in labs.nodes(lab):
        node.wrapper, node.config["hub"] = node_side.wrapper, {"token_file": node_token}

    with lab:
        lab.wait_for_fix()
        with Connection(lab.url) as stranger, pytest.raises(HubError) as refusal:
            stranger.request("GET", "/api/v1/positions")
        assert refusal.value.status == 401

        hub_side.run("ip link set cable down")
        cut_s = lab.now_s()
        time.sleep(PARTITION_S)
        assert max(view.last_seen for view in labs.views(lab).values()) < cut_s + 5
        assert all("cannot reach the hub" in node.output for node in labs.nodes(lab))
        hub_side.run("ip link set cable up")

        labs.wait_for_uploads(lab)
        assert lab.error_m(lab.wait_for_fix()) < 5

    with labs.store_as_left(tmp_path / "hub.sqlite") as store:
        for node in labs.nodes(lab):
            folder = lab.log_folder(node.name)
            assert labs.stored_bytes(store, node) == labs.logged_bytes(folder)
            seconds = {int(event.host_ns / 1e9 - cut_s) for event in labs.logged_events(folder)}
            assert len(seconds & set(range(PARTITION_S))) >= PARTITION_S - 2, "the radio waited"
        labs.assert_hub_has_every_fix_once(store, lab["client"], lab.log_folder("client"))
        during = store.fixes("client", cut_s, cut_s + PARTITION_S)
        assert len(during) > 5 * PARTITION_S
