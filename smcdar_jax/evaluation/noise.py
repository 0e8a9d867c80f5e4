"""Noticing that a black box is random, and measuring by how much."""

from functools import partial

import numpy as np

from smcdar_jax.core.particles import Array
from smcdar_jax.evaluation.ledger import Ledger

JITTER = 0.02  # the sd of a log-likelihood that changes nothing
MAX_NOISE = 1.5  # and that beyond which a sample's weights cannot be trusted
_FIRST_PAIRS, STAGE_PAIRS, FINAL_PAIRS = 2, 10, 50  # the last measures an sd to a tenth
_NUDGE = 1e-12  # so that a journal, or a seed made from the point, tells the calls apart


def measure_noise(ledger: Ledger, position: Array, pairs: int) -> None:
    """Set the account's noise from repeated calls at these points, which should be typical.

    A function whose first two pairs agree is left alone from then on.
    """
    account = ledger.account
    if ledger.likelihood_evaluator.traced is not None or account.noise < JITTER:
        return
    gaps, position = np.empty(0), np.asarray(position)
    if np.isnan(account.noise):
        tried, position = position[:_FIRST_PAIRS], position[_FIRST_PAIRS:]
        gaps = _gaps(ledger, tried, looks_for_cause=ledger.likelihood_evaluator.is_parallel)
    if not len(gaps) or abs(gaps).max() > JITTER:
        gaps = np.append(gaps, _gaps(ledger, position[: pairs - len(gaps)]))
    if len(gaps):
        # Once a function has been heard to be random, a quiet spell does not clear it.
        least = 0.0 if np.isnan(account.noise) and len(gaps) <= _FIRST_PAIRS else JITTER
        account.noise = max(float(np.sqrt(np.mean(gaps**2) / 2)), least)


def _gaps(ledger: Ledger, position: np.ndarray, looks_for_cause: bool = False) -> np.ndarray:
    """Both calls are new: a value for which the point was chosen would be too high."""
    steps = _NUDGE * (1 + ledger.num_full % 8) * (abs(position) + 1e-3)
    # Back in reverse, so that a point's two calls have other neighbours on the workers.
    both = np.vstack([position + steps, (position - steps)[::-1]])
    values = ledger.log_likelihood(both)
    first, second = values[: len(position)], values[len(position) :][::-1]
    possible = np.isfinite(first) & np.isfinite(second)
    gaps = first[possible] - second[possible]
    if looks_for_cause and (abs(gaps) > JITTER).any():
        ledger.check_alone(partial(ledger.recomputed, "likelihood"), both, values)
    return gaps
