"""The relay: the server takes each agent's message, and encloses it in its neighbors' commands."""

from flwr.app import ArrayRecord, RecordDict

from flwr_fjdgd.clients.parts.derived import exchanges_of
from flwr_fjdgd.core.messages.copies import tags_of
from flwr_fjdgd.flower.commands import MESSAGES, Envelope, Relayed, Step
from flwr_fjdgd.flower.node.relay_packing import updates_record
from flwr_fjdgd.flower.server.last_messages import LastMessages
from flwr_fjdgd.flower.server.members import Answer, DueMessages, Member
from flwr_fjdgd.flower.server.session import Router, Session


class RelayRouter(Router):
    """Keeps the agents' last messages, and delivers them along the graph's edges."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._senders: set[int] = set()  # The agents that took part in the latest exchange.
        self._server_model = LastMessages()

    def on_new_graph(self) -> None:
        for member in self.session.members:
            if (due := member.delivery) and not self.session.plan.rule.needs_server:
                member.delivery = self._delivery(member, *due.description.finishes)

    def enclose(self, member: Member, envelope: Envelope, content: RecordDict) -> None:
        session, delivery = self.session, member.delivery
        if session.codec:
            envelope.copy_tags = tags_of(
                session.last_messages.sent_by(member.agents.tolist()).copies()
            )
        if envelope.joins_after is not None and not delivery:
            delivery = DueMessages(Relayed(finishes=(0, 0)), self._first_messages(member))
        if delivery:
            description, messages = delivery
            if session.codec:
                senders, record = (
                    list(messages),
                    updates_record(messages.copies(), member.copy_tags),
                )
            else:
                senders, record = messages.packed()
            content[MESSAGES] = record
            envelope.relayed = description.model_copy(update={"senders": senders})
            session.carried_bytes += sum(len(array.data) for array in record.values())

    def pass_on(self, round: int, answers: list[Answer]) -> None:
        """Store a round's messages for delivery, running any further gossip steps at once.

        The messages of the last step are delivered with each node's next commands.
        """
        session, asked = self.session, list(self.session.asked)
        self._store(round, 1, asked, answers)
        for exchange in range(2, exchanges_of(session.plan.settings) + 1):
            step = Step(round=round, exchange=exchange)
            answers = session.ask(step, members=[answer.member for answer in answers])
            self._store(round, exchange, asked, answers)

    def broadcast(self, round: int, model: LastMessages) -> None:
        self._server_model, delivery = model, DueMessages(Relayed(finishes=(round, 1)), model)
        for member in self.session.present:
            member.delivery = None if member.is_new else delivery

    def _store(self, round: int, exchange: int, asked: list[Member], answers: list[Answer]) -> None:
        """Store the answers' messages, and prepare a delivery for each member that was asked.

        A node that was not asked keeps its last message. A silent one loses it.
        """
        session, last_messages = self.session, self.session.last_messages
        before = last_messages.copies() if session.codec else {}
        self._senders = {agent for member in asked for agent in member.agents.tolist()}
        session.have_trained |= self._senders
        for agent in self._senders:
            last_messages.pop(agent, None)
        for answer in answers:
            if messages := answer.content.array_records.get(MESSAGES, ArrayRecord()).get("0"):
                session.carried_bytes += len(messages.data)
                if session.codec:
                    last_messages.put_updates(answer.member.agents, messages, session.codec, before)
                else:
                    last_messages.put(answer.member.agents, messages, session.width)
        for member in asked:
            member.delivery = self._delivery(member, round, exchange)

    def _delivery(self, member: Member, round: int, exchange: int) -> DueMessages:
        session, remote_neighbors = self.session, member.remote_neighbors.tolist()
        stale = (
            sorted(set(remote_neighbors) - self._senders)
            if session.plan.settings.correction
            else []
        )
        absent = [agent for agent in remote_neighbors if agent not in session.have_trained]
        description = Relayed(finishes=(round, exchange), absent=absent, stale=stale)
        return DueMessages(description, session.last_messages.sent_by(remote_neighbors))

    def _first_messages(self, member: Member) -> LastMessages:
        """Return what a newcomer starts from: its neighbors' last messages."""
        plan, last_messages = self.session.plan, self.session.last_messages
        if plan.rule.needs_server:
            return self._server_model
        others = sorted(last_messages.keys() - set(plan.attackers))
        return last_messages.sent_by(member.remote_neighbors.tolist()) or last_messages.sent_by(
            others[:1]
        )
