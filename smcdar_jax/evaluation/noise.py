"""Noticing that a black box is random, and measuring by how much."""

import numpy as np

from smcdar_jax.core.particles import Array
from smcdar_jax.evaluation.ledger import Ledger

JITTER = 0.02  # the sd of a log-likelihood that changes nothing
MAX_NOISE = 1.5  # and that beyond which a sample's weights cannot be trusted
_FIRST_PAIRS, STAGE_PAIRS, FINAL_PAIRS = 2, 10, 50  # the last measures an sd to a tenth
_NUDGE = 4 * np.finfo(np.float64).eps  # so that a checkpoint's journal tells the calls apart


def measure_noise(ledger: Ledger, position: Array, pairs: int) -> None:
    """Set the account's noise from repeated calls at these points, which should be typical.

    A function whose first two pairs agree is left alone from then on.
    """
    account = ledger.account
    if ledger.likelihood_evaluator.traced is not None or account.noise < JITTER:
        return
    gaps, position = np.empty(0), np.asarray(position)
    if np.isnan(account.noise):
        gaps, position = _gaps(ledger, position[:_FIRST_PAIRS]), position[_FIRST_PAIRS:]
    if not len(gaps) or abs(gaps).max() > JITTER:
        gaps = np.append(gaps, _gaps(ledger, position[: pairs - len(gaps)]))
    if len(gaps):
        # Once a function has been heard to be random, a quiet spell does not clear it.
        least = 0.0 if np.isnan(account.noise) and len(gaps) <= _FIRST_PAIRS else JITTER
        account.noise = max(float(np.sqrt(np.mean(gaps**2) / 2)), least)


def _gaps(ledger: Ledger, position: np.ndarray) -> np.ndarray:
    """Both calls are new: a value for which the point was chosen would be too high."""
    steps = _NUDGE * (1 + ledger.num_full % 8) * (abs(position) + 1e-3)
    first, second = np.split(
        ledger.log_likelihood(np.vstack([position + steps, position - steps])), 2
    )
    possible = np.isfinite(first) & np.isfinite(second)
    return first[possible] - second[possible]
