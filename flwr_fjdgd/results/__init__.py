"""What a run leaves behind: its folder, checkpoints, report and models."""
