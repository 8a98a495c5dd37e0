"""A user's module and loss in the plain loop: how it takes a batch, and what its outputs mean."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flwr_fjdgd.core.learning.layout import Layout
from flwr_fjdgd.errors import InputError, suggestion
from flwr_fjdgd.tasks.modeling.architectures import build_module, gives_probabilities
from flwr_fjdgd.tasks.modeling.models import Model
from flwr_fjdgd.tasks.modeling.objectives import Objective, objective_for
from flwr_fjdgd.tasks.options import DataOptions, LoopOptions, ModelOptions


class Example(NamedTuple):
    """A batch, split into what the model takes and its labels."""

    inputs: Any
    labels: Any


def example_in(batch: Any, options: DataOptions, device: str = "cpu") -> Example:
    """Split a batch. The labels are its last part, or in a dict those under `label_column`."""
    batch = _converted(batch, getattr(torch, options.dtype), device)
    if isinstance(batch, Mapping):
        key = options.label_column
        key = "labels" if key == "label" and key not in batch else key  # As transformers has it.
        if key not in batch:
            hint = suggestion(options.label_column, batch)
            raise InputError(f"A sample has no {options.label_column!r}. Set label-column. {hint}")
        inputs: Any = {k: v for k, v in batch.items() if k not in (key, *options.ignore_columns)}
        labels = batch[key]
    elif isinstance(batch, list | tuple) and len(batch) > 1:
        inputs, labels = batch[0] if len(batch) == 2 else tuple(batch[:-1]), batch[-1]
    else:
        raise InputError("A batch has no labels. Give (inputs, labels), or a dict that holds both.")
    if isinstance(labels, list | tuple) and isinstance(labels[0], str):
        raise InputError("The labels are text. Give classes that count from 0.")
    is_whole = isinstance(labels, Tensor) and not labels.is_floating_point()
    return Example(inputs, labels.long() if is_whole else labels)


def _converted(value: Any, dtype: torch.dtype, device: str) -> Any:
    """Move a batch's tensors to the device. Only real numbers change their type."""
    if isinstance(value, Tensor):
        return value.to(device, dtype if value.is_floating_point() else None)
    if isinstance(value, Mapping):
        return {key: _converted(each, dtype, device) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_converted(each, dtype, device) for each in value)
    return value.to(device) if hasattr(value, "to") else value


def main_tensor(value: Any) -> Tensor:
    """Return the tensor that stands for outputs, inputs or labels: the logits, or the first."""
    if isinstance(value, Mapping):
        return main_tensor(value.get("logits", next(iter(value.values()))))
    if isinstance(value, list | tuple):
        return main_tensor(value[0])
    return value if isinstance(value, Tensor) else getattr(value, "logits", torch.empty(0))


