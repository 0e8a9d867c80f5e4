"""A run from start to finish: its parts, the stage loop, checkpoints and diagnostics."""
