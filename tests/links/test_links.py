import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import networkx as nx
import numpy as np
import pytest
import torch

from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.links import addresses
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.links.links import Links
from flwr_fjdgd.links.wire import DELIVER, SERVICE, Frame
from tests.links.victim import FORMAT
from tests.waiting import wait_until


class Victim:
    def __init__(self, process):
        self.process, self.round = process, 1
        self.identity, self.neighbor = Identity.create(), Identity.create()
        peer = Peer(contact=self.neighbor.contact, sends=[1], needs=[0])
        print(
            self.identity.model_dump_json(),
            peer.model_dump_json(),
            sep="\n",
            file=process.stdin,
            flush=True,
        )
        assert process.stdout.readline() == "ready\n"

    def deliver(self, frame, identity, is_plain=False):
        contact = self.identity.contact
        own = (
            (identity.private_key.encode(), identity.contact.certificate.encode())
            if identity
            else ()
        )
        credentials = grpc.ssl_channel_credentials(contact.certificate.encode(), *own)
        options = [("grpc.ssl_target_name_override", contact.hostname)]
        with (
            grpc.insecure_channel(contact.address)
            if is_plain
            else grpc.secure_channel(contact.address, credentials, options)
        ) as channel:
            channel.unary_unary(f"/{SERVICE}/{DELIVER}")(frame, timeout=10)

    def assert_unharmed(self):
        """The neighbor's proper message, and nothing else, is what the next round gets."""
        self.deliver(frame(self.round, 1.0), self.neighbor)
        self.deliver(frame(self.round, 666.0), self.neighbor)  # A second one for the same round.
        print(file=self.process.stdin, flush=True)
        assert json.loads(self.process.stdout.readline()) == [[[1, 1, 1]]]
        self.round += 1


def frame(round, value=666.0, sender=1, width=3, run=FORMAT.run):
    mail = Messages(np.array([sender]), torch.full((1, width), value))
    return FORMAT._replace(run=run).encode(Frame(round, mail), {})


@pytest.fixture(scope="module")
def victim():
    command, root = [sys.executable, "-m", "tests.links.victim"], Path(__file__).parents[2]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=root
    ) as process:
        yield Victim(process)


@pytest.mark.parametrize(
    "who", ["plain text", "no certificate", "a non-neighbor", "another run", "itself"]
)
def test_only_a_neighbor_gets_through(victim, who):
    identity = {
        "a non-neighbor": Identity.create(),
        "another run": Identity.create(victim.neighbor.listen),  # The neighbor's address, new keys.
        "itself": victim.identity,
    }.get(who)
    with pytest.raises(grpc.RpcError) as refusal:
        victim.deliver(frame(victim.round), identity, is_plain=who == "plain text")
    assert refusal.value.code() == grpc.StatusCode.UNAVAILABLE
    victim.assert_unharmed()


def test_an_oversized_message_is_refused(victim):
    with pytest.raises(grpc.RpcError) as refusal:
        victim.deliver(frame(victim.round, width=10**6), victim.neighbor)
    assert refusal.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    victim.assert_unharmed()


@pytest.mark.parametrize(
    "bad",
    [
        pytest.param(lambda round: frame(round, width=2), id="misshapen"),
        pytest.param(lambda round: b"junk", id="junk"),
        pytest.param(lambda round: frame(round - 1), id="replayed"),
        pytest.param(lambda round: frame(round, run=6), id="from another run"),
        pytest.param(lambda round: frame(round, sender=2), id="misattributed"),
    ],
)
def test_a_neighbors_bad_message_is_dropped(victim, bad):
    victim.deliver(bad(victim.round), victim.neighbor)
    victim.assert_unharmed()


def test_a_stalled_node_is_left_out_by_its_neighbor_only_and_catches_up():
    graph, identities = nx.path_graph(3), [Identity.create() for _ in range(3)]

    def node(me):
        peers = [Peer(contact=identities[n].contact, sends=[n], needs=[me]) for n in graph[me]]
        heard, round = {}, 0
        with Links(identities[me], peers, FORMAT, round=0, timeout=1) as links:
            while round < 60:
                if (me, round) == (0, 5):  # It stalls until it hears that node 1 has done round 30.
                    wait_until(lambda: links.links[0].round > 30)
                if (me, round) == (1, 30):
                    wait_until(lambda: links.links[0].is_up)
                round = links.next_round(60)
                mail = links.exchange(Messages(np.array([me]), torch.full((1, 3), float(round))))
                assert all(parcel.values[0, 0] == round for parcel in mail)
                heard[round] = {int(parcel.senders[0]) for parcel in mail}
        return heard

    with ThreadPoolExecutor(3) as pool:
        stalled, middle, far = pool.map(node, range(3))
    assert (middle[5], middle[6], middle[30], middle[60]) == ({0, 2}, {2}, {2}, {0, 2})
    assert 20 not in stalled
    assert stalled[60] == {1}
    assert all(far[round] == {1} for round in range(1, 30))


def test_no_port_is_drawn_twice_before_anyone_listens(monkeypatch, tmp_path):
    monkeypatch.setattr(addresses.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(addresses, "SPARE_PORTS", range(14_000, 14_030))
    assert len({addresses.free_port() for _ in range(20)}) == 20


@pytest.mark.slow
def test_a_data_loader_may_fork_while_the_links_are_open():
    code = """if True:
        import flwr, networkx as nx
        from torch.utils.data import DataLoader
        from tests.links.test_faults import Nodes, swap

        def work(me):
            with nodes.open(me) as links:
                for round in range(1, 16):
                    assert me or len(list(DataLoader(range(8), num_workers=2))) == 8
                    assert swap(links, me) == {1 - me: round}

        (nodes := Nodes(nx.path_graph(2))).each(work)
    """
    own = {key: value for key, value in os.environ.items() if not key.startswith("GRPC_")}
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code],
        cwd=Path(__file__).parents[2],
        env=own,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert not [line for line in done.stderr.splitlines() if "No link to" not in line]
