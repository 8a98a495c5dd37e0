"""Running one torch module with many agents' tensors at once, through `torch.func.vmap`."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.nn import functional
from torch.overrides import TorchFunctionMode

DROPOUTS = functional.dropout, functional.dropout1d, functional.dropout2d
POOLS = functional.max_pool2d, functional.avg_pool2d
_GENERATOR = threading.Lock()


def call_for_all_agents(
    module: nn.Module,
    tensors: Mapping[str, Tensor],
    samples: Tensor,
    streams: Sequence[torch.Generator],
) -> Tensor:
    """Return a module's outputs for all agents, from one vectorized call.

    `tensors`, `samples` and the random `streams` have an entry for each agent.
    """

    def call(own: dict[str, Tensor], samples: Tensor) -> Any:
        with _FasterLayers(streams):
            return functional_call(module, own, samples, tie_weights=False)

    outputs: Tensor = vmap(call)(dict(tensors), samples)
    return outputs


@contextmanager
def drawing_from(stream: torch.Generator) -> Iterator[None]:
    """Make torch's global generator, which layers draw from, follow `stream` in this context."""
    with _GENERATOR:
        before = torch.get_rng_state()
        torch.set_rng_state(stream.get_state())
        try:
            yield
        finally:
            stream.set_state(torch.get_rng_state())
            torch.set_rng_state(before)


class _FasterLayers(TorchFunctionMode):
    """Runs convolutions, BatchNorm and pooling under vmap with the agents as extra channels.

    With the channels last in memory, that fills the vector registers, which a small layer's own few
    channels do not. Dropout draws each agent's mask from that agent's stream.
    """

    def __init__(self, streams: Sequence[torch.Generator]) -> None:
        super().__init__()
        self.agents, self.streams = len(streams), streams

    def __torch_function__(self, layer: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if layer is Tensor.view and not isinstance(args[-1], torch.dtype):
            return Tensor.reshape(*args, **kwargs)  # The memory is not as the module expects.
        if layer in DROPOUTS and kwargs["training"]:
            return _ForAll.apply(partial(self._drop, partial(layer, **kwargs)), *args)
        if layer is torch.conv2d and len(args) == 7:
            args = (*args[:6], args[6] * self.agents)  # The convolution's `groups`.
        elif layer not in (functional.batch_norm, *POOLS):
            return layer(*args, **kwargs)
        named: dict[Any, Any] = dict(enumerate(args)) | kwargs
        tensors = {key: value for key, value in named.items() if isinstance(value, Tensor)}

        def as_channels(inputs: Tensor, *others: Tensor) -> Tensor:
            images = inputs.transpose(0, 1).flatten(1, 2)
            if images.dim() == 4:
                images = images.contiguous(memory_format=torch.channels_last)
            named.update(zip(tensors, [images, *(t.flatten(0, 1) for t in others)], strict=True))
            outputs: Tensor = layer(*[named.pop(at) for at in range(len(args))], **named)
            return outputs.unflatten(1, (self.agents, -1)).transpose(0, 1)

        return _ForAll.apply(as_channels, *tensors.values())

    def _drop(self, layer: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
        masks = []
        for stream in self.streams:
            with drawing_from(stream):
                masks.append(layer(inputs.new_ones(inputs.shape[1:])))
        return inputs * torch.stack(masks)


class _ForAll(torch.autograd.Function):
    """Inside vmap, call a function once, on tensors whose first dimension is the agents."""

    @staticmethod
    def forward(*_: Any) -> None:
        raise NotImplementedError("The layer depends on no agent's tensors.")

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def vmap(_: Any, dims: Any, function: Callable[..., Tensor], *tensors: Tensor) -> Any:
        return function(*(t.movedim(dim, 0) for t, dim in zip(tensors, dims[1:], strict=True))), 0
