"""A Flower app that fine-tunes LoRA adapters. Nothing in it knows FJ-DGD."""
