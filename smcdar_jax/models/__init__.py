"""Ready-made models, built on the public API."""
