"""`Model`, and its priors as one unconstrained vector."""
