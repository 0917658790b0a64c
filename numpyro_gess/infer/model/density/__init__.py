"""A whole model as a density of given values."""
