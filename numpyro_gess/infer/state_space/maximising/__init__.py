"""Maximum likelihood by iterated filtering, and profiles of it."""
