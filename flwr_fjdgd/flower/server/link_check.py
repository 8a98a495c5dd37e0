"""The server's side of the check before training: how each pair of neighbors is joined."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from flwr_fjdgd.links.probing import Probe, Way
from flwr_fjdgd.notes import log
from flwr_fjdgd.report.wording import size_of

MOST_LOGGED = 100
WAYS: dict[Way, str] = {"direct": "directly", "hub": "through the hub"}


class Pair(NamedTuple):
    """Two neighboring nodes, and the way on which each reaches the other."""

    nodes: tuple[str, str]
    way: Way | None  # None if they cannot be joined.
    round_trip: float = 0.0
    rate: float = 0.0
    faults: tuple[str, ...] = ()  # Of the ways that were tried before.
    is_hubs_fault: bool = False

    @classmethod
    def of(
        cls, one: str, other: str, ways: Sequence[Way], probes: Mapping[str, Sequence[Probe]]
    ) -> "Pair":
        """Take the first of the `ways` that works in both directions. `probes` are by node."""
        faults, is_hubs_fault = list[str](), False
        if silent := [name for name in (one, other) if name not in probes]:
            fault = f"Node {silent[0]!r} did not answer the check. See its log."
            return cls((one, other), None, faults=(fault,))
        for way in ways:
            both = {
                name: probe
                for name, neighbor in ((one, other), (other, one))
                for probe in probes[name]
                if (probe.neighbor, probe.way) == (neighbor, way)
            }
            if failed := [name for name in both if both[name].fault]:
                name = max(failed, key=lambda name: both[name].is_hubs_fault)
                faults.append(f"From {name!r}, {both[name].fault}")
                is_hubs_fault |= both[name].is_hubs_fault
            elif len(both) == 2:
                round_trip = max(probe.round_trip for probe in both.values())
                rate = min(probe.rate for probe in both.values())
                return cls((one, other), way, round_trip, rate, tuple(faults))
        return cls((one, other), None, faults=tuple(faults), is_hubs_fault=is_hubs_fault)

    def __str__(self) -> str:
        nodes = "Nodes {!r} and {!r}".format(*self.nodes)
        if not self.way:
            return f"{nodes} cannot be joined. {' '.join(self.faults)}"
        speed = f"a round trip of {1000 * self.round_trip:.1f} ms and {size_of(self.rate)}/s"
        return f"{nodes} are joined {WAYS[self.way]}, with {speed}."

    def stored(self) -> dict[str, Any]:
        return {
            "nodes": list(self.nodes),
            "way": self.way,
            "round-trip-seconds": self.round_trip,
            "bytes-per-second": self.rate,
            "faults": list(self.faults),
        }


def log_pairs(pairs: Sequence[Pair]) -> None:
    """Log the pairs that are joined, the slowest first."""
    joined = sorted((pair for pair in pairs if pair.way), key=lambda pair: pair.rate)
    for pair in joined[:MOST_LOGGED]:
        log.info("%s", pair)
    if rest := len(joined[MOST_LOGGED:]):
        log.info("%d more pairs are faster. summary.json will list them under links.", rest)
