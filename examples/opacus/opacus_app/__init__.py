"""An app in which Opacus wraps only the shared call."""
