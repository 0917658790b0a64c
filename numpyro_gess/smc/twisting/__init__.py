"""Twisting a filter: a Gaussian fit to the whole series gives each step a proposal and a look-ahead."""
