"""The mathematics on tensors, with no Flower and no I/O."""
