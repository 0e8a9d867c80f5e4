"""Limits of size. Each is far above a real use, and stops a slip before it costs time or memory."""

MOST_PARTICLES = 10_000_000
MOST_PARAMETERS = 100_000
MOST_NUMBERS = 1_000_000_000  # particles times parameters: 8 GB for each copy of them
MOST_IN_ROUND = 1_000_000
MOST_STEPS = 1_000_000
MOST_MODES = 1000
MOST_WORKERS = 2048
