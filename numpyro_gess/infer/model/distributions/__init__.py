"""What the samplers need to know of one distribution."""
