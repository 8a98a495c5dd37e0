"""A module's buffers, which its forward may replace rather than update in place."""

import torch
from torch import nn


class Buffers:
    """Keeps each buffer in the tensor that it began in, where models are read and written."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self._shapes = module, _shapes_in(module)
        self._originals = [
            (layer, name, tensor)
            for prefix, layer in module.named_modules()
            for name, tensor in layer.named_buffers(recurse=False)
            if f"{prefix}.{name}".lstrip(".") in self._shapes
        ]

    @torch.no_grad()
    def restore(self) -> None:
        """Move the values of replaced buffers back into their first tensors."""
        for layer, name, original in self._originals:
            present = getattr(layer, name)
            if present is not original and getattr(present, "shape", None) == original.shape:
                setattr(layer, name, original.copy_(present))

    def reshaped(self) -> list[str]:
        """Return the keys that the module has added to its state dict, or given another shape."""
        return [k for k, shape in _shapes_in(self._module).items() if self._shapes.get(k) != shape]


def _shapes_in(module: nn.Module) -> dict[str, torch.Size]:
    return {key: tensor.shape for key, tensor in module.state_dict().items()}
