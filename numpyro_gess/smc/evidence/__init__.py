"""Estimates of the evidence, and the one rule that settles between two of them."""
