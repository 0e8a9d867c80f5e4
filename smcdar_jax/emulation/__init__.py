"""Evaluations in, a surrogate out. Nothing here knows of SMC."""
