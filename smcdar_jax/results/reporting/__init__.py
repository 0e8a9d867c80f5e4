"""Results as numbers and tables, for terminals and notebooks."""
