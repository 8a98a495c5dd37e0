"""An ordinary PyTorch Flower app."""
