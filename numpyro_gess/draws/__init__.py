"""Random variates addressed by counter. Private."""
