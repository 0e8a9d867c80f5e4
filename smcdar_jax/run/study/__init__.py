"""Ask and tell: a run whose evaluations are made elsewhere, with no process alive between rounds."""
