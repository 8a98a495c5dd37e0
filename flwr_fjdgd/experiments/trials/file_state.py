"""Noticing an app that keeps a node's state in files, where no method can keep two of it."""

import os
import warnings
from collections import Counter

from flwr.app import Context, Message, MessageType

from flwr_fjdgd.apps.calls import App
from flwr_fjdgd.experiments.trials.file_events import Access, watch_files


class FileStateWatch:
    """Wraps a ClientApp, and warns of a file that its training keeps writing and reading back.

    A cache, which is written once, is no such file.
    """

    def __init__(self, app: App) -> None:
        self.app = app
        self._writes: Counter[str] = Counter()  # By path: in how many train calls.
        self._read: set[str] = set()  # Those that a call has read as an earlier one left them.
        self._written_now: set[str] | None = None
        self._has_warned = False
        watch_files(self._note)

    def __call__(self, message: Message, context: Context) -> Message:
        self._written_now = written = set[str]()
        try:
            return self.app(message, context)
        finally:
            self._written_now = None
            if message.metadata.message_type.startswith(MessageType.TRAIN):
                self._writes.update(written)
            if (kept := [p for p in self._read if self._writes[p] > 1]) and not self._has_warned:
                self._has_warned, name = True, os.path.basename(min(kept))
                warnings.warn(
                    f"The app keeps a node's state in files, such as {name!r}. A node's "
                    "two models then share that state, and it is no part of the model "
                    "that is saved or scored elsewhere, so the scores may be wrong. Keep it in "
                    "context.state.",
                    stacklevel=1,
                )

    def _note(self, path: str, access: Access) -> None:
        if self._written_now is None:
            return
        if access != "read":
            self._written_now.add(path)
        elif path in self._writes and path not in self._written_now:
            self._read.add(path)
