"""One time series from a file as people save it: CSV, TSV, plain columns, xlsx or npy."""

from smcdar_jax.cli.series.reader import Series, read_series
from smcdar_jax.cli.series.source import Options

__all__ = ["Options", "Series", "read_series"]
