"""Compiling a run, and the dry runs that decide whether an earlier program can serve."""
