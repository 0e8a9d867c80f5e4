"""Functions that JAX can trace, run in compiled chunks."""
