"""Per-sample gradients of any torch module, by torch.func."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from flwr_fjdgd.errors import Refusal
from flwr_fjdgd.tasks.modeling.models import Model

NUMBERS_AT_ONCE = 2**23


def check_per_sample(model: Model) -> None:
    """Refuse a module that per-sample clipping cannot cover: batch statistics or tied weights."""
    for name, layer in model.module.named_modules():
        if isinstance(layer, nn.modules.batchnorm._BatchNorm) or getattr(
            layer, "track_running_stats", False
        ):
            raise Refusal(
                f"epsilon cannot cover the model's {type(layer).__name__} {name!r}, whose "
                "statistics mix the samples. Use GroupNorm or LayerNorm in its place."
            )
    if len(set(model.trainable.values())) < len(model.trainable):
        raise Refusal("epsilon cannot cover a model with tied weights. Untie them.")


def clipped_sums(
    model: Model, tensors: Mapping[str, Tensor], features: Tensor, targets: Tensor, bound: float
) -> dict[str, Tensor]:
    """Return the sum of the per-sample gradients, each clipped to norm `bound`, by tensor name."""
    leaves = {key: tensors[key] for key in model.trainable}
    fixed = {key: value for key, value in tensors.items() if key not in leaves}

    def loss(leaves: dict[str, Tensor], sample: Tensor, target: Tensor) -> Tensor:
        copies = {key: value.clone() for key, value in fixed.items()}  # Keep buffers unchanged.
        outputs = functional_call(model.module, copies | leaves, sample[None], tie_weights=False)
        return model.objective.loss(outputs.reshape(-1, 1), target[None]).sum()

    def gradients(samples: Tensor, labels: Tensor) -> dict[str, Tensor]:
        try:
            return dict(
                vmap(grad(loss), (None, 0, 0), randomness="different")(leaves, samples, labels)
            )
        except RuntimeError:  # vmap refuses some modules, such as one that branches on its input.
            each = [one_gradient(*pair) for pair in zip(samples, labels, strict=True)]
            return dict(zip(leaves, map(torch.stack, zip(*each, strict=True)), strict=True))

    @torch.enable_grad()
    def one_gradient(sample: Tensor, label: Tensor) -> tuple[Tensor, ...]:
        own = {key: value.detach().requires_grad_() for key, value in leaves.items()}
        return torch.autograd.grad(
            loss(own, sample, label), list(own.values()), materialize_grads=True
        )

    model.module.train()
    sums = {key: torch.zeros_like(value) for key, value in leaves.items()}
    at_once = max(1, NUMBERS_AT_ONCE // (model.layout.size + model.cost.activations))
    for start in range(0, len(targets), at_once):
        found = gradients(features[start : start + at_once], targets[start : start + at_once])
        rows = {key: each.reshape(len(each), -1) for key, each in found.items()}
        norms = torch.stack([each.norm(dim=1) for each in rows.values()]).norm(dim=0)
        shares = (bound / norms).clamp_(max=1).nan_to_num_(0)
        for key, each in rows.items():
            sums[key] += (shares @ each.nan_to_num(0, 0, 0)).view_as(sums[key])
    return sums
