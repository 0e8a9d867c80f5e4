"""Markov kernels that move the particles, and their tuning."""
