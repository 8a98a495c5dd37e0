"""A deployed node's record of the privacy that runs have spent on its table."""

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from filelock import FileLock
from pydantic import BaseModel, ValidationError

from flwr_fjdgd.core.graphs.graph import Indices, Mask
from flwr_fjdgd.errors import InputError, Refusal, WriteError
from flwr_fjdgd.flower.node.limits import PrivacyLimits
from flwr_fjdgd.results.folder import FORMAT, check_format
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.writing import make_folder, write_atomically

# The settings that decide a run's noise. A run that changes any of them is charged as a new run.
NOISE_SETTINGS = (
    *("epsilon", "delta", "num-rounds", "batch-size", "local-epochs"),
    *("test-fraction", "split-column"),
)


class RunCharge(BaseModel):
    epsilon: float
    delta: float
    rounds: dict[int, int] = {}  # By agent: the number of rounds in which it has drawn noise.


class LedgerFile(BaseModel):
    format: int = FORMAT
    runs: dict[str, RunCharge] = {}


class Ledger:
    """Tracks the privacy budget that runs spend on a node, in a file, and enforces its limits.

    A run is charged its whole ε before its first step, and the runs' ε add up. Each round is
    counted before it runs, so rounds that are repeated after a crash count too. When the planned
    number is used up, the shared model takes no more steps.
    """

    def __init__(self, path: Path, limits: PrivacyLimits, run: str, settings: Settings) -> None:
        self.path, self.limits, self.settings = path, limits, settings
        terms = json.dumps([settings.flat()[key] for key in NOISE_SETTINGS])
        self._key = f"{run}-{hashlib.sha256(terms.encode()).hexdigest()[:12]}"

    def check(self) -> None:
        """Refuse a run that has no privacy or would overspend."""
        settings, limits = self.settings, self.limits
        if not settings.epsilon and limits.given:
            raise Refusal(f"Its {limits.given} allows only private runs. Set epsilon.")
        if limits.given and settings.is_table and settings.dataset != "private":
            raise Refusal(
                f"It has {limits.given}, so it reads no table by its path. Name the table as "
                "`data` in its config, and set dataset=private."
            )
        if settings.epsilon and settings.delta > limits.delta:
            raise Refusal(f"It allows a delta of at most {limits.delta:g}. Lower delta.")
        if settings.epsilon:
            with self._opened() as book:
                self._entry(book)

    def take(self, members: Indices, active: Mask) -> Mask:
        """Charge one round to each active agent with budget left, and return which may train.

        `members` are agent numbers. `active` and the result are masks over them.
        """
        with self._opened() as book:
            rounds = self._entry(book).rounds
            allowed = active & [
                rounds.get(m, 0) < self.settings.num_rounds for m in members.tolist()
            ]
            rounds |= {member: rounds.get(member, 0) + 1 for member in members[allowed].tolist()}
            write_atomically(self.path, book.model_dump_json(indent=1))
        if (active & ~allowed).any():
            warnings.warn(
                "A node has played some rounds twice, which has used up the run's epsilon there. "
                "Its shared model only mixes from now on.",
                stacklevel=1,
            )
        return allowed

    def rounds(self, members: Indices) -> Indices:
        """Return how many rounds of this run each agent has charged to its privacy budget."""
        with self._opened() as book:
            return np.array([self._entry(book).rounds.get(m, 0) for m in members.tolist()])

    def _entry(self, book: LedgerFile) -> RunCharge:
        settings, spent = self.settings, sum(entry.epsilon for entry in book.runs.values())
        if self._key not in book.runs and spent + settings.epsilon > self.limits.epsilon + 1e-9:
            raise Refusal(
                f"Earlier runs have spent {spent:g} of its max-epsilon={self.limits.epsilon:g}, so "
                f"it refuses epsilon={settings.epsilon:g}. Set at most "
                f"{max(0, self.limits.epsilon - spent):g}."
            )
        return book.runs.setdefault(
            self._key, RunCharge(epsilon=settings.epsilon, delta=settings.delta)
        )

    @contextmanager
    def _opened(self) -> Iterator[LedgerFile]:
        """Lock the ledger file against other runs, and yield its content.

        If the file cannot be read or written, raise an `InputError`, so the node does not train.
        """
        try:
            make_folder(self.path.parent)
            with FileLock(self.path.with_suffix(".lock"), mode=0o600):
                book = (
                    LedgerFile.model_validate_json(self.path.read_bytes())
                    if self.path.exists()
                    else LedgerFile()
                )
                check_format(book.format, self.path)
                yield book
        except (OSError, ValidationError, WriteError) as error:
            raise InputError(
                f"Cannot keep the privacy ledger {self.path} ({error}). Restore it, or make "
                "state-dir writable."
            ) from None
