"""Pausing nodes that are on links, all after the same round, so that the graph can change.

The server sends a secret to the nodes that it can reach. The first to receive it schedules the
pause enough exchanges ahead for the news to cross the graph. Every frame then carries the pause in
its metadata, so each node learns of it in time, however fast or slow the rounds are.
"""

from contextlib import suppress
from typing import Annotated

from pydantic import BaseModel, Field, ValidationError

from flwr_fjdgd.links.stopping import digest_of

HEADER = "pause"  # The key of gRPC's metadata.


class Pause(BaseModel):
    secret: str
    after: Annotated[int, Field(ge=0)] = 0  # The last exchange to do. 0: not yet scheduled.
    gone: set[int] = set()  # Agents that have left, and need not be waited for.


class PauseTerms(BaseModel):
    """What a node is given in advance to verify and schedule a request to pause training.

    `digest` is the hash of the server's secret, and `hops` the most links the request must cross.
    """

    digest: str
    hops: int

    def merged(self, known: Pause | None, text: str | bytes, exchange: int) -> Pause | None:
        """Return the pause in force after a node at `exchange` receives the JSON pause `text`.

        The earlier of the two pauses wins. An invalid or unauthenticated `text` leaves `known` as
        it is.
        """
        with suppress(ValidationError):
            heard = Pause.model_validate_json(text)
            if digest_of(heard.secret) == self.digest:
                after, before = heard.after or exchange + self.hops, known or heard
                after = min(after, before.after or after)
                return Pause(secret=heard.secret, after=after, gone=heard.gone | before.gone)
        return known
