"""Samplers for models whose time steps are a scan."""
