"""Links between threads, with neighbors that are ahead, slow, restarted or stopped."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import networkx as nx
import numpy as np
import pytest
import torch

from flwr_fjdgd import InputError
from flwr_fjdgd.core.messages.compression import Compressor, Sign
from flwr_fjdgd.core.messages.copies import Copy
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.links import link
from flwr_fjdgd.links import links as module
from flwr_fjdgd.links.addresses import Address
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.links.link import WINDOW, Peer
from flwr_fjdgd.links.links import Links
from flwr_fjdgd.links.pausing import Pause, PauseTerms
from flwr_fjdgd.links.stopping import Stopper, digest_of, tell
from flwr_fjdgd.links.stragglers import StaleTolerantLinks
from flwr_fjdgd.links.wire import PAUSE
from tests.links.victim import FORMAT
from tests.waiting import wait_until

LONG = 90  # No test reaches this time-out, unless something waits that should not.


class Nodes:
    def __init__(self, graph, identities=None):
        self.graph = graph
        self.identities = identities or [Identity.create() for _ in graph]

    def open(self, me, round=0, kind=Links, format=FORMAT, timeout=LONG, **more):
        peers = [
            Peer(contact=self.identities[n].contact, sends=[n], needs=[me]) for n in self.graph[me]
        ]
        return kind(self.identities[me], peers, format, round, timeout, **more)

    def each(self, work):
        with ThreadPoolExecutor(len(self.graph)) as pool:
            return list(pool.map(work, self.graph))


def swap(links, me):
    """Return the round that each neighbor's mail is from."""
    mail = links.exchange(Messages(np.array([me]), torch.full((1, 3), float(links.round))))
    return {int(each.senders[0]): int(each.values[0, 0]) for each in mail}


def one_round(nodes):
    def work(me):
        with nodes.open(me) as links:
            return swap(links, me)

    return nodes.each(work)


@pytest.mark.parametrize("gap", [1, WINDOW, WINDOW + 1, 50])
def test_a_node_that_rejoins_behind_and_its_neighbor_never_wait_for_each_other(gap):
    nodes = Nodes(nx.path_graph(2))

    def work(me):
        with nodes.open(me, round=gap * me) as links:
            heard = [swap(links, me) for _ in range(links.round, gap + 4)]
            return heard[-3:], links.links[0].is_up

    assert nodes.each(work) == [([{1 - me: gap + n} for n in (1, 2, 3)], True) for me in (0, 1)]


def test_mail_that_went_to_a_node_before_it_crashed_is_not_waited_for():
    nodes = Nodes(nx.path_graph(2))
    with ThreadPoolExecutor(1) as pool, nodes.open(0) as steady:
        heard = pool.submit(lambda: [swap(steady, 0) for _ in range(2)])
        with nodes.open(1) as crashing:
            swap(crashing, 1)
            link = crashing.links[0]
            wait_until(lambda: link.latest_round_heard >= 2 and not steady.links[0].outbox)
        with nodes.open(1) as restarted:
            assert [swap(restarted, 1) for _ in range(2)] == [{}, {}]
            assert restarted.links[0].is_up
        assert heard.result() == [{1: 1}, {1: 2}]


def test_others_go_on_with_a_stalled_nodes_last_message_and_it_catches_up():
    nodes, others_done, is_back = Nodes(nx.cycle_graph(3)), threading.Barrier(3), threading.Event()

    def work(me):
        heard = {}
        with nodes.open(me, kind=StaleTolerantLinks) as links:
            while links.round <= 40:
                if (me, links.round) == (0, 6) or (me and links.round == 40):
                    others_done.wait(LONG)
                    assert not me or is_back.wait(LONG)
                round = links.next_round(40) if me == 0 and links.round > 5 else links.round
                heard[round] = swap(links, me)
                if me == 0 and round > 5:
                    is_back.set()
            return heard, links.reused

    (stalled, _), (heard, reused), _ = nodes.each(work)
    assert [heard[round][0] for round in range(30, 40)] == [5] * 10
    assert reused >= 34
    assert len(stalled) < 20
    assert stalled[40].keys() == {1, 2}


def test_compressed_frames_are_small_and_a_restarted_node_gets_the_whole_copy():
    nodes, codec = Nodes(nx.path_graph(2)), Sign(6400, torch.float32)
    format, start = FORMAT._replace(width=6400, codec=codec), torch.zeros(1, 6400)
    encoders = [Compressor(codec, start) for _ in range(2)]

    def rounds(me, links, count):
        for _ in range(count):
            mail = Messages(np.array([me]), torch.randn(1, 6400))
            encoders[me].encode(mail, None)
            yield encoders[me].state.copies, links.exchange(encoders[me].sent(mail))[0].values

    def work(me):
        seen, copies = [], {1 - me: Copy.of(start)}
        with nodes.open(me, format=format, copies=copies) as links:
            seen += rounds(me, links, 5)
            if me == 0:
                is_down.wait(LONG)
                seen += rounds(me, links, 5)
        if me == 1:
            is_down.set()
            with nodes.open(me, 5, format=format, copies={0: Copy.of(start + 1)}) as links:
                seen += rounds(me, links, 5)
        return seen, links.links[0].sent_bytes

    is_down = threading.Event()
    (first, sent), (second, _) = nodes.each(work)
    for (own, heard), (others, others_heard) in zip(first, second, strict=True):
        assert torch.equal(own, others_heard) and torch.equal(heard, others)
    assert start.nbytes + 10 * codec.size < sent < start.nbytes + 13 * codec.size


