"""The combinations of a comparison, and which of them are really the same run."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from flwr_fjdgd.config import ATTACKS, Scalar, Settings, field_name, key_name
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.files.settings import anchored, read_assignments
from flwr_fjdgd.names import split_list

MAX_RESULTS = 100_000


@dataclass(frozen=True)
class Grid:
    base: Mapping[str, Any]
    varied: Mapping[str, Sequence[Any]]
    seeds: int

    @classmethod
    def parse(cls, base: Mapping[str, Any], vary: Iterable[str], seeds: int) -> Self:
        varied = {name: split_list(values) for name, values in read_assignments(vary).items()}
        if not varied or not all(varied.values()):
            raise InputError("Nothing to compare. Add, for instance, --vary algorithm=dgd,fedavg.")
        if varied.keys() & {"seed", "out_dir", "resume"}:
            raise InputError(
                "seed, out-dir and resume cannot vary. For several seeds, use --seeds."
            )
        grid = cls(
            base, {name: list(dict.fromkeys(values)) for name, values in varied.items()}, seeds
        )
        for count, _ in enumerate(grid.cells()):  # Find a bad combination before the first run.
            if count == MAX_RESULTS:
                raise InputError(f"That is over {MAX_RESULTS:,} results. Vary less.")
        return grid

    def cells(self) -> Iterator[tuple[dict[str, Scalar], Settings]]:
        """Yield the varied keys' values with the seed, and the settings that they make."""
        first = Settings.parse({"seed": self.base.get("seed", 0)}).seed
        for values in itertools.product(*self.varied.values()):
            chosen = dict(zip(map(field_name, self.varied), values, strict=True))
            for seed in range(first, first + self.seeds):
                settings = Settings.parse(
                    {**self.base, **anchored(chosen, Path.cwd()), "seed": seed}
                )
                flat = settings.flat()
                labels = {
                    key_name(name): value
                    if isinstance(flat[key_name(name)], str)
                    else flat[key_name(name)]
                    for name, value in chosen.items()
                }
                yield labels | {"seed": seed}, settings


def essential(settings: Settings) -> Settings:
    """Reset the settings that cannot change the result, so that equal runs look equal."""
    attack, algorithm = settings.attack, settings.algorithm
    has_attackers = attack != "none" and bool(settings.num_attackers or settings.attackers)
    is_own_attack = attack not in ATTACKS
    trims = algorithm in ("fedtrimmedavg", "multikrum")
    uses_graph = not settings.is_baseline and algorithm != "local"
    sets_step = settings.step_size == "auto"  # The graph does, for every algorithm.
    needed = {
        ("stubbornness", "stubbornness_after"): settings.is_stubborn,
        ("blend",): algorithm == "fj-dgd-2",
        ("order",): settings.is_stubborn or algorithm == "dgd",
        ("finetune_rounds",): algorithm == "fedavg-finetune",
        ("stopping_window", "stopping_patience"): settings.early_stopping,
        ("topology", "topology_degree", "topology_radius"): sets_step or uses_graph,
        ("drop_rate", "defense", "known_attackers"): uses_graph,
        ("trim",): trims or (uses_graph and settings.defense == "trimmed-mean"),
        ("attack", "num_attackers", "attackers"): has_attackers,
        ("attack_eta", "attack_kappa"): has_attackers and (attack == "noise" or is_own_attack),
        ("attack_strength",): has_attackers
        and (attack in ("alie", "ipm", "dissensus") or is_own_attack),
        ("hidden_units",): settings.model in ("mlp", "cnn"),
        ("out_dir", "resume", "trade_off"): False,
    }
    unused = (name for names, is_needed in needed.items() if not is_needed for name in names)
    return settings.replace(**{name: Settings.model_fields[name].default for name in unused})
