"""The grid of settings that a comparison runs. Importing it does not load torch."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import split_list
from flwr_fjdgd.settings.choices import ATTACKS, DEFENSES
from flwr_fjdgd.settings.files import anchored
from flwr_fjdgd.settings.model import Scalar, Settings, field_name, is_by_name, key_name

MAX_RESULTS = 100_000
APP_RIVALS = ("app", "local", "fedavg-finetune")
TASK_RIVALS = ("fedavg", *APP_RIVALS[1:])

Cell = tuple[dict[str, Scalar], Settings]


@dataclass(frozen=True)
class SettingsGrid:
    """Every combination of some settings' values, each with several seeds."""

    base: Mapping[str, Any]
    varied: Mapping[str, Sequence[Any]]
    seeds: int

    @classmethod
    def parse(cls, base: Mapping[str, Any], vary: Mapping[str, Any], seeds: int) -> Self:
        """Return a validated grid. `vary` maps settings to lists or to comma-separated text.

        If `vary` is empty, the algorithm is compared with the baselines in `TASK_RIVALS`.
        """
        vary = vary or {"algorithm": [*TASK_RIVALS, _algorithm_of(base)]}
        varied = {field_name(key): _values(key, values) for key, values in vary.items()}
        for name, every in {"attack": ATTACKS, "defense": DEFENSES}.items():
            if varied.get(name) == ["all"]:
                varied[name] = list(every)
        if not all(varied.values()):
            raise InputError("Nothing to compare. Add, for instance, --vary algorithm=dgd,fedavg.")
        if varied.keys() & {"seed", "out_dir", "resume"}:
            raise InputError(
                "seed, out-dir and resume cannot vary. For several seeds, use --seeds."
            )
        grid = cls(base, varied, seeds)
        for count, _ in enumerate(grid.cells()):  # Find a bad combination before the first run.
            if count == MAX_RESULTS:
                raise InputError(f"That is over {MAX_RESULTS:,} results. Vary less.")
        return grid

    @classmethod
    def with_rivals(cls, base: Mapping[str, Any], vary: Mapping[str, Any], seeds: int) -> Self:
        """Return an app's grid, adding the `APP_RIVALS` baselines unless the algorithm varies."""
        if "algorithm" not in vary:
            vary = {"algorithm": [*APP_RIVALS, _algorithm_of(base)], **vary}
        # An attack cannot change an app's labels, so "all" leaves out the label attacks.
        if _values("attack", vary.get("attack", ())) == ["all"]:
            from flwr_fjdgd.clients.parts.catalog import attack_of, changes_labels

            kinds = {name: attack_of(Settings(attack=name)) for name in ATTACKS}
            vary = {**vary, "attack": [name for name in kinds if not changes_labels(kinds[name])]}
        return cls.parse(base, vary, seeds)

    def cells(self) -> Iterator[Cell]:
        """Yield (labels, settings) for each combination and seed.

        The labels are the values of the varied keys, and the seed.
        """
        first = Settings.parse({"seed": self.base.get("seed", 0)}).seed
        for picks in itertools.product(*map(enumerate, self.varied.values())):
            chosen = {name: value for name, (_, value) in zip(self.varied, picks, strict=True)}
            for seed in range(first, first + self.seeds):
                settings = Settings.parse(
                    {**self.base, **anchored(chosen, Path.cwd()), "seed": seed}
                )
                labels = {
                    key_name(name): _label(settings, name, *pick)
                    for name, pick in zip(self.varied, picks, strict=True)
                }
                yield labels | {"seed": seed}, settings


def _algorithm_of(base: Mapping[str, Any]) -> Any:
    return base.get("algorithm", Settings().algorithm)


def _values(key: str, given: Any) -> list[Any]:
    """Return the distinct values to try for a setting."""
    if isinstance(given, str):
        given = split_list(given)
    if not isinstance(given, Iterable) or hasattr(given, "edges") or hasattr(given, "columns"):
        raise InputError(f"vary needs a list of values for {key}. Put them in brackets.")
    values = given.tolist() if hasattr(given, "tolist") else given
    return list({v if isinstance(v, Scalar) else (id(v),): v for v in values}.values())


def _label(settings: Settings, name: str, place: int, value: Any) -> Scalar:
    """Return a value's label in the results. A Python object's includes its place in the list."""
    stored = settings.flat()[key_name(name)]
    if name == "stubbornness" and is_by_name(value):
        return settings.flat()["stubbornness-by-name"]
    if name in settings.objects():
        return f"{place + 1}: {getattr(value, '__name__', str(stored)).strip('<>')}"
    return value if isinstance(value, str) and isinstance(stored, str) else stored
