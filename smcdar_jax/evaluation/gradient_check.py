"""A gradient is used only after it has agreed with finite differences."""

import numpy as np

from smcdar_jax.errors import LikelihoodError
from smcdar_jax.evaluation.ledger import Ledger, NoGradient
from smcdar_jax.evaluation.noise import JITTER

NUM_POINTS = 3
_NUDGES = np.array([1e-3, 1e-5, 1e-7])  # in the prior's spread; one that agrees is enough
_TOLERANCE = 0.02  # of the gradient's length, which allows for an adaptive solver
_SAME_VALUE = (1e-6, 1e-2)  # relative and absolute


def fault_of_gradient(
    ledger: Ledger, position: np.ndarray, spread: np.ndarray, generator: np.random.Generator
) -> str | None:
    """What is wrong with it at these possible points, if anything, along a random way from each."""
    if ledger.noise > JITTER:
        return "the log-likelihood is random"
    try:
        values, gradient = ledger.log_likelihood_and_gradient(position)
    except NoGradient as reason:
        return str(reason)
    except LikelihoodError:
        if ledger.gradient.evaluator.traced is None:
            raise
        return "it fails to run"
    if not np.isfinite(gradient).all():
        row = np.argmin(np.isfinite(gradient).all(axis=1))
        return f"it is NaN or infinite at {ledger.describe(position[row])}"
    ways = spread * generator.standard_normal(position.shape)
    steps = np.r_[0, _NUDGES, -_NUDGES][:, None, None] * ways
    seen = ledger.log_likelihood(np.vstack(position + steps)).reshape(len(steps), -1)
    if (differs := ~np.isclose(values, seen[0], *_SAME_VALUE)).any():
        row = differs.argmax()
        return (
            f"its value at {ledger.describe(position[row])} is {values[row]:.10g}, where the "
            f"log-likelihood is {seen[0, row]:.10g}"
        )
    with np.errstate(invalid="ignore"):
        measured = np.subtract(*np.split(seen[1:], 2)) / (2 * _NUDGES[:, None])
        errors = abs(measured - (claimed := (gradient * ways).sum(axis=1)))
    rounding = 1e-10 * (1 + abs(values))
    allowed = _TOLERANCE * np.linalg.norm(gradient * spread, axis=1) + rounding
    is_wrong = np.isfinite(errors).any(axis=0) & ~(errors <= allowed).any(axis=0)
    if not is_wrong.any():
        return None
    row = is_wrong.argmax()
    return (
        f"at {ledger.describe(position[row])} it gives a slope of {claimed[row]:.6g} in one "
        f"direction, where finite differences give {measured[1, row]:.6g}"
    )
