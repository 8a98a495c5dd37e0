"""The combinations of a comparison. This module does not load torch."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from flwr_fjdgd.choices import ATTACKS, DEFENSES, LABEL_ATTACKS
from flwr_fjdgd.config import Scalar, Settings, field_name, key_name
from flwr_fjdgd.config_files import anchored, read_assignments
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import split_list

MAX_RESULTS = 100_000
RIVALS = ("app", "local", "fedavg-finetune")

Cell = tuple[dict[str, Scalar], Settings]


@dataclass(frozen=True)
class Grid:
    base: Mapping[str, Any]
    varied: Mapping[str, Sequence[Any]]
    seeds: int

    @classmethod
    def parse(cls, base: Mapping[str, Any], vary: Iterable[str], seeds: int) -> Self:
        varied = {name: split_list(values) for name, values in read_assignments(vary).items()}
        for name, every in {"attack": ATTACKS, "defense": DEFENSES}.items():
            if varied.get(name) == ["all"]:
                varied[name] = list(every)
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

    @classmethod
    def with_rivals(cls, base: Mapping[str, Any], vary: Iterable[str], seeds: int) -> Self:
        """An app's comparison sets the rivals beside one algorithm, unless the algorithm varies."""
        if "algorithm" not in read_assignments(vary := list(vary)):
            ours = base.get("algorithm", Settings().algorithm)
            vary.insert(0, f"algorithm={','.join([*RIVALS, ours])}")
        if read_assignments(vary).get("attack") == "all":  # An app's labels are out of reach.
            vary.append(f"attack={','.join(name for name in ATTACKS if name not in LABEL_ATTACKS)}")
        return cls.parse(base, vary, seeds)

    def cells(self) -> Iterator[Cell]:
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