class LoopModel(Model):
    """One module, into which each agent's parameters are loaded in turn.

    A row of parameters leaves out frozen ones, and holds a tied one once.
    """

    is_by_formula = False
    objective: Objective
    is_readable = True  # Whether the outputs are logits or estimates of the labels.

    def __init__(
        self, options: ModelOptions, sample_shape: Sequence[int], outputs: int, loop: LoopOptions
    ) -> None:
        """`outputs` is the number that a factory is asked for, if it takes one."""
        self.loop, self.asked_outputs = loop, outputs
        self._build(options, sample_shape, outputs, loop.seed)
        tensors = self.module.state_dict(keep_vars=True)
        self.trainable = {k: v for k, v in self.trainable.items() if k not in self.aliases}
        self.tensors: dict[str, Tensor] = {
            key: value
            for key, value in tensors.items()
            if key in self.trainable or (key not in self.aliases and _is_statistic(value))
        }
        self.counters = {k: v for k, v in tensors.items() if not v.is_floating_point()}
        self.layout = Layout({k: v.shape for k, v in self.tensors.items()}, self.private_keys)

    @property
    def goes_by_loss(self) -> bool:
        """Whether only the user's loss says how good the outputs are."""
        return bool(self.loop.loss) and not self.classes

    def _new(self) -> nn.Module:
        return build_module(self.options, self.shape, self.classes, self.asked_outputs)

    @torch.no_grad()
    def load(self, row: Tensor) -> None:
        self.buffers.restore()
        for key, value in self.layout.unflatten(row).items():
            self.tensors[key].copy_(value)

    @torch.no_grad()
    def row(self) -> Tensor:
        self.buffers.restore()
        return self.layout.flatten(self.tensors)

    def constants(self) -> dict[str, Tensor]:
        return self.module.state_dict()

    def call(self, inputs: Any) -> Any:
        """Call the module, with a dict or a tuple as its arguments if it takes those."""
        if isinstance(inputs, Mapping | list | tuple):
            given = ((), inputs) if isinstance(inputs, Mapping) else (inputs, {})
            if _takes(self.module, *given):
                return self.module(*given[0], **given[1])
            if len(inputs) == 1 and isinstance(inputs, Mapping):
                return self.call(*inputs.values())
        elif isinstance(self.options.model, str) and ":" not in self.options.model:
            inputs = inputs.reshape(-1, *self.shape).to(getattr(torch, self.options.dtype))
        return self.module(inputs)

    def meet(self, example: Example, labels: Tensor) -> None:
        """Find what the outputs mean, from those for one batch and the `labels` of many samples."""
        self.module.eval()
        with torch.enable_grad():
            outputs = main_tensor(made := self.call(example.inputs))
        self.gives_probabilities = gives_probabilities(outputs)
        own, target = main_tensor(example.labels), self.options.target
        own = own.squeeze(1) if own.shape[1:2] == (1,) and own.numel() < outputs.numel() else own
        is_binary = bool(((labels == 0) | (labels == 1) | labels.isnan()).all())
        is_whole = not labels.is_floating_point() or target == "classes"
        axes = [a for a in (1, outputs.dim() - 1) if _without(outputs.shape, a) == own.shape]
        self._axis, self._is_one_hot, self.classes, self.width = 1, False, 0, 1
        if outputs.numel() == own.numel():
            self.classes = 2 * (is_binary and target in ("auto", "classes"))
            if self.classes and labels.dim() == 2 and labels.shape[1] > 2:
                self._is_one_hot = bool((labels.sum(dim=1) == 1).all())
            if self._is_one_hot:
                self.classes = self.width = labels.shape[1]
            elif is_whole and not self.classes and target != "number" and not self.loop.loss:
                raise _too_few_outputs(1, labels)
        elif (
            axes
            and is_whole
            and target != "number"
            and (not self.loop.loss or _are_classes(labels, outputs.shape[axes[0]]))
        ):
            self._axis = axes[0] if len(set(axes)) == 1 else self._class_axis(made, example.labels)
            self.classes = self.width = outputs.shape[axes[0]]
            if labels.max() >= self.classes and not self.loop.loss:
                raise _too_few_outputs(self.classes, labels)
        elif self.loop.loss:
            self.is_readable = False
        else:
            cure = "If the labels are classes, set target=classes. " if axes else ""
            raise InputError(
                f"The model gives outputs of shape {tuple(outputs.shape)} for labels of shape "
                f"{tuple(own.shape)}. {cure}Fit its last layer, or give loss=."
            )
        self.objective = objective_for(self.classes, self.width, target)

    def _class_axis(self, made: Any, labels: Any) -> int:
        """Choose between the second and the last axis of the outputs, which are of one length.

        The gradient of a softmax's loss sums to 0 over the classes.
        """
        outputs = main_tensor(made)
        if self.loop.loss:
            with torch.enable_grad():
                (slopes,) = torch.autograd.grad(self.loss(made, labels), outputs)
            for axis in (1, -1):
                if slopes.sum(dim=axis).norm() < 1e-4 * slopes.norm():
                    return axis
        warnings.warn(
            f"In outputs of shape {tuple(outputs.shape)}, the second axis is taken for classes. "
            "If it is the last, transpose them, or give a loss that says so.",
            stacklevel=1,
        )
        return 1

    def entries(self, outputs: Any, labels: Any) -> tuple[Tensor, Tensor]:
        """Return logits or estimates [entries, width] and their targets.

        An entry is a sample, or else each of its labels, pixels or tokens. Those whose label is
        NaN or no class, such as −100, are left out.
        """
        values, targets = main_tensor(outputs), main_tensor(labels)
        targets = targets.argmax(dim=1) if self._is_one_hot else targets.flatten()
        values = values.movedim(self._axis, -1) if self.width > 1 else values
        values = values.reshape(-1, self.width)
        is_known = (targets >= 0) & (targets < self.classes) if self.classes else ~targets.isnan()
        if not is_known.all():
            values, targets = values[is_known], targets[is_known]
        if self.classes and self.gives_probabilities:
            values = values.clamp(min=1e-12).log() if self.width > 1 else values.logit(1e-7)
        return values, targets.long() if self.classes else targets.to(values)

    def loss(self, outputs: Any, labels: Any) -> Tensor:
        if self.loop.loss:
            value: Tensor = self.loop.loss(outputs, labels)
            return value.mean() if value.dim() else value
        values, targets = self.entries(outputs, labels)
        return self.objective.loss(values.T, targets).sum() / max(1, len(targets))


def _are_classes(labels: Tensor, count: int) -> bool:
    """Tell whether labels are classes, but for one far value that marks those to ignore."""
    beyond = labels[labels >= count].unique()
    return not len(beyond) or (len(beyond) == 1 and bool(beyond[0] > count))


def _is_statistic(tensor: Tensor) -> bool:
    is_buffer = tensor.is_floating_point() and not isinstance(tensor, nn.Parameter)
    return is_buffer and bool(tensor.abs().lt(1e9).all())  # A larger one is a mask.


def _takes(module: nn.Module, positional: Sequence[Any], named: Mapping[str, Any]) -> bool:
    with suppress(TypeError, ValueError):
        inspect.signature(module.forward).bind(*positional, **named)
        return True
    return False


def _without(shape: torch.Size, axis: int) -> torch.Size:
    return shape[:axis] + shape[axis + 1 :]


def _too_few_outputs(outputs: int, labels: Tensor) -> InputError:
    return InputError(
        f"The model has {outputs} outputs, but the data needs {int(labels.max()) + 1}. Fit its "
        "last layer, or set target=number. Integer labels count from 0."
    )
