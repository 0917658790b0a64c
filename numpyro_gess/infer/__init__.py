"""NumPyro models in, results out."""
