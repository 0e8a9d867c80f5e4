"""The default method: find the posterior, learn and explore a proposal, and confirm its draws."""
