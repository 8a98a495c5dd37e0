"""Settings turned into runs: planning, simulating, checking and comparing."""
