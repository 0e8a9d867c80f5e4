"""Samplers for other packages to call. Each module imports its package, so none is loaded here."""
