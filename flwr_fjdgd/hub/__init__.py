"""The hub, which joins two ends that can only dial out. It cannot read what they send."""
