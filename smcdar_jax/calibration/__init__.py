"""Fits that bring a surrogate closer to the full likelihood."""
