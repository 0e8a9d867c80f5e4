"""The parts of an emulated chain's rows that the run's own emulator does not give."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.interpolate import RBFInterpolator
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import PolynomialFeatures

from smcdar_jax.core.covariance import whitener
from smcdar_jax.integrations.cobaya.division import Division
from smcdar_jax.results.result import Result

_NOTE = (
    "The log-likelihood was emulated better than the theory's products. So the chain's chi2 "
    "columns, and the parameters that the theory derives, come from a quadratic fit to the runs."
)
_RUNS_A_TERM = 3  # of a quadratic
_REACH, _MOST_RUNS = 1.5, 2000  # that are interpolated: times the farthest sample's distance
_NOT_FINITE = np.array([np.nan, np.inf, -np.inf])


def with_rows(division: Division, result: Result) -> Result:
    """By the misfit again, if no products were emulated or a derived one is not always finite."""
    kept, samples = result.evaluations, result.samples
    assert kept is not None and kept.output_codes is not None
    draws, runs, rows = _nearest_runs(division.inputs, result)
    outputs = kept.decoded(kept.output_codes[rows])
    patches = {
        (name, column): _interpolated(runs, outputs[name][:, column], draws)
        for name in division.derived_outputs
        for column in np.flatnonzero(~np.isfinite(outputs[name]).all(axis=0))
    }
    if result.output_codes is None:
        result, products = replace(result, notes=(_NOTE,)), _regressed(runs, outputs, draws)
    elif patches:
        products = (kept.decoded(codes) for codes in result.output_codes)
    else:
        return result
    found = []
    for row, output in enumerate(products):
        output = {name: np.array(values) for name, values in output.items()}
        for (name, column), values in patches.items():
            output[name][column] = values[row]
        value = division.misfit({name: samples[name][row] for name in division.names}, output)
        found.append(value[1] if isinstance(value, tuple) else None)
    usual = next(filter(None, found))  # for a row whose fitted products are impossible
    parts = {name: np.array([(each or usual)[name] for each in found]) for name in usual}
    return replace(result, particles=result.particles | parts)


def _nearest_runs(inputs: list[str], result: Result) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples and the possible runs among them, whitened, the nearest first; and their rows."""
    kept = result.evaluations
    assert kept is not None
    draws, runs = (
        np.column_stack([each[n] for n in inputs]) for each in (result.samples, kept.parameters)
    )
    whiten = whitener(np.linalg.cholesky(np.atleast_2d(np.cov(draws.T))))
    draws, runs = ((each - draws.mean(axis=0)) @ whiten for each in (draws, runs))
    rows = np.flatnonzero(np.isfinite(kept.log_likelihood))
    rows = rows[np.unique(runs[rows], axis=0, return_index=True)[1]]
    distance = np.linalg.norm(runs[rows], axis=1)
    num_near = np.sum(distance < _REACH * np.linalg.norm(draws, axis=1).max())
    rows = rows[np.argsort(distance)][: max(min(num_near, _MOST_RUNS), _num_fitted(runs))]
    return draws, runs[rows], rows


def _num_fitted(runs: np.ndarray) -> int:
    return _RUNS_A_TERM * PolynomialFeatures(2).fit(runs).n_output_features_


def _quadratic(runs: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    features = PolynomialFeatures(2).fit(runs)
    if len(runs) == 1:
        return lambda points: np.repeat(values, len(points), axis=0)
    # A penalty for each column, or rough ones would flatten the smooth.
    fit = RidgeCV(10.0 ** np.arange(-8, 2), alpha_per_target=True)
    fit.fit(features.transform(runs), values)
    return lambda points: fit.predict(features.transform(points))


def _regressed(
    runs: np.ndarray, outputs: dict[str, np.ndarray], draws: np.ndarray
) -> Iterator[dict[str, np.ndarray]]:
    """The products at each draw. One that is not finite in a possible run counts as its mean."""
    rows = slice(_num_fitted(runs))
    table = np.ma.masked_invalid(np.hstack([each[rows] for each in outputs.values()]))
    fit = _quadratic(runs[rows], np.where(table.mask, table.mean(axis=0).filled(0), table.data))
    ends = np.cumsum([each.shape[1] for each in outputs.values()])[:-1]
    for draw in draws:
        yield dict(zip(outputs, np.split(fit(draw[None]).ravel(), ends), strict=True))


def _interpolated(runs: np.ndarray, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """A derived parameter, which is NaN or infinite among the runs in which it was."""
    is_finite, found = np.isfinite(values), np.full(len(draws), np.nan)
    if is_finite.any():
        own, fit = runs[is_finite], _quadratic(runs[is_finite], values[is_finite])
        rest = RBFInterpolator(own, values[is_finite] - fit(own), kernel="linear")
        found = fit(draws) + rest(draws)
    kinds = np.column_stack([is_finite, np.isnan(values), values == np.inf, values == -np.inf])
    kind = RBFInterpolator(runs, kinds, kernel="linear")(draws).argmax(axis=1)
    return np.where(kind == 0, found, _NOT_FINITE[kind - 1])
