"""Fitting an emulator to values of the log-likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.learn.training import Training, by_relevance
from smcdar_jax.emulation.emulator import Emulator
from smcdar_jax.emulation.fitting import FitRequest, Fitted, fit_emulator
from smcdar_jax.emulation.ladder import TrainingSet, drop_weights
from smcdar_jax.emulation.ridge import bounded_loss
from smcdar_jax.evaluation.account import find_rows

# The error, in log density, up to which a simpler emulator will do.
PATH_TOLERANCE, _FINAL_TOLERANCE = 0.2, 0.06


@dataclass
class ValueState:
    """Of the last fit, from which the next one starts."""

    tuning: np.ndarray | None = None  # of a Gaussian process
    emulator: Emulator | None = None


class ValueFit(NamedTuple):
    position: np.ndarray  # of the training set
    drop: np.ndarray
    fitted: Fitted

    def loss(self, at: np.ndarray | None = None) -> float:
        """Of held-out errors, at those of the points that it has errors for."""
        rows = np.arange(len(self.drop)) if at is None else find_rows(self.position, at)
        rows = rows[(rows >= 0) & (self.fitted.errors[rows] != 0)]
        weights = drop_weights(self.drop[rows]) ** 2 + 1e-100
        return bounded_loss(self.fitted.errors[rows], weights) if len(rows) else np.inf


def fit_values(
    runner: Runner,
    state: ValueState,
    training: Training,
    surrogate: Callable[[np.ndarray], np.ndarray] | None,
    most: int | None = None,
) -> ValueFit:
    """On the `most` relevant evaluations, and on the components of any `surrogate`."""
    known, temperature = training.known, training.powers.likelihood
    rows = by_relevance(known, training.log_mixture, runner.context.generator)[:most]
    position, drop = known.points.position[rows], known.drop[rows]
    components = np.zeros((1, 1)) if surrogate is None else temperature * surrogate(position)
    blank = runner.blank_emulator()  # now that the number of components is known
    blank = blank._replace(inputs=blank.inputs._replace(shear=training.mixture.shear))
    components = np.broadcast_to(components, (len(rows), blank.num_components))
    tolerance = _FINAL_TOLERANCE if temperature == 1 else PATH_TOLERANCE
    tolerance = float(np.hypot(tolerance, temperature * runner.ledger.noise))
    examples = TrainingSet(position, temperature * known.values[rows], components, drop)
    # A shear leaves its ridge where the examples end. A dear surrogate adds them where they lack.
    is_dear = runner.has_surrogate and not runner.calls_cheap_model
    extrapolates = training.mixture.shear is None and not is_dear
    request = FitRequest(tolerance, state.tuning, state.emulator, extrapolates)
    fitted = fit_emulator(blank, examples, training.modes, request)
    state.tuning, state.emulator = fitted.tuning, fitted.emulator
    return ValueFit(position, drop, fitted)
