"""A node's checkpoints: atomic, versioned safetensors files, of which the last two are kept."""

import json
import warnings
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.notes import log
from flwr_fjdgd.results.folder import FORMAT, check_format
from flwr_fjdgd.results.migrations import migrate_checkpoint, with_later_settings
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.queries import keys_with
from flwr_fjdgd.writing import bytes_of, write_tensors

FORMAT_1_PRIVACY_CURE = " That run withheld no rare values: set min-count=1 in each node's config."
DIGEST_LABELS = {"data": "the data", "graph": "the graph", "block": "the agents on this node"}
DIGEST_LABELS["rows"] = "the number of rows"


class Checkpoints:
    """Saves and restores one node's state, and refuses the checkpoints of a different run."""

    def __init__(
        self,
        folder: Path,
        agents: Indices,
        settings: Settings,
        graph_digest: str,
        data_digest: Callable[[], str],
        extras: Callable[[], dict[str, Tensor]] = dict,
        public_digest: Callable[[], str] = str,
    ) -> None:
        """Manage the checkpoints in `folder` of the node that hosts `agents`.

        The settings and the hashes of the graph and the data identify the run. `extras` returns
        tensors to save besides the node's state. Under differential privacy a refusal must not
        depend on the cells, so it goes by the `public_digest`, if that gives one.
        """
        self.folder, self.settings, self.extras = folder, settings, extras
        self.prefix = f"agent-{agents[0]}-round-"
        self.last_saved = 0
        self._digests = {"graph": graph_digest, "block": zlib.crc32(agents.tobytes())}
        self._data_digest, self._public_digest = data_digest, public_digest

    def save_if_due(self, node: Node) -> None:
        every = self.settings.checkpoint_every
        if every and node.round // every > self.last_saved // every:
            try:
                self.save(node)
            except RunError as error:  # Training is worth more than this one checkpoint.
                warnings.warn(f"No checkpoint of round {node.round}. {error}", stacklevel=1)

    def save(self, node: Node) -> None:
        self.last_saved = node.round
        tensors = {key: value.cpu() for key, value in (node.state_dict() | self.extras()).items()}
        metadata = {
            "format": str(FORMAT),
            "checksum": _checksum(tensors),
            "identity": json.dumps(self._identity(node.round)),
        }
        write_tensors(self._path(node.round), {k: v.numpy() for k, v in tensors.items()}, metadata)
        rounds = self._rounds_on_disk()
        earlier = [round for round in rounds if round < node.round]
        for round in set(rounds) - {node.round, *earlier[-1:]}:
            self._path(round).unlink()

    def keep_only_the_last(self) -> None:
        """Delete all checkpoints but the newest. Only an interrupted run needs an older one."""
        for round in self._rounds_on_disk()[:-1]:
            self._path(round).unlink()

    def rounds(self) -> list[int]:
        """Return the rounds that can be restored. Refuse checkpoints of a different run."""
        return [round for round in self._rounds_on_disk() if self._read(round) is not None]

    def load(self, latest: int | None = None) -> dict[str, Tensor] | None:
        """Return the last good checkpoint, up to round `latest`, if there is one."""
        for round in reversed(self._rounds_on_disk()):
            if (latest is None or round <= latest) and (tensors := self._read(round)):
                self.last_saved = round
                return {key: value.clone() for key, value in tensors.items()}  # Frees the file.
        return None

    def _identity(self, round: int) -> dict[str, Any]:
        data = {"data": self._data_digest()}
        data |= {"rows": rows} if (rows := self._public_digest()) else {}
        return identity_of(self.settings, round) | self._digests | data

    def _path(self, round: int) -> Path:
        return self.folder / f"{self.prefix}{round}.safetensors"

    def _rounds_on_disk(self) -> list[int]:
        stems = (
            p.stem.removeprefix(self.prefix)
            for p in self.folder.glob(f"{self.prefix}*.safetensors")
        )
        return sorted(int(stem) for stem in stems if stem.isdecimal())

    def _read(self, round: int) -> dict[str, Tensor] | None:
        path = self._path(round)
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata()
            tensors = safetensors.torch.load_file(path)
            check_format(version := int(metadata["format"]), path)
            stored = json.loads(metadata["identity"])
            if metadata["checksum"] != _checksum(tensors):
                raise ValueError("wrong checksum")
        except InputError:
            raise
        except (SafetensorError, OSError, ValueError, KeyError, TypeError):
            warnings.warn(f"{path} is damaged and is passed over.", stacklevel=1)
            return None
        is_private = self.settings.dataset == "private"
        cure = FORMAT_1_PRIVACY_CURE if version == 1 and is_private else ""
        now = self._identity(round)
        if "rows" in now and now.pop("data") != stored.get("data"):
            log.warning("The table, or how it is read, has changed since %s was written.", path)
        check_same_run(stored, now, cure)
        if round > (wanted := self.settings.num_rounds):
            raise InputError(f"The run has done {round} rounds. Raise num-rounds from {wanted}.")
        return migrate_checkpoint(version, tensors, stored)


def identity_of(settings: Settings, round: int) -> dict[str, Any]:
    """Return the settings that the state after `round` depends on, which a resume must match."""
    free = keys_with(Trait.MAY_CHANGE)
    identity = {key: value for key, value in settings.flat().items() if key not in free}
    if settings.epsilon:  # The noise is calibrated to the number of rounds.
        identity["num-rounds"] = settings.num_rounds
    cuts_off = settings.known_attackers or settings.stubbornness_after != "same"
    if not cuts_off or round < settings.known_from_round:  # So a resumed run can name attackers.
        identity |= dict.fromkeys(keys_with(Trait.CUTS_OFF), "unset")
    return identity


def check_same_run(stored: Mapping[str, Any], now: Mapping[str, Any], cure: str = "") -> None:
    differences = [
        DIGEST_LABELS.get(key, f"{key} (was {value}, now {now[key]})")
        for key, value in with_later_settings(stored).items()
        if key in now and now[key] != value
    ]
    if differences:
        if now.get("epsilon") and stored.get("num-rounds") != now["num-rounds"]:
            cure += " A private run cannot be extended, since its rounds use up its budget."
        raise InputError(
            f"Cannot resume, since this differs from the saved run: {'; '.join(differences)}. "
            f"Restore that, or start in a new folder.{cure}"
        )


def _checksum(tensors: Mapping[str, Tensor]) -> str:
    checksum = 0
    for key in sorted(tensors):
        checksum = zlib.crc32(bytes_of(tensors[key].numpy()), checksum)
    return str(checksum)
