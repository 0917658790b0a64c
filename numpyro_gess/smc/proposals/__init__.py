"""Densities and changes of coordinates that are fitted to a weighted population."""
