"""Pausing nodes that are on direct links, all after the same round, so that the graph can change.

The server tells a secret to the nodes that it can reach. The first to hear it names an exchange
that lies as many ahead as the graph is wide. That rides on every frame, so each node learns of it
by then, however fast or slow the rounds are.
"""

from contextlib import suppress
from typing import Annotated

from pydantic import BaseModel, Field, ValidationError

from flwr_fjdgd.links.stopping import digest_of

HEADER = "pause"  # The key of gRPC's metadata.


class Pause(BaseModel):
    secret: str
    after: Annotated[int, Field(ge=0)] = 0  # The last exchange. The server leaves it open.
    gone: set[int] = set()  # Agents that have left, and need not be waited for.


class PauseOrder(BaseModel):
    """How a node knows the order when it comes, and the most hops that it must travel."""

    digest: str
    hops: int

    def merged(self, known: Pause | None, text: str | bytes, exchange: int) -> Pause | None:
        """Return the pause in force once a node that is at this exchange has heard `text`."""
        with suppress(ValidationError):
            heard = Pause.model_validate_json(text)
            if digest_of(heard.secret) == self.digest:
                after, before = heard.after or exchange + self.hops, known or heard
                after = min(after, before.after or after)
                return Pause(secret=heard.secret, after=after, gone=heard.gone | before.gone)
        return known
