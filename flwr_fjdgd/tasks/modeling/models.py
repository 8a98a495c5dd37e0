"""Outputs and gradients of many agents' models at once: the base class, `Linear` and `MLP`.

The last two have closed-form gradients. A gradient is taken at `rows` of flat parameters, [agents,
variables, parameters], so that one pass over an agent's samples serves both its local and its
shared model.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import reduce
from glob import escape
from typing import NamedTuple

import torch
from torch import Tensor, nn

from flwr_fjdgd.core.learning.layout import Layout, check_private_keys, matches
from flwr_fjdgd.errors import InputError, NeedsLoop
from flwr_fjdgd.tasks.data.batches import Batch
from flwr_fjdgd.tasks.modeling.architectures import build_module, gives_probabilities, input_shape
from flwr_fjdgd.tasks.modeling.buffers import Buffers
from flwr_fjdgd.tasks.modeling.objectives import objective_for
from flwr_fjdgd.tasks.options import ModelOptions


class Cost(NamedTuple):
    """The cost of a forward pass on one sample."""

    products: int = 0
    activations: int = 0

    @property
    def effort(self) -> int:
        """The total cost in multiplications. Storing and loading an activation counts as 30."""
        return self.products + 30 * self.activations


class Model:
    """An architecture and its loss, evaluated at many agents' flat parameter vectors at once."""

    is_by_formula = True

    def __init__(self, options: ModelOptions, sample_shape: Sequence[int], classes: int) -> None:
        self._build(options, sample_shape, classes, seed=0)
        tensors = self.module.state_dict()
        shapes = {key: value.shape for key, value in tensors.items() if value.is_floating_point()}
        self.layout = Layout(shapes, self.private_keys)
        with ExitStack() as hooks:
            for layer in self.module.modules():
                if not isinstance(layer, torch.jit.ScriptModule):  # TorchScript takes no hooks.
                    hooks.enter_context(layer.register_forward_hook(self._count_cost))
            self.width = self._count_outputs()
        self.objective = objective_for(classes, self.width, options.target)

    def _build(self, options: ModelOptions, shape: Sequence[int], classes: int, seed: int) -> None:
        self.options, self.classes, self.decay = options, classes, 2 * options.regularization
        self.shape, self.cost = input_shape(options, shape), Cost()
        self.module = self.new_module(seed).to(options.device)
        tensors = self.module.state_dict(keep_vars=True)
        check_private_keys(options.private_keys, list(tensors))
        last = {id(value): key for key, value in tensors.items()}
        # The other names of tied tensors, each with the name whose value counts.
        self.aliases = {k: last[id(v)] for k, v in tensors.items() if last[id(v)] != k}
        private = {id(v) for key, v in tensors.items() if matches(key, options.private_keys)}
        self.private_keys = [escape(key) for key, v in tensors.items() if id(v) in private]
        parameters = self.module.named_parameters(remove_duplicate=False)
        self.trainable: dict[str, Tensor] = {
            key: parameter for key, parameter in parameters if parameter.requires_grad
        }
        if not self.trainable:
            raise InputError("The model has no parameters to train. Check its factory.")
        self.buffers = Buffers(self.module)

    def new_module(self, seed: int) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self._new().to(getattr(torch, self.options.dtype))

    def _new(self) -> nn.Module:
        return build_module(self.options, self.shape, self.classes)

    def named(self, rows: Tensor) -> dict[str, Tensor]:
        """View rows as the module's tensors, with one value under all names of a tied one."""
        named = self.layout.unflatten(rows)
        return named | {key: named[own] for key, own in self.aliases.items() if own in named}

    def constants(self) -> dict[str, Tensor]:
        """Return a state dict that has the values of the tensors which a row leaves out."""
        return self.new_module(seed=0).state_dict()

    def _count_cost(self, layer: nn.Module, _: object, outputs: object) -> None:
        """Add a layer's multiplications and activations to `cost`, as a forward hook.

        Each position in an image or a sequence uses all of the layer's weights.
        """
        made = outputs[0] if isinstance(outputs, tuple) else outputs
        if isinstance(made, Tensor) and not any(layer.children()):
            numbers, weights = made.numel() // 2, layer.parameters()
            products = sum(
                numbers * each.numel() // len(each) for each in weights if each.dim() > 1
            )
            self.cost = Cost(self.cost.products + products, self.cost.activations + numbers)

    def _count_outputs(self) -> int:
        samples = next(iter(self.trainable.values())).new_zeros(2, *self.shape)
        try:
            with torch.enable_grad():
                made = self.module.eval()(samples)
            outputs: int = made.reshape(2, -1).shape[1]
        except Exception as error:  # The user's code can raise anything.
            raise NeedsLoop(
                f"the model cannot take floats of shape {self.shape} ({error})"
            ) from error
        self.gives_probabilities = gives_probabilities(made)
        if outputs not in {0: (1,), 2: (1, 2)}.get(self.classes, (self.classes,)):
            raise NeedsLoop(
                f"the model has {outputs} outputs, where the labels need {self.classes or 1}"
            )
        return outputs

    def outputs(self, rows: Tensor, features: Tensor) -> Tensor:
        """Return the outputs of the models in `rows`, as [agents, outputs, samples].

        `features` holds each agent's own samples, or one set of samples for all.
        """
        raise NotImplementedError

    def outputs_of_several(self, rows: Tensor, features: Tensor) -> Tensor:
        """Return the outputs of several models per agent, as [agents, models, outputs, samples].

        `rows` is [agents, models, parameters].
        """
        return torch.stack([self.outputs(each, features) for each in rows.unbind(dim=1)], dim=1)

    def gradient(self, rows: Tensor, batch: Batch) -> Tensor:
        """Return ∇(mean loss + γ‖x‖²), and update any running statistics in `rows` in place."""
        raise NotImplementedError

    def clipped_gradient(self, rows: Tensor, batch: Batch, bound: float) -> Tensor:
        """Return ∇(mean loss), with each sample's gradient clipped to norm `bound`.

        `rows` is [agents, variables, parameters], and only each agent's first model is clipped.
        """
        raise NotImplementedError

    def drawing(self, seeds: Iterable[int]) -> AbstractContextManager[None]:
        """Return a context in which each agent's dropout draws from a stream with its own seed."""
        return nullcontext()

    def for_each(self, work: Callable[["Model", int], None], count: int) -> None:
        """Call `work(model, i)` for each i < `count`, in any order, with this model or a copy."""
        for number in range(count):
            work(self, number)

    def residual(self, outputs: Tensor, batch: Batch) -> Tensor:
        """Return ∂(mean loss)/∂outputs. It may overwrite the outputs."""
        return self.objective.residual(outputs, batch.targets).mul_(batch.weights)

    def with_penalty(
        self,
        rows: Tensor,
        slopes: Mapping[str, Tensor],
        gradient: Tensor | None = None,
        decay: float | None = None,
    ) -> Tensor:
        """Flatten the loss's gradients by tensor name, `slopes`, and add the L2 term 2γx.

        Tensors that are not in `slopes` get zeros. The result is written to `gradient`, if given.
        """
        gradient = torch.empty_like(rows) if gradient is None else gradient
        named, decay = self.layout.unflatten(rows), self.decay if decay is None else decay
        for key, out in self.layout.unflatten(gradient).items():
            if key in slopes:
                torch.add(slopes[key].reshape(out.shape), named[key], alpha=decay, out=out)
            else:
                out.zero_()
        return gradient


