"""Pure JAX building blocks: particles, the annealing path, tempering, resampling, evidence."""
