"""Plots, printed reports and the ``.gess`` accessor."""
