"""Explore: cheap draws of a proposal, which never meet the likelihood, and its mass."""
