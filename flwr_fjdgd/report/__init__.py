"""Charts, pages and console text."""
