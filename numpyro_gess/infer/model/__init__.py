"""A NumPyro program as pure functions: its arguments, sites, guides, densities, and its scan taken apart."""
