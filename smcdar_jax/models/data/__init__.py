"""The small data sets that ship with the models. Each file opens with its credit."""

from importlib.resources import files

import numpy as np


def read_table(name: str) -> np.ndarray:
    """The numbers of a packaged CSV file, one row a line."""
    lines = files(__name__).joinpath(name).read_text(encoding="utf-8").splitlines()
    _, *rows = (line for line in lines if not line.startswith("#"))
    return np.loadtxt(rows, delimiter=",", ndmin=2)
