"""The settings of a run: their fields, choices, presets, files and keyword types."""
