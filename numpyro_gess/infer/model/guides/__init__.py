"""Guides as proposals: their set-up, checks and weights."""
