"""The energy distance from a sample to the posterior: a score of its whole shape.

The distance is a constant times the mean, over directions, of ∫(F − G)², where F and G are the
distribution functions along one. For n independent draws that is ∫G(1 − G) / n on average. So it is
reported as a share of ∫G(1 − G), and its inverse is a number of independent draws.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks import references
from benchmarks.problems import Problem, Samples, flatten
from benchmarks.records import Record, Records
from smcdar_jax.modelling.parameters import report

_DIRECTIONS = 128
_GRID = np.linspace(-8, 8, 321)  # in posterior sds
_DRAWS, _QUICK_DRAWS = 400_000, 8000


class Reference(NamedTuple):
    """The posterior's distribution functions along random directions, after whitening."""

    labels: list[str]
    centre: np.ndarray
    projection: np.ndarray
    shares: np.ndarray  # (directions, grid)

    @classmethod
    def of(cls, samples: Samples, weights: np.ndarray) -> "Reference":
        columns = flatten(samples)
        points = np.column_stack(list(columns.values()))
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(points.T, aweights=weights)))
        directions = np.random.default_rng(0).normal(size=(len(columns), _DIRECTIONS))
        projection = np.linalg.solve(factor.T, directions / np.linalg.norm(directions, axis=0))
        blank = cls(list(columns), np.average(points, 0, weights), projection, np.empty(0))
        return blank._replace(shares=blank._shares(samples, weights))

    def distance(self, samples: Samples, weights: np.ndarray | None = None) -> float:
        gaps = self._shares(samples, weights) - self.shares
        return float((gaps**2).sum() / (self.shares * (1 - self.shares)).sum())

    def _shares(self, samples: Samples, weights: np.ndarray | None) -> np.ndarray:
        columns = flatten(samples)
        points = np.column_stack([columns[label] for label in self.labels]) - self.centre
        cells = (np.searchsorted(_GRID, points @ direction) for direction in self.projection.T)
        totals = np.cumsum([np.bincount(cell, weights, len(_GRID) + 1) for cell in cells], axis=1)
        return totals[:, :-1] / totals[:, -1:]


def reference_for(problem: Problem, records: Records, quick: bool) -> Reference:
    """From a long importance sample, which is made once."""

    def measure() -> Record:
        model = problem.model()
        positions, log_weights = references.importance_sample(
            model, _QUICK_DRAWS if quick else _DRAWS
        )
        weights = special.softmax(log_weights)
        found = Reference.of(report(model, positions[weights > 0]), weights[weights > 0])
        return found._asdict() | {"effective_draws": 1 / (weights @ weights)}

    saved = records.get({"reference": problem.name}, measure)
    return Reference(saved["labels"], *(np.array(saved[key]) for key in Reference._fields[1:]))
