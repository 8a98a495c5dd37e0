"""The user's own metrics: functions from outputs and labels to a number."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from flwr_fjdgd.core.learning.metrics import Metric, Move, choose_metrics, measure_names
from flwr_fjdgd.errors import InputError, suggestion
from flwr_fjdgd.names import split_list


@dataclass
class OwnMetrics:
    """The metrics that a run has besides its score and its loss, and which of all these judges."""

    functions: Mapping[str, Callable[[Tensor, Tensor], Any]] = field(default_factory=dict)
    # Turns a table's scaled outputs and labels back into the label's own units.
    unscaled: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] = lambda *pair: pair
    shown: list[Metric] = field(
        default_factory=list
    )  # The first judges. With none, the score does.
    # Why a metric last gave no number, by split, agent and name.
    causes: dict[tuple[str, int, str], str] = field(default_factory=dict)

    @property
    def measures(self) -> list[str]:
        """The functions' names in results, such as auc in local-test-auc."""
        names = {key: name for name, key in measure_names(self.functions, "").items()}
        return [names[key] for key in self.functions]

    @property
    def column(self) -> int:
        """The place of the judging metric in a row (score, loss, each of `functions`)."""
        key = self.shown[0].key if self.shown else ""
        return 2 + list(self.functions).index(key) if key in self.functions else int(key == "loss")

    def judged(self, scores: Tensor) -> Tensor:
        """Return the judging metric in rows of scores, with the sign at which higher is better."""
        return scores[:, self.column] * (self.shown[0].sign if self.column else 1)

    def of(self, outputs: Tensor, labels: Tensor, agent: int, split: str) -> list[float]:
        """Return each function's value, with NaN if it fails, as an AUC may for a single class."""
        values = []
        for name, function in self.functions.items():
            pair = self.unscaled(outputs.to("cpu", copy=True), labels.to("cpu", copy=True))
            try:
                with warnings.catch_warnings(record=True) as told:
                    warnings.simplefilter("always")
                    value = float(function(*pair))
                cause = f"gave {value}" + "".join(f" ({each.message})" for each in told[:1])
            except Exception as error:  # The user's code can raise anything.
                value, cause = math.nan, f"failed ({error!r})"
            self.causes.pop((split, int(agent), name), None)
            if not math.isfinite(value):
                self.causes[split, int(agent), name] = f"the metric {cause}"
            values.append(value if math.isfinite(value) else math.nan)
        return values

    def settle(self, setting: str, usual: str, first: Tensor) -> None:
        """Choose the metrics to show, from their names and their values on the `first` models.

        `usual` names the score, or is "loss" if that says more. A function judges only if its name
        or the `setting` tells which way is better.
        """
        columns = {usual: first[:, 0].abs(), "loss": first[:, 1].abs() + 1}
        for at, name in enumerate(self.functions, start=2):
            columns[name] = first[:, at]
            causes = [cause for (_, _, key), cause in self.causes.items() if key == name]
            if first[:, at].isnan().all() and all("metric failed" in each for each in causes):
                raise InputError(
                    f"For {name!r}, {causes[0]}. It is called with the outputs and the labels "
                    "of all of an agent's samples, as tensors."
                )
        moves: list[Move] = [
            ({}, {k: float(v[row].nan_to_num(0.5)) for k, v in columns.items()})
            for row in range(len(first))
        ]
        for key in {each.lstrip("+-") for each in split_list(setting)} - columns.keys():
            raise InputError(f"metric={key} is none of this run's. {suggestion(key, columns)}")
        known = [] if setting else [self._named(key, moves) for key in (*self.functions, usual)]
        self.shown = (
            choose_metrics(setting, moves)
            if setting
            else sorted(dict.fromkeys(known), key=lambda each: bool(each.doubt))
        )
        self.shown = [self._named_as_column(each) for each in self.shown]
        if self.shown[0].basis == "unknown":
            raise InputError(self.shown[0].doubt)

    def _named(self, key: str, moves: list[Move]) -> Metric:
        return choose_metrics("-loss" if key == "loss" else key, moves)[0]

    def _named_as_column(self, metric: Metric) -> Metric:
        names = dict(zip(self.functions, self.measures, strict=True))
        return metric._replace(measure=names.get(metric.key, metric.key))
