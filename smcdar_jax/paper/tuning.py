"""The pilot run's decision: the step size that diversifies the particles at the least cost."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from smcdar_jax.methods import Method

_BOOTSTRAP_SUMS = 500


class Pilot(NamedTuple):
    """One cycle, in which each particle used one step size of the grid."""

    groups: np.ndarray  # index into the grid
    jumps: np.ndarray  # J: squared distance × acceptance probability
    acceptance: np.ndarray  # α
    passed: np.ndarray  # α₁


def chi_squared_quantile(degrees: int, probability: float) -> float:
    return float(2 * special.gammaincinv(degrees / 2, probability))


def median_cycles(jumps: np.ndarray, threshold: float, probability: float) -> float:
    """Cycles until `probability` of particles pass the threshold, if each repeats its jump."""
    rank = int((1 - probability) * len(jumps))
    typical = np.partition(jumps, rank)[rank]
    return threshold / typical if typical > 1e-100 else math.inf


def gamma_cycles(jumps: np.ndarray, threshold: float, probability: float) -> float:
    """The same, if jumps are gamma. Moments fit it, since many jumps are exactly 0."""
    mean, variance = jumps.mean(), jumps.var()
    if mean < 1e-100 or variance <= 1e-12 * mean**2:
        return median_cycles(jumps, threshold, probability)
    rate = mean / variance
    total_shape = special.gdtrib(rate, 1 - probability, threshold)
    return float(total_shape / (mean * rate)) if np.isfinite(total_shape) else math.inf


def bootstrap_cycles(
    jumps: np.ndarray,
    threshold: float,
    probability: float,
    generator: np.random.Generator,
    limit: int,
) -> float:
    """The same, by summing jumps drawn again from the pilot's. Beyond `limit`, it extrapolates."""
    totals = np.zeros(_BOOTSTRAP_SUMS)
    for cycles in range(1, limit + 1):
        totals += jumps[generator.integers(len(jumps), size=_BOOTSTRAP_SUMS)]
        if (totals >= threshold).mean() >= probability:
            return cycles
    return limit * median_cycles(totals, threshold, probability)


def one_move_cycles(acceptance: float, probability: float) -> float:
    """Cycles until a particle has moved with the given probability."""
    if acceptance < 1e-100:
        return math.inf
    return math.log1p(-probability) / math.log1p(-min(acceptance, 1 - 1e-12))


def choose_step(
    pilot: Pilot,
    method: Method,
    threshold: float,
    screen_cost: float,
    generator: np.random.Generator,
) -> tuple[float, int]:
    """The cheapest step size and its number of cycles. `screen_cost` is L_S / L_F, or 0 for MH."""
    options = []
    for group in range(pilot.groups.max() + 1):
        rows = np.flatnonzero(pilot.groups == group)
        jumps, probability = pilot.jumps[rows], method.min_probability
        if method.criterion == "one_move":
            cycles = one_move_cycles(pilot.acceptance[rows].mean(), probability)
        elif method.tuning_rule == "median":
            cycles = median_cycles(jumps, threshold, probability)
        elif method.tuning_rule == "gamma":
            cycles = gamma_cycles(jumps, threshold, probability)
        else:
            cycles = bootstrap_cycles(jumps, threshold, probability, generator, method.max_cycles)
        whole = max(float(np.ceil(cycles)), 1.0)
        cost = whole * (screen_cost + pilot.passed[rows].mean() + 1e-12)
        # A step size that cannot finish within the cap is a last resort, however cheap it looks.
        rank = (1, cycles) if whole > method.max_cycles else (0, cost)
        options.append((*rank, -jumps.mean(), method.step_sizes[group], whole))
    *_, step_size, whole = min(options)
    return step_size, int(min(whole, method.max_cycles))
