"""The file through which `fjdgd run` follows the ServerApp, since `flwr run` always exits 0."""

import json
from pathlib import Path
from typing import Any

STATUS_VARIABLE = "FJDGD_STATUS_FILE"


class Status:
    """A file of JSON events from the ServerApp to the command, with a stop flag the other way."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stop = path.with_suffix(".stop")
        self._read_bytes = 0

    def tell(self, **event: Any) -> None:
        with self.path.open("a") as file:
            file.write(json.dumps(event) + "\n")

    def progress(self, done: int, total: int) -> bool:
        """Report progress, and return whether to go on."""
        self.tell(done=done, total=total)
        return not self._stop.exists()

    def ask_to_stop(self) -> None:
        self._stop.touch()

    def news(self) -> list[dict[str, Any]]:
        """Return the events that have been written whole since the last call."""
        with self.path.open("a+b") as file:
            file.seek(self._read_bytes)
            lines = [line for line in file if line.endswith(b"\n")]
        self._read_bytes += sum(map(len, lines))
        return [json.loads(line) for line in lines]
