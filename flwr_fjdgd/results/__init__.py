"""What a run leaves behind: its folder, checkpoints and models, and their formats."""
