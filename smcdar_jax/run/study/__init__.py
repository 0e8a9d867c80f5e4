"""Ask and tell: a run whose evaluations are made elsewhere, a round at a time."""
