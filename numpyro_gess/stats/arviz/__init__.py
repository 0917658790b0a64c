"""ArviZ's containers and summary tables, for weighted draws."""
