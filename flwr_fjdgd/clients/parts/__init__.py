"""Building a client's parts from the settings. The parts never see the settings or their names."""
