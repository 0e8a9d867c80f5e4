"""Files and pictures: saved runs, checkpoints, ArviZ, plots and series files."""
