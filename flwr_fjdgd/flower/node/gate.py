"""The gate through which a node with a table of its own answers under differential privacy.

The guarantee needs all that the node says to depend on its cells only through the noised steps. So
nothing passes unless it is listed here: the records that hold noised models, and the texts of code
that never sees a cell. Everything else goes to the node's log.
"""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from flwr.app import RecordDict
from torch import Tensor

from flwr_fjdgd.apps.records import to_record
from flwr_fjdgd.clients.task_node import TABLES as COLUMNS
from flwr_fjdgd.clients.task_node import TaskNode, table_of
from flwr_fjdgd.errors import Diverged, InputError, Refusal, RunError
from flwr_fjdgd.flower.commands import (
    MESSAGES,
    MODELS,
    TABLES,
    Collect,
    Description,
    Envelope,
    Greeting,
    Probes,
    Reply,
    Score,
    Sketches,
    Trained,
)
from flwr_fjdgd.flower.node.redaction import SEE_THE_LOG
from flwr_fjdgd.notes import diverted_warnings, log

# The modules and packages whose texts and failures depend on no cell.
CELL_FREE = (
    *("flower/node/host.py", "flower/node/ledger.py", "flower/node/storage.py", "hub/", "links/"),
    *("results/checkpoints.py", "runs/devices.py", "runs/driver.py", "runs/plan.py", "writing.py"),
    *("clients/parts/", "settings/", "tables/bounds.py", "tasks/modeling/architectures.py"),
    *("core/learning/layout.py", "names.py"),
)
# The fields of results that may leave. They follow from the settings, the header, the row counts
# and the noised steps.
PUBLIC_FIELDS: dict[type, set[str]] = {
    Greeting: {"name", "partitions", "is_numbered", "agents", "contact", "stubbornness"},
    Probes: {"probes"},
    Description: {"smoothness", "facts", "examples", "checkpoints"},
    Trained: {"is_paused", "lost_hub", "sent_bytes", "reused_messages"},
    Sketches: {"by_agent"},
}


class Gate:
    """Decides what leaves a node in answer to one envelope."""

    def __init__(self, envelope: Envelope) -> None:
        self.envelope = envelope
        self._records, self._notes = RecordDict(), list[str]()

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Let only the warnings and errors of cell-free code out of the context."""

        def withhold(text: str, category: type[Warning], file: str) -> bool:
            if is_withheld := not _is_cell_free(file):
                log.warning("%s", text)
            return is_withheld

        try:
            with diverted_warnings(withhold):
                yield
        except Exception as error:
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            is_ours = isinstance(error, InputError | RunError)
            if isinstance(error, Refusal | Diverged) or (
                is_ours and _is_cell_free(frame.f_code.co_filename)
            ):
                raise
            log.error("%s", traceback.format_exc())
            kind = next((k for k in (InputError, RunError) if isinstance(error, k)), RuntimeError)
            raise kind(f"It has met an error: {SEE_THE_LOG}") from None

    def release(self, node: TaskNode, shares_models: bool) -> None:
        """Take from the node what the server gets in place of its scores and its models."""
        tables: dict[str, Tensor] = {
            k: node.history.new_empty(0, len(v)) for k, v in COLUMNS.items()
        }
        if self.envelope.find(Collect):
            tables["privacy"] = node.privacy_spent()
            if client := node.honest:
                tables["agents"] = table_of(client.agents, client.stubbornness[:, 0], 0)
                tables["edges"] = table_of(*np.transpose(client.pipeline.mixer.table()))
            if shares_models and node.rule.channels:
                self._records[MODELS] = to_record(node.models(only_shared=True))
                self._notes.append("Under epsilon the collected models are the shared ones.")
            self._notes.append("Under epsilon each node keeps its scores in its own folder.")
        if self.envelope.find(Collect) or self.envelope.find(Score):
            self._records[TABLES] = to_record(tables)

    def let_out(self, reply: Reply, content: RecordDict) -> RecordDict:
        """Strip the reply of all that is not public, and return the records that go with it."""
        reply.results = [
            type(each)(**{name: getattr(each, name) for name in PUBLIC_FIELDS[type(each)]})
            for each in reply.results
            if type(each) in PUBLIC_FIELDS
        ]
        reply.notes, reply.trace = [*reply.notes, *self._notes], ""
        return RecordDict({**self._records, **{k: v for k, v in content.items() if k == MESSAGES}})


def _is_cell_free(file: str) -> bool:
    return file.replace(os.sep, "/").rpartition("/flwr_fjdgd/")[2].startswith(CELL_FREE)
