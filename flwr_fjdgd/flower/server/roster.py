"""The saved list of the nodes that have taken part in a run."""

from pathlib import Path
from typing import Self

from pydantic import BaseModel, ValidationError

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.results.folder import FORMAT, read_versioned
from flwr_fjdgd.writing import write_atomically

FILE = "roster.json"


class Roster(BaseModel):
    """The nodes of a run by name, so that each agent keeps its number when the run resumes."""

    format: int = FORMAT
    founders: list[str] = []
    newcomers: dict[str, list[str]] = {}  # Each later node's agents, in order of joining.

    @classmethod
    def load(cls, folder: Path | None) -> Self:
        if not folder or not (folder / FILE).exists():
            return cls()
        try:
            return cls.model_validate(read_versioned(folder / FILE))
        except ValidationError:
            raise InputError(f"{folder / FILE} is damaged. Restore it, or start anew.") from None

    def save(self, folder: Path | None) -> None:
        if folder and self.founders:
            write_atomically(folder / FILE, self.model_dump_json())
