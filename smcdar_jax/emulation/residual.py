"""Fitting the emulator to full evaluations that have already been paid for."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.core.covariance import Cloud, safe_cholesky, whitener
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.emulation.emulator import Emulator
from smcdar_jax.emulation.ridge import RidgeFit, bounded_loss, robust_ridge

_FREE = 100.0  # relaxes the penalty on the few features that every fit should have
_MAX_QUADRATIC_TERMS = 1400  # all cross terms, up to 52 dimensions
_MAX_LOCAL_TERMS = 100  # the same for each mixture component, up to 14
_GOOD_ENOUGH = 0.01  # a loss below this leaves nothing to gain


class Examples(NamedTuple):
    """Points where the likelihood is known."""

    position: np.ndarray
    log_likelihood: np.ndarray
    log_prior: np.ndarray
    components: np.ndarray
    weights: np.ndarray  # how much each matters to the current target

    def rows(self, rows: np.ndarray) -> "Examples":
        return Examples(*(field[rows] for field in self))


class _Regression(NamedTuple):
    component_weights: np.ndarray
    prior_weight: float
    surrogate_scale: float
    quadratic: np.ndarray  # coefficients of `_quadratic_features`
    intercept: float
    values: np.ndarray  # at the examples; NaN where there is no prediction
    loss: float


class Trend(NamedTuple):
    """The part of an emulator that needs no mixture, in units of the tempered log density."""

    examples: Examples
    temperature: float
    level: float
    response: np.ndarray
    centre: np.ndarray
    whiten: np.ndarray
    regression: _Regression

    def underrated(self) -> np.ndarray:
        """The examples that are far better than the trend says, or that it cannot judge."""
        error = self.response - self.regression.values
        return ~(error < 1.5 + 4 * np.nanmedian(np.abs(error)))


def wanted_examples(dimension: int) -> int:
    """How many examples a fit can put to use."""
    terms = dimension * (dimension + 1) // 2
    return 1500 if terms > _MAX_QUADRATIC_TERMS else max(1500, 2 * terms)


@single_threaded
def fit_trend(examples: Examples, temperature: float, use_surrogate: bool) -> Trend:
    """The better of two trends by leave-one-out error: with the surrogate, and without it."""
    cloud = Cloud(examples.position, examples.weights / examples.weights.sum())
    centre, whiten = cloud.weights @ cloud.position, whitener(safe_cholesky(cloud.covariance()))
    affordable = min(_MAX_QUADRATIC_TERMS, 2 * examples.weights.sum())
    features = _quadratic_features((examples.position - centre) @ whiten, affordable)
    level = float(np.median(examples.log_likelihood))
    response = temperature * (examples.log_likelihood - level)

    best = _learn_trend(examples, features, response)
    if use_surrogate and best.loss > _GOOD_ENOUGH:
        corrected = _correct_surrogate(examples, features, response, temperature)
        best = corrected if corrected is not None and corrected.loss < best.loss else best
    return Trend(examples, temperature, level, response, centre, whiten, best)


@single_threaded
def fit_emulator(fitted: Trend, mixture: Mixture, responsibilities: np.ndarray) -> Emulator:
    """Add each mixture component's own correction to the trend."""
    examples, temperature, level, response, centre, whiten, trend = fitted
    emulator = Emulator.blank(mixture, examples.components.shape[1])

    def store(slot: int, frame: np.ndarray, coefficients: np.ndarray, constant: float) -> None:
        slopes, form = _quadratic_form(coefficients / temperature, len(frame))
        emulator.slopes[slot], emulator.curvatures[slot] = slopes, frame @ form
        emulator.constants[slot] = constant / temperature

    emulator.centres[:] = np.vstack([centre, mixture.means])
    emulator.whiteners[:] = np.concatenate([whiten[None], mixture.whiteners])
    store(0, whiten, trend.quadratic, trend.intercept)
    if trend.loss > _GOOD_ENOUGH and np.count_nonzero(mixture.weights) > 1:
        for label in np.flatnonzero(mixture.weights).tolist():
            fit = _fit_local(fitted, mixture, label, responsibilities[:, label])
            if fit is not None:
                emulator.trend_weights[label] = fit.coefficients[0]
                store(label + 1, mixture.whiteners[label], fit.coefficients[1:], fit.intercept)
    scaled = trend.surrogate_scale * examples.components.sum(axis=1) if trend.surrogate_scale else 0
    corrections = (response - scaled)[np.isfinite(trend.values)]
    typical, highest = np.quantile(corrections, [0.5, 0.995])
    return emulator._replace(
        surrogate_scale=np.array(trend.surrogate_scale / temperature),
        ceiling=np.array((highest + 1 + (highest - typical) / 2) / temperature),
        component_weights=trend.component_weights / temperature,
        prior_weight=np.array(trend.prior_weight / temperature),
        trend_level=np.array(level),
    )


