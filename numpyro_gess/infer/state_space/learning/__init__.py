"""Learning the parameters of a state-space model: SMC2 and particle marginal Metropolis-Hastings."""
