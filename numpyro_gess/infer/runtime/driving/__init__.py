"""Taking a sampler's loop in segments from the host, which can show progress, stop, and resume."""
