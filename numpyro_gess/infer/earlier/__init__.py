"""A fit that was made before: its draws, its health, and whether a model is the one that it was fitted to."""
