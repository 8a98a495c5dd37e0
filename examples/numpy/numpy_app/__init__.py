"""An ordinary NumPy Flower app."""