class Linear(Model):
    """Logistic, softmax or linear regression."""

    def outputs(self, rows: Tensor, features: Tensor) -> Tensor:
        named = self.layout.unflatten(rows)
        return _affine(named["weight"], named.get("bias"), features.mT)

    def outputs_of_several(self, rows: Tensor, features: Tensor) -> Tensor:
        named = self.layout.unflatten(rows)
        outputs = (named["weight"].flatten(1, 2) @ features.mT).unflatten(1, (rows.shape[1], -1))
        return outputs + named["bias"].unsqueeze(-1) if "bias" in named else outputs

    def clipped_gradient(self, rows: Tensor, batch: Batch, bound: float) -> Tensor:
        named = self.layout.unflatten(rows)
        bias = named.get("bias", rows.new_zeros(1))
        residual = self.residual(_first_layer(named["weight"], bias, batch), batch)
        _clip([(residual, batch.squared_norms + bool(self.options.bias))], batch, bound)
        slopes = {"weight": batch.backward(residual.flatten(1, 2)), "bias": residual.sum(dim=-1)}
        return self.with_penalty(rows, slopes, decay=0)

    def gradient(self, rows: Tensor, batch: Batch) -> Tensor:
        if self.options.bias:
            named = self.layout.unflatten(rows)
            residual = self.residual(_first_layer(named["weight"], named["bias"], batch), batch)
            slopes = {
                "weight": batch.backward(residual.flatten(1, 2)),
                "bias": residual.sum(dim=-1),
            }
            return self.with_penalty(rows, slopes)
        # Without a bias, skip unflattening the rows: on small data, call overhead dominates.
        agents, variables, _ = rows.shape
        weights = rows.view(agents, -1, self.shape[0])
        residual = self.residual(batch.forward(weights).unflatten(1, (variables, -1)), batch)
        gradient = batch.backward(residual.flatten(1, 2))
        return gradient.add_(weights, alpha=self.decay).reshape_as(rows)


