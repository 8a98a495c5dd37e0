"""Nodes that join and leave. Between rounds, a named topology is rebuilt on those present.

An agent keeps its number for the whole run. A newcomer gets the next free number, and an agent that
has left stays in the plan without an edge.
"""

from typing import TYPE_CHECKING

import numpy as np

from flwr_fjdgd.flower.server.members import Member
from flwr_fjdgd.names import in_order
from flwr_fjdgd.runs.graphs import edges_among
from flwr_fjdgd.settings.queries import is_named, stages

if TYPE_CHECKING:
    from flwr_fjdgd.flower.server.fleet import RemoteFleet

MOST_FAILURES = 3  # The rounds in a row that a node may fail or miss.
HOW_TO_WAIT = "To wait for it, raise min_available_nodes, or min-nodes in the built-in app."


class Membership:
    """Decides which nodes take part in a run, and rebuilds the graph when they change."""

    def __init__(self, fleet: "RemoteFleet") -> None:
        self.fleet, self.session, self.roster = fleet, fleet.session, fleet.roster
        self._others: dict[str, Member] = {}  # Greeted at the start, but not in the first plan.

    def founders(self, greeted: list[Member]) -> list[Member]:
        """Return the nodes that the run's initial graph is built for.

        In a deployment, a node that is expected but not among `greeted` gets a placeholder.
        """
        by_name = {member.name: member for member in greeted}
        names = self.roster.founders or self.fleet.expected_nodes(greeted)
        is_simulated = greeted[0].greeting.is_simulated
        if is_simulated or not by_name.keys() & set(names):
            return greeted
        self._others = {name: member for name, member in by_name.items() if name not in names}
        return [by_name.get(name) or Member.awaited(name, greeted[0]) for name in names]

    def begin(self) -> None:
        """Add the nodes beyond the initial graph, as a deployed run starts or resumes.

        Nodes that had joined before a resume get their agents back.
        """
        session, roster, round = self.session, self.roster, self.fleet.round
        if session.is_simulated:
            return
        session.can_join, session.redraws_graph = self._can_join, not self._why_graph_is_fixed()
        for member in session.members:
            member.reached = round * member.is_away  # A late node then reports lost rounds.
            if member.is_away:
                session.note(f"Node {member.name!r} is missing. It can take its place later.")
        like = session.members[0]
        for name, agents in roster.newcomers.items():
            member = self._others.pop(name) if name in self._others else Member.awaited(name, like)
            member.restore, member.is_new = round, True  # New only if it has no checkpoint.
            self._add(member, agents)
        session.newcomers |= {n: m for n, m in self._others.items() if self._can_join(m)}
        if session.redraws_graph:
            roster.founders = roster.founders or [member.name for member in session.members]
        if roster.newcomers or (
            session.redraws_graph and len(session.present) < len(session.members)
        ):
            self._redraw()
            self.fleet.prepare_newcomers([m for m in session.members if m.name in roster.newcomers])
        self.roster.save(self.fleet.folder)

    def update(self) -> None:
        """Before a round, admit the nodes that have arrived, and drop those that have left."""
        session, round = self.session, self.fleet.round
        if session.is_simulated:
            return
        session.look_for_nodes()
        arrivals = [session.newcomers[name] for name in in_order(session.newcomers)]
        arrivals += [member for member in session.members if member.is_back]
        departures, session.newcomers = self._departures(), {}
        for member in departures:
            member.is_away, member.delivery = True, None
            for agent in member.agents.tolist():
                session.last_messages.pop(agent, None)
                session.have_trained.discard(agent)
            session.note(f"Node {member.name!r} has left, and the graph has closed around it.")
        for member in arrivals:
            if not member.is_back:
                self._add(member, self.fleet.agents_of_newcomer(member, session.plan.names))
            if not member.reached:
                member.is_new = bool(round)
                session.note(f"Node {member.name!r} joins in round {round + 1}.")
            member.is_away, member.is_back, member.silences = False, False, 0
        if arrivals or departures:
            self._redraw()
            self.roster.save(self.fleet.folder)
            self.fleet.prepare_newcomers(arrivals)

    def warn_of_late_nodes(self) -> None:
        """Warn of each node that connected too late to train."""
        for name in self.session.newcomers:
            self.session.note(f"Node {name!r} has connected too late to train. {HOW_TO_WAIT}")

    def leave_out_untrained(self) -> None:
        """At the end, drop the newcomers that never trained: they have only the initial model."""
        for member in self.session.present:
            if member.is_new and member.restore is None:
                member.is_away = True
                self.session.note(
                    f"Node {member.name!r} was never drawn to train, and has no model."
                )

    def _departures(self) -> list[Member]:
        """Return the members that have gone offline or stayed silent for several rounds.

        If no member would remain, none counts as gone: the run waits for them, or ends.
        """
        session, present = self.session, self.session.present
        if not (session.redraws_graph and session.dispatcher.can_trust_absences):
            return []
        online = session.dispatcher.online
        gone = [m for m in present if m.node not in online or m.silences >= MOST_FAILURES]
        return gone if len(gone) < len(present) else []

    def _add(self, member: Member, agents: list[str]) -> None:
        session, plan = self.session, self.session.plan
        member.agents = len(plan.names) + np.arange(len(agents))
        session.members = [*session.members, member]
        session.plan = plan.with_graph([*plan.names, *agents], plan.graph.stages)
        self.roster.newcomers[member.name] = agents

    def _redraw(self) -> None:
        session, plan = self.session, self.session.plan
        if session.redraws_graph:
            present = np.sort(np.concatenate([member.agents for member in session.present]))
            plan = plan.with_graph(plan.names, edges_among(plan, present, plan.groups))
        session.assign(plan, session.members, [member.agents for member in session.members])

    def _can_join(self, member: Member) -> bool:
        plan = self.session.plan
        reason = self._why_graph_is_fixed() or self.fleet.refusal(member)
        if not reason and isinstance(given := plan.settings.stubbornness, tuple) and len(given) > 1:
            reason = "stubbornness has no value for it"
        if reason:
            self.session.note(f"Node {member.name!r} has no place and does not train: {reason}.")
        return not reason

    def _why_graph_is_fixed(self) -> str:
        """Return why the run's graph cannot change, or "" if it can."""
        plan = self.session.plan
        if not all(map(is_named, stages(plan.settings))):
            return "the graph was given, and stays as it is. Add the node to it, or give a name"
        if plan.rule.needs_symmetric_weights or plan.rule.needs_consensus:
            algorithm = plan.settings.flat()["algorithm"]
            return f"{algorithm} needs the same agents throughout. {HOW_TO_WAIT[:-1]}"
        return self.fleet.why_graph_is_fixed
