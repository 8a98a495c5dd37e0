"""A run: its plan, the driver of its rounds, the fleet in this process, and its summary."""
