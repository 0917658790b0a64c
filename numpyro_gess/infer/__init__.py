"""NumPyro models in, weighted draws out."""
