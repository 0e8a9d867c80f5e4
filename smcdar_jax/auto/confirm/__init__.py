"""Confirm: weights for the final draws, and the look for mass that they lack."""
