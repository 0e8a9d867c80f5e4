"""The parts of a chain's rows, for a run that emulated the log-likelihood and not the products."""

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import PolynomialFeatures

from smcdar_jax.core.covariance import whitener
from smcdar_jax.integrations.cobaya.division import Division
from smcdar_jax.results.result import Result

NOTE = (
    "The log-likelihood was emulated better than the theory's products. So the chain's chi2 "
    "columns, and the parameters that the theory derives, come from a quadratic fit to the runs."
)


def regressed_parts(division: Division, result: Result) -> dict[str, np.ndarray]:
    """By the misfit, of products that are quadratic in the runs nearest to the samples."""
    kept, samples = result.evaluations, result.samples
    assert kept is not None and kept.output_codes is not None
    draws, runs = (
        np.column_stack([each[n] for n in division.inputs]) for each in (samples, kept.parameters)
    )
    whiten = whitener(np.linalg.cholesky(np.atleast_2d(np.cov(draws.T))))
    draws, runs = ((each - draws.mean(axis=0)) @ whiten for each in (draws, runs))
    features, order = PolynomialFeatures(2).fit(draws), np.argsort((runs**2).sum(axis=1))
    rows = order[np.isfinite(kept.log_likelihood[order])][: 3 * features.n_output_features_]
    fit = RidgeCV(10.0 ** np.arange(-8, 2)).fit(
        features.transform(runs[rows]), kept.output_codes[rows]
    )
    codes, found = fit.predict(features.transform(draws)).reshape(len(draws), -1), []
    for row in range(len(draws)):
        value = division.misfit(
            {name: samples[name][row] for name in division.names}, kept.decoded(codes[row])
        )
        found.append(value[1] if isinstance(value, tuple) else None)
    usual = next(filter(None, found))  # for a row whose fitted products are impossible
    return {name: np.array([(each or usual)[name] for each in found]) for name in usual}