def test_a_stop_spreads_from_one_node_and_all_end_at_the_same_round(monkeypatch):
    monkeypatch.setattr(module, "STOP_SECONDS", LONG)
    nodes, stopper = Nodes(nx.path_graph(4)), Stopper()

    def work(me):
        with nodes.open(me, stop=stopper.order) as links:
            while links.goes_on():
                if (me, links.round) == (1, 5):  # A neighbor cannot give the order itself.
                    tell(b"a guess", nodes.identities[1], [nodes.identities[0].contact])
                if (me, links.round) == (3, 20):
                    threading.Thread(target=stopper.stop, args=[[first]]).start()
                assert len(swap(links, me)) == nodes.graph.degree[me]
            return links.round

    first = nodes.identities[0].contact
    (ended,) = set(nodes.each(work))
    assert ended >= 18


def test_a_pause_that_reaches_one_node_ends_all_at_the_same_round():
    nodes, stopper = Nodes(nx.path_graph(5)), Stopper()
    order, first = PauseTerms(digest=digest_of("word"), hops=4), nodes.identities[0].contact

    def work(me):
        with nodes.open(me, stop=stopper.order, pause=order) as links:
            while links.goes_on():
                if me == 0 and links.round in (5, 20):
                    pause = Pause(secret="a guess" if links.round == 5 else "word")
                    assert stopper.call(PAUSE, pause.model_dump_json().encode(), [first])
                assert len(swap(links, me)) == nodes.graph.degree[me]
            return links.round - 1, links.was_stopped

    assert nodes.each(work) == [(24, False)] * 5


@pytest.mark.parametrize("is_asked", [False, True])
def test_a_proxy_is_used_only_when_asked(monkeypatch, is_asked):
    nodes = Nodes(nx.path_graph(2))
    nodes.identities[0].uses_proxy = is_asked
    with ExitStack() as stack:
        proxy = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        for name in ("no_proxy", "no_grpc_proxy", "grpc_proxy"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        if is_asked:
            stack.enter_context(nodes.open(0))
            proxy.settimeout(LONG)
            assert stack.enter_context(proxy.accept()[0]).recv(7) == b"CONNECT"
        else:
            assert one_round(nodes) == [{1: 1}, {0: 1}]


def test_links_over_ipv6():
    try:
        identities = [Identity.create("[::1]:0", "::1"), Identity.create("[::1]:0", "[::1]")]
    except InputError:
        pytest.skip("this machine has no IPv6 loopback")
    assert one_round(Nodes(nx.path_graph(2), identities)) == [{1: 1}, {0: 1}]


@pytest.mark.parametrize(
    ("advertise", "address"),
    [
        ("localhost:7", "localhost:7"),
        ("east.example", "east.example:{}"),
        ("2001:db8::7", "[2001:db8::7]:{}"),
        ("[2001:db8::7]", "[2001:db8::7]:{}"),
        ("[2001:db8::7]:9", "[2001:db8::7]:9"),
    ],
)
def test_an_advertised_address_takes_the_listening_port_if_it_has_none(advertise, address):
    identity = Identity.create("127.0.0.1:0", advertise)
    assert identity.contact.address == address.format(identity.listen.partition(":")[2])


@pytest.mark.parametrize(
    ("listen", "advertise", "message"),
    [
        ("9400", "", "Cannot listen on '9400'"),
        ("::1:9400", "", r"no port.*\[IPV6\]:PORT"),
        ("127.0.0.1:99999", "", "Cannot listen"),
        ("127.0.0.1:0", "::", "Neighbors cannot dial"),
        ("127.0.0.1:0", "https://east.example", "Cannot advertise"),
    ],
)
def test_an_address_that_cannot_be_used_is_named(listen, advertise, message):
    with pytest.raises(InputError, match=message):
        Identity.create(listen, advertise)


@pytest.mark.slow
@pytest.mark.parametrize("width", [3, 200_000])
def test_connections_that_are_cut_without_a_goodbye_lose_no_message(width, monkeypatch):
    monkeypatch.setattr(link, "STALL_SECONDS", (0.1, 0.1))
    monkeypatch.setattr(link, "SLOWEST_BYTES_A_SECOND", 1e8)
    nodes, format, cuts = Nodes(nx.path_graph(2)), FORMAT._replace(width=width), 5
    messages = [Messages(np.array([me]), torch.full((1, width), me + 1.0)) for me in (0, 1)]
    gate, target = socket.create_server(("127.0.0.1", 0)), Address.parse(nodes.identities[1].listen)
    nodes.identities[1].contact.address = f"127.0.0.1:{gate.getsockname()[1]}"
    kept = []

    def pump(source, sink, room):  # Past `room` bytes it passes on nothing, not even the end.
        with suppress(OSError):
            while data := source.recv(2**16):
                sink.sendall(data if (room := room - len(data)) > 0 else b"")

    def forget():
        with suppress(OSError):
            while near := stack.enter_context(gate.accept()[0]):
                kept.append(far := stack.enter_context(socket.create_connection(target)))
                room = max(1500, 2 * width) if len(kept) <= cuts else np.inf
                for ends in ((near, far, room), (far, near, np.inf)):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    with ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        stack.callback(gate.shutdown, socket.SHUT_RDWR)
        receiver = stack.enter_context(nodes.open(1, format=format))
        threading.Thread(target=forget, daemon=True).start()
        with nodes.open(0, format=format) as sender:
            pool.submit(sender.exchange, messages[0])
            (arrived,) = receiver.exchange(messages[1])
    assert len(kept) > cuts and torch.equal(arrived.values, messages[0].values)
