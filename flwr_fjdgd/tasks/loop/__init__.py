"""A plain PyTorch training loop, for what the batched path cannot train."""
