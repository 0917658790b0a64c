"""A model with one ``scan`` as a state-space model."""