class MLP(Model):
    """A perceptron with one hidden layer of ReLUs."""

    def outputs(self, rows: Tensor, features: Tensor) -> Tensor:
        named = self.layout.unflatten(rows)
        hidden = _affine(named["hidden.weight"], named["hidden.bias"], features.mT).relu_()
        return _affine(named["head.weight"], named["head.bias"], hidden)

    def gradient(self, rows: Tensor, batch: Batch) -> Tensor:
        return self.with_penalty(rows, self._slopes(rows, batch, math.inf))

    def clipped_gradient(self, rows: Tensor, batch: Batch, bound: float) -> Tensor:
        return self.with_penalty(rows, self._slopes(rows, batch, bound), decay=0)

    def _slopes(self, rows: Tensor, batch: Batch, bound: float) -> dict[str, Tensor]:
        named = self.layout.unflatten(rows)
        hidden = _first_layer(named["hidden.weight"], named["hidden.bias"], batch).relu_()
        residual = self.residual(_affine(named["head.weight"], named["head.bias"], hidden), batch)
        upstream = (named["head.weight"].mT @ residual).mul_(hidden.sign())
        if bound < math.inf:
            lengths = hidden[:, :1].square().sum(dim=2, keepdim=True)
            _clip([(upstream, batch.squared_norms + 1), (residual, lengths + 1)], batch, bound)
            hidden[:, :1].nan_to_num_(0, 0, 0)  # Or one sample's overflow would erase the sum.
        return {
            "hidden.weight": batch.backward(upstream.flatten(1, 2)),
            "hidden.bias": upstream.sum(dim=-1),
            "head.weight": residual @ hidden.mT,
            "head.bias": residual.sum(dim=-1),
        }


def _clip(layers: Sequence[tuple[Tensor, Tensor]], batch: Batch, bound: float) -> None:
    """Clip each sample's gradient to norm `bound`, for the first variable and in place.

    Each of `layers` is a pair: the loss's gradient at the layer's outputs, which is scaled, and the
    squared norms of its inputs. A sample's gradient in a layer is the outer product of output
    gradient and input, so its norm is known without building it.
    """
    squares = (  # In single precision, a tiny slope times a huge input would count as nothing.
        slopes[:, :1].double().square().sum(dim=2, keepdim=True) * inputs
        for slopes, inputs in layers
    )
    shares = (bound * batch.weights / reduce(torch.add, squares).sqrt_()).clamp_(max=1)
    for slopes, _ in layers:
        slopes[:, :1].mul_(shares).nan_to_num_(0, 0, 0)  # An overflow must not reveal a sample.


def _affine(weight: Tensor, bias: Tensor | None, inputs: Tensor) -> Tensor:
    outputs = weight.contiguous() @ inputs
    return outputs if bias is None else outputs.add_(bias.unsqueeze(-1))


def _first_layer(weight: Tensor, bias: Tensor, batch: Batch) -> Tensor:
    """Return the first dense layer's outputs for all of each agent's models, in one product."""
    return (
        batch.forward(weight.flatten(1, 2)).unflatten(1, weight.shape[1:3]).add_(bias.unsqueeze(-1))
    )
