"""Whether a torch device can be used, and what Flower's simulation must be asked for."""

import torch

from flwr_fjdgd.errors import InputError


def check_device(device: str, is_simulated: bool = False) -> None:
    try:
        probe = torch.zeros(1, device=device)
        probe.item()
    except Exception as error:  # Each backend fails in its own way.
        cause, cure = str(error).splitlines()[0][:120], "Try cpu."
        if is_simulated and device.startswith("cuda"):
            cure = (
                "Flower's simulation hides the GPUs from a node that asks for none. Set "
                'device=cuda, and add --federation-config "client-resources-num-gpus=0.5".'
            )
        raise InputError(f"device={device} is not usable: {cause}. {cure}") from None
    try:
        probe.double()
    except (TypeError, RuntimeError):
        raise InputError(
            f"device={device} has no float64, in which step sizes and scores are worked out. "
            "Use cpu or cuda."
        ) from None


def gpus_for_each(nodes: int, device: str) -> float:
    """Return the share of this machine's GPUs that lets so many simulated nodes run at once."""
    if not device.startswith("cuda"):
        return 0
    check_device(device)
    if torch.device(device).index:
        raise InputError(
            f"Flower's simulation numbers each node's GPU 0, so device={device} cannot work. "
            "Set device=cuda, and choose the GPUs with CUDA_VISIBLE_DEVICES."
        )
    sharing = -(-nodes // torch.cuda.device_count())  # No node can span two.
    return max(1, 1000 // sharing - (sharing > 1)) / 1000  # Rounding must not crowd one out.