def _learn_trend(examples: Examples, features: np.ndarray, response: np.ndarray) -> _Regression:
    """The trend with no surrogate. The log prior lets |u|² describe the posterior's roundness."""
    design = np.column_stack([examples.log_prior, features])
    fit = robust_ridge(design, response, examples.weights, _freedom(design, examples, 1))
    return _Regression(
        np.zeros(examples.components.shape[1]),
        fit.coefficients[0],
        0.0,
        fit.coefficients[1:],
        fit.intercept,
        design @ fit.coefficients + fit.intercept,
        bounded_loss(fit.errors, examples.weights),
    )


def _correct_surrogate(
    examples: Examples, features: np.ndarray, response: np.ndarray, temperature: float
) -> _Regression | None:
    """The trend as the surrogate plus a regression of its error. None if it is mostly unusable."""
    usable = (np.abs(examples.components) < 1e100).all(axis=1)
    if examples.weights[usable].sum() < 0.9 * examples.weights.sum():
        return None
    components, weights = temperature * examples.components[usable], examples.weights[usable]
    total = components.sum(axis=1)
    # A component is worth a coefficient only if there are several, and the data to support them.
    kept = components.shape[1] if 1 < components.shape[1] < weights.sum() else 0
    design = np.column_stack([total, features[usable], components[:, :kept]])
    fit = robust_ridge(design, response[usable] - total, weights, _freedom(design, examples, 1))
    component_weights = np.full(components.shape[1], 1 + fit.coefficients[0])
    component_weights[:kept] += fit.coefficients[1 + features.shape[1] :]
    values, errors = np.full(len(response), np.nan), np.full(len(response), 10.0)
    values[usable], errors[usable] = total + design @ fit.coefficients + fit.intercept, fit.errors
    return _Regression(
        temperature * component_weights,
        0.0,
        temperature * max(float(component_weights.mean()), 0.0),
        fit.coefficients[1 : 1 + features.shape[1]],
        fit.intercept,
        values,
        bounded_loss(errors, examples.weights),
    )


def _fit_local(
    fitted: Trend, mixture: Mixture, label: int, responsibility: np.ndarray
) -> RidgeFit | None:
    """One mixture component's correction to the trend, if it has the data for one."""
    examples, response, trend = fitted.examples, fitted.response, fitted.regression
    weights = examples.weights * responsibility
    rows = np.flatnonzero((responsibility > 0.02) & np.isfinite(trend.values))
    if len(rows) < 8 or weights[rows].sum() < 4:
        return None
    whitened = (examples.position[rows] - mixture.means[label]) @ mixture.whiteners[label]
    features = _quadratic_features(whitened, min(_MAX_LOCAL_TERMS, 2 * weights.sum()))
    design = np.column_stack([trend.values[rows], features])
    freedom = np.sqrt(_freedom(design, examples, 1))
    return robust_ridge(design, (response - trend.values)[rows], weights[rows], freedom)


def _freedom(design: np.ndarray, examples: Examples, leading: int) -> np.ndarray:
    """The leading columns, |u|² and the linear terms are barely penalised."""
    free = leading + 1 + examples.position.shape[1]
    return np.where(np.arange(design.shape[1]) < free, _FREE, 1.0)


def _quadratic_features(whitened: np.ndarray, affordable: float) -> np.ndarray:
    """|u|², u, the squares, and the cross terms if that many are affordable."""
    dimension = whitened.shape[1]
    first, second = np.triu_indices(dimension, 1)
    columns = [(whitened**2).sum(axis=1, keepdims=True), whitened, whitened**2]
    if len(first) <= affordable:
        columns.append(whitened[:, first] * whitened[:, second])
    return np.hstack(columns)


def _quadratic_form(coefficients: np.ndarray, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """(b, A) such that the features times the coefficients are b·u + uᵀAu."""
    roundness, slopes, squares, crosses = np.split(
        coefficients, [1, 1 + dimension, 1 + 2 * dimension]
    )
    form = np.diag(roundness + squares)
    if len(crosses):
        form[np.triu_indices(dimension, 1)] = crosses
    return slopes, form
