"""What follows from a fit that is already made: its evidence, and cross-validation."""
