"""What a run has paid for, and what it has kept. A checkpoint stores it by field."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smcdar_jax.core.particles import row_keys
from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.layout import Layout
from smcdar_jax.evaluation.missing import Missing


class Evaluations(NamedTuple):
    position: np.ndarray
    values: np.ndarray


class Runs(NamedTuple):
    """Calls of a forward model and of its coarse versions."""

    position: np.ndarray
    values: np.ndarray  # the log-likelihood; NaN for a coarse run
    levels: np.ndarray  # 0 for the model itself, then 1, 2, ... from the finest coarse one down
    codes: np.ndarray  # of the outputs

    def rows(self, rows: np.ndarray | slice) -> "Runs":
        return Runs(*(column[rows] for column in self))


@dataclass
class Usage:
    """What is known of one function."""

    seconds: float = 0.0  # in the timed calls
    num_timed: int = 0
    witness: Evaluations | None = None  # by which a checkpoint can recognise it again

    def keep_witness(self, position: np.ndarray, values: np.ndarray) -> None:
        rows = np.flatnonzero(np.isfinite(values))[:2]
        if len(rows):
            self.witness = Evaluations(position[rows], values[rows])


@dataclass
class Account:
    num_full: int = 0
    num_gradient: int = 0  # of those, the ones that came with a gradient
    num_surrogate: int = 0
    num_rounds: int = 0  # batches of full evaluations, each of which waited for the last
    num_reused: int = 0
    num_designed: int = 0  # of those, the ones that no run of ours chose; they lead the history
    given_up: np.ndarray | None = None  # the positions of runs that a study went on without
    num_nan: int = 0
    num_failed: int = 0
    num_components: int = 1
    nan_example: str = ""
    failure_example: str = ""
    best_log_likelihood: float = -np.inf
    noise: float = np.nan  # the sd of repeated calls, where they were last made
    gradient_fault: str | None = None  # None until it is checked, and empty if it is sound
    seconds: float = 0.0
    likelihood: Usage = field(default_factory=Usage)
    surrogate: Usage = field(default_factory=Usage)
    history: Evaluations | None = None  # the full evaluations that were to be remembered
    surrogate_history: Evaluations | None = None  # components, if they are too dear to repeat
    derived: Evaluations | None = None  # at the particles and the latest evaluations
    derived_layout: Layout = field(default_factory=list)
    runs: Runs | None = None
    nudged_runs: Runs | None = None  # the latest that only gave slopes, and are not learnt from
    codec: Codec | None = None
    missing: Missing = field(default_factory=Missing)

    def note_best(self, values: np.ndarray) -> None:
        self.best_log_likelihood = float(np.fmax.reduce(values, initial=self.best_log_likelihood))

    @property
    def has_gradient(self) -> bool:
        return self.gradient_fault == ""

    @property
    def num_nan_in_all(self) -> int:
        """Evaluations that a NaN ruled out, whether as the log-likelihood or among outputs."""
        return self.num_nan + self.missing.num_impossible


def appended(table: Evaluations | None, position: np.ndarray, values: np.ndarray) -> Evaluations:
    if table is None:
        return Evaluations(position, values)
    return Evaluations(
        np.vstack([table.position, position]), np.concatenate([table.values, values])
    )


def find_rows(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted row, a row of `known` with the same bits, or -1."""
    if not len(known):
        return np.full(len(wanted), -1)
    keys, sought = row_keys(known), row_keys(wanted)
    order = np.argsort(keys)
    rows = order[np.minimum(np.searchsorted(keys[order], sought), len(keys) - 1)]
    return np.where((known[rows] == wanted).all(axis=1), rows, -1)
