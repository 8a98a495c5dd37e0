"""What the server must remember for an app's run to go on later."""

import json
import secrets
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from flwr.app import ArrayRecord, ConfigRecord, RecordDict
from pydantic import TypeAdapter
from safetensors import SafetensorError

from flwr_fjdgd.apps.records import Metrics, Spec
from flwr_fjdgd.apps.serialization import from_bytes, to_bytes
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.server.last_messages import LastMessages
from flwr_fjdgd.flower.server.roster import Roster
from flwr_fjdgd.results.folder import FORMAT, check_format
from flwr_fjdgd.writing import write_atomically

FILE = "server.safetensors"
History = dict[str, dict[int, dict[int, Metrics]]]  # The app's metrics by split, round and agent.


@dataclass
class SavedState:
    """The server's state of an app's run, which is saved so that the run can resume."""

    key: str = field(default_factory=lambda: secrets.token_hex(8))
    round: int = 0
    identity: dict[str, Any] = field(default_factory=dict)  # The settings and the graph.
    spec: Spec | None = None
    have_trained: set[int] = field(default_factory=set)
    last_messages: LastMessages = field(default_factory=LastMessages)  # Each agent's last message.
    unshared: ArrayRecord = field(default_factory=ArrayRecord)  # Values that no message holds.
    history: History = field(default_factory=dict)
    roster: Roster = field(default_factory=Roster)  # Saved in a file of its own.

    def save(self, folder: Path, with_messages: bool = True) -> None:
        senders, messages = (self.last_messages if with_messages else LastMessages()).packed()
        facts = {
            name: getattr(self, name) for name in ("key", "round", "identity", "spec", "history")
        }
        facts |= {"format": FORMAT, "have-trained": sorted(self.have_trained), "senders": senders}
        records: dict[str, Any] = {
            "facts": ConfigRecord({"json": json.dumps(facts)}),
            "mail": messages,
        }
        write_atomically(folder / FILE, to_bytes(RecordDict(records | {"unshared": self.unshared})))

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        if not (path := folder / FILE).exists():
            return None
        try:
            records = from_bytes(path.read_bytes())
            facts = json.loads(str(records.config_records["facts"]["json"]))
        except (SafetensorError, OSError, ValueError, KeyError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it, or start anew.") from None
        check_format(facts["format"], path)
        rows = (row for array in records.array_records["mail"].values() for row in array.numpy())
        return cls(
            facts["key"],
            facts["round"],
            facts["identity"],
            TypeAdapter(Spec | None).validate_python(facts["spec"]),
            set(facts["have-trained"]),
            LastMessages(zip(facts["senders"], rows, strict=True)),
            records.array_records["unshared"],
            TypeAdapter(History).validate_python(facts.get("history", {})),  # Since format 3.
            Roster.load(folder),
        )
