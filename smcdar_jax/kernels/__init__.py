"""The moves that every method uses."""
