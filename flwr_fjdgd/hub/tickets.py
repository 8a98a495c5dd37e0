"""Tickets, by which a hub knows which two connections to join, and the key that signs them."""

import hashlib
import hmac
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple, Self

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.writing import for_owner

KEY_VARIABLE, CERTIFICATE_VARIABLE = "FJDGD_HUB_KEY_FILE", "FJDGD_HUB_CERT_FILE"
SHORTEST_KEY = 16  # In bytes.

Side = Literal["call", "answer"]


class Seat(NamedTuple):
    """One end of a pair. The hub joins a pair's calling end to its answering one."""

    pair: str
    side: Side

    @property
    def opposite(self) -> "Seat":
        return Seat(self.pair, "answer" if self.side == "call" else "call")


class Key:
    """The secret that a hub shares with the server, which derives the nodes' tickets from it."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    @classmethod
    def read(cls, path: Path, makes_it: bool = False) -> Self:
        try:
            if makes_it:
                path.parent.mkdir(parents=True, exist_ok=True)
                with suppress(FileExistsError), open(path, "x", opener=for_owner) as file:
                    print(secrets.token_hex(32), file=file)
            secret = path.read_bytes().strip()
        except OSError as error:
            raise InputError(
                f"Cannot use the hub's key {path}: {error.strerror}. Check that path and its "
                "permissions. `fjdgd hub --key-file` makes the key."
            ) from None
        if len(secret) < SHORTEST_KEY:
            raise InputError(
                f"{path} is too short for a hub's key. Remove it, and `fjdgd hub` makes a new one."
            )
        return cls(secret)

    def ticket(self, caller: str, callee: str, side: Side) -> str:
        """Return the ticket for one side of the calls from one end to another."""
        return self._signed(Seat(hashlib.sha256(f"{caller}>{callee}".encode()).hexdigest(), side))

    def seat_of(self, ticket: str) -> Seat | None:
        """Return the seat that a ticket admits to, or None if this key did not sign it."""
        pair, _, rest = ticket.partition(".")
        seat = Seat(pair, "call" if rest.startswith("call.") else "answer")
        return (
            seat if ticket.isascii() and hmac.compare_digest(ticket, self._signed(seat)) else None
        )

    def _signed(self, seat: Seat) -> str:
        text = ".".join(seat)
        return f"{text}.{hmac.new(self._secret, text.encode(), 'sha256').hexdigest()}"
