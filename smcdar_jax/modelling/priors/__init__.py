"""Named, constrained parameters and their priors, as one flat unconstrained vector."""
