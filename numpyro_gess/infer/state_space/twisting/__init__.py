"""``guide="auto"``: a filter that is twisted by a fit to its own model."""
