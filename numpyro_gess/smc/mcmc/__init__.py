"""Markov moves: what a move is, the Metropolis step, the built-in moves, and the loop over a population."""
