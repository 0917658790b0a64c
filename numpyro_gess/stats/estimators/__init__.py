"""One set of weighted draws: its estimates, their errors and their tails."""
