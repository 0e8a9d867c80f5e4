"""The terms of the log-likelihood: found among a run's derived values, or computed by its model."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from smcdar_jax.results.records import RunRecord

_NAMES = ("log_likelihood", "log_lik")
_ROUNDING = 1e-9  # of a sum
_SLACK = 1e-6  # in the search, over the size of the log-likelihood
_SPARE_DRAWS = 16  # that the search takes, beyond one for each candidate
_SLICE_NUMBERS = 2**23  # that a model computes at once


def whole_terms(run: RunRecord) -> list[str]:
    """The derived arrays that are named as the terms, or that each sum to the log-likelihood."""
    return [
        name
        for name, sums in _sums(run).items()
        if run.particles[name][0].size > 1
        and (name.removesuffix(" (derived)") in _NAMES or _is_total(sums, run))
    ]


def partial_terms(run: RunRecord) -> list[str]:
    """The fewest derived values that sum to it together, if no one array does."""
    if run.log_likelihood is None:
        return []
    sums, size = _sums(run), 1 + abs(run.log_likelihood)
    if any(_is_total(sums[name], run) for name in whole_terms(run)):
        return []
    shares = {name: each / size for name, each in sums.items() if not _is_total(each, run)}
    names = [name for name, each in shares.items() if 0 < abs(each).max() < 1 / _SLACK]
    if len(names) < 2:
        return []
    rows = slice(len(names) + _SPARE_DRAWS)
    wanted = (run.log_likelihood / size)[rows]
    table = np.column_stack([shares[name][rows] for name in names])
    # An array goes before a scalar that is its sum.
    costs = [1 + 1 / run.particles[name][0].size for name in names]
    exact = LinearConstraint(table, wanted - _SLACK, wanted + _SLACK)
    found = milp(costs, constraints=exact, integrality=1, bounds=Bounds(0, 1))
    chosen = [names[at] for at in np.flatnonzero(found.x > 0.5)] if found.success else []
    return chosen if _is_total(sum(sums[name] for name in chosen), run) else []


def observed_terms(
    runs: Sequence[RunRecord], length: int, most: float
) -> dict[str, np.ndarray] | None:
    """Those of each observed site, as (runs, length, ...). None if they pass `most` numbers."""
    first = _computed(runs[0], slice(1))
    width = sum(each.size for each in first.values())
    if len(runs) * length * width > most:
        return None
    terms = {name: np.empty((len(runs), length, *each.shape[1:])) for name, each in first.items()}
    step = max(_SLICE_NUMBERS // max(width, 1), 1)
    for chain, run in enumerate(runs):
        for start in range(0, length, step):
            rows = slice(start, min(start + step, length))
            for name, values in _computed(run, rows).items():
                terms[name][chain, rows] = values
    return terms


def _computed(run: RunRecord, rows: slice) -> dict[str, np.ndarray]:
    assert run.observations is not None
    draws = {name: each[rows] for name, each in run.particles.items()}
    totals = None if run.log_likelihood is None else run.log_likelihood[rows]
    return run.observations.pointwise(draws, totals)


def _sums(run: RunRecord) -> dict[str, np.ndarray]:
    """At each draw, of each value that is not a parameter."""
    sampled = {} if run.evaluations is None else run.evaluations.parameters
    with np.errstate(all="ignore"):
        return {
            name: values.reshape(len(values), -1).sum(axis=1)
            for name, values in run.particles.items()
            if values.dtype.kind == "f" and values.size and name not in sampled
        }


def _is_total(sums: np.ndarray | float, run: RunRecord) -> bool:
    total = run.log_likelihood
    return total is not None and np.allclose(sums, total, _ROUNDING, _ROUNDING)
