"""Whether the numbers were fine enough for the posterior, and meant what the run took them for."""

from collections.abc import Iterator, Mapping

import numpy as np

from smcdar_jax.evaluation.markers import is_marker
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.parameters import report
from smcdar_jax.results.reporting.columns import flatten

_EXAMINED = 2000
_LEAST_LEVELS, _POINTS_A_LEVEL = 20, 5  # fewer values than that, each shared by so many points
_COARSE_STEP = 0.1  # in a log-likelihood
_MARKED_SHARE = 0.02


def diagnose_parameters(
    model: Model, position: np.ndarray, particles: Mapping[str, np.ndarray], distinct: np.ndarray
) -> Iterator[str]:
    """Positions that differ should give parameters that differ."""
    rows, names = distinct[:_EXAMINED], model.space.shapes
    points = position[rows]
    if names.keys() <= particles.keys():
        columns = flatten({name: particles[name][rows] for name in names})
    else:  # they have been through a prior transform
        columns = flatten(report(model, points, deterministic=False))
    levels = np.array([1 + np.count_nonzero(np.diff(np.sort(each.draws))) for each in columns])
    is_cramped = np.ptp(points, axis=0) < _LEAST_LEVELS * np.spacing(abs(points).max(axis=0))
    is_shared = (len(points) >= _POINTS_A_LEVEL * levels) | (len(points) > 1 and is_cramped.any())
    suspects = np.flatnonzero(is_shared & (levels < _LEAST_LEVELS))
    if not len(suspects):
        return
    # Some elements are constant by their nature, as are the zeros of a Cholesky factor.
    apart = np.outer([1.0, 2.0], np.ones(points.shape[1]))
    elsewhere = flatten(report(model, apart, deterministic=False))
    for index in [index for index in suspects if np.ptp(elsewhere[index].draws)][:1]:
        _, label, draws = columns[index]
        yield (
            f"The numbers are too coarse for the posterior: {label} takes only {levels[index]} "
            f"distinct values near {np.median(draws):.17g}, so its spread and the evidence are "
            "wrong. Narrow its prior, or sample its offset from a nearby value."
        )


def diagnose_values(values: np.ndarray) -> Iterator[str]:
    """Of the log-likelihood at distinct samples."""
    levels, counts = np.unique(values, return_counts=True)
    if counts.max() == 1 and np.abs(levels).min() < _COARSE_STEP / np.finfo(float).eps / 2:
        return
    marked = counts * (counts > 1) * is_marker(levels)
    if marked.max() > _MARKED_SHARE * len(values):
        yield (
            f"The log-likelihood is exactly {levels[marked.argmax()]:g} at "
            f"{marked.max() / len(values):.0%} of the samples. If that marks impossible points, "
            "they are wrong: return -inf there."
        )
        return
    for kind in (np.float16, np.float32, np.float64):
        with np.errstate(over="ignore"):
            narrow = levels.astype(kind)
        is_tied = _POINTS_A_LEVEL * len(levels) <= len(values) or kind is np.float64
        if (narrow == levels).all() and is_tied:
            step = float(np.spacing(np.abs(narrow).min()))
            if step > _COARSE_STEP and (len(levels) > 1 or step > 1):
                yield (
                    f"The numbers are too coarse for the posterior: log-likelihoods near "
                    f"{levels[-1]:.3g} come in steps of {step:.2g}, as {kind.__name__} does. "
                    "Work in float64, and leave out any huge constant."
                )
                return
