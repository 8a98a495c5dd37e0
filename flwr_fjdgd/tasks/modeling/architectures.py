"""The models as ordinary torch modules."""

import inspect
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor, nn

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import import_object
from flwr_fjdgd.tasks.options import ModelOptions


def input_shape(options: ModelOptions, sample_shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape in which the model takes a sample."""
    is_flat = options.model in ("logistic", "mlp")
    return (math.prod(sample_shape),) if is_flat else tuple(sample_shape)


def build_module(
    options: ModelOptions, shape: Sequence[int], classes: int, outputs: int = 0
) -> nn.Module:
    """Build a new model for samples of a shape. No classes means regression.

    `outputs` overrides the number that the classes call for.
    """
    is_binary = classes == 2 and options.model == "logistic"
    outputs = outputs or (1 if is_binary else classes or 1)
    features, hidden = math.prod(shape), options.hidden_units
    match options.model:
        case "logistic":
            return nn.Linear(features, outputs, bias=bool(options.bias))
        case "mlp":
            return _sequence(
                hidden=nn.Linear(features, hidden), relu=nn.ReLU(), head=nn.Linear(hidden, outputs)
            )
        case "cnn":
            return _cnn(shape, hidden, outputs, options.is_private)
        case str(reference):
            return _call_factory(import_object(reference, "model"), features, outputs)
        case factory:
            return _call_factory(factory, features, outputs)


def takes_sizes(model: str | Callable[..., object]) -> bool:
    """Tell whether a model is built from the numbers of features and outputs."""
    if isinstance(model, str):
        return ":" not in model or takes_sizes(import_object(model, "model"))
    parameters = inspect.signature(model).parameters.values()
    return any(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)


def gives_probabilities(outputs: Tensor) -> bool:
    """Tell from autograd's record whether a sigmoid or a softmax has made these outputs."""
    step = outputs.grad_fn
    while step and step.name().startswith(("View", "Squeeze", "Unsqueeze", "Reshape", "Select")):
        step = step.next_functions[0][0]
    return bool(step and step.name().startswith(("Sigmoid", "Softmax")))


def _sequence(**layers: nn.Module) -> nn.Sequential:
    return nn.Sequential(OrderedDict(layers))


def _cnn(shape: Sequence[int], hidden: int, outputs: int, is_private: bool) -> nn.Module:
    """Build a CNN with two convolutions and a hidden layer.

    Under privacy it uses GroupNorm, since BatchNorm would mix the samples of a batch.
    """
    norm = partial(nn.GroupNorm, 4) if is_private else nn.BatchNorm2d
    if len(shape) != 3:
        raise InputError("model=cnn needs images. For a table or synthetic data, set model=mlp.")
    channels, height, width = shape
    return _sequence(
        conv1=nn.Conv2d(channels, 8, 5, stride=2, padding=2),
        norm1=norm(8),
        relu1=nn.ReLU(),
        conv2=nn.Conv2d(8, 16, 5, stride=2, padding=2),
        norm2=norm(16),
        relu2=nn.ReLU(),
        flatten=nn.Flatten(),
        hidden=nn.Linear(16 * math.ceil(height / 4) * math.ceil(width / 4), hidden),
        relu3=nn.ReLU(),
        head=nn.Linear(hidden, outputs),
    )


def _call_factory(factory: Callable[..., object], features: int, outputs: int) -> nn.Module:
    if isinstance(factory, nn.Module):
        raise InputError("Give model a class, or a function that builds it, not an instance.")
    cure = "It must be factory() or factory(features, outputs), and return a torch.nn.Module."
    try:
        module = factory(features, outputs) if takes_sizes(factory) else factory()
    except Exception as error:  # The user's code can raise anything.
        raise InputError(f"The model's factory failed: {error}. {cure}") from error
    if not isinstance(module, nn.Module):
        raise InputError(f"The model's factory returned a {type(module).__name__}. {cure}")
    if any(map(nn.parameter.is_lazy, module.state_dict(keep_vars=True).values())):
        raise InputError(
            "The model has lazy layers, whose sizes are not known yet. Give them their sizes, or "
            "have the factory call the model once on a sample before it returns it."
        )
    return module
