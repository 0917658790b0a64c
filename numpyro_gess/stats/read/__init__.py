"""Finding weights and draws in whatever holds them."""
