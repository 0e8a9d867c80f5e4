"""Simulated spectra of the cosmic microwave background, from CAMB, under Cobaya's usual priors.

The temperature and E-mode spectra are binned, with the cosmic variance and noise of a satellite
like Planck. The reference fits a quadratic to the spectra near the truth. It owes nothing to
"auto".
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import special

import smcdar_jax as smc
from benchmarks.field.catalogue import Answer, describe

PARAMETERS = {  # the truth, and the ends of a uniform prior
    "ombh2": (0.0224, 0.005, 0.1),
    "omch2": (0.12, 0.001, 0.99),
    "H0": (67.4, 20.0, 100.0),
    "tau": (0.055, 0.01, 0.8),
    "logA": (3.045, 1.61, 3.91),
    "ns": (0.965, 0.8, 1.2),
}
TRUTH, LOW, HIGH = np.array(list(PARAMETERS.values())).T
EDGES = np.r_[2, 5, 8, 12, 20, 30:1501:30]  # of the bins of multipoles
_SKY = 0.6  # the share that is seen
_NOISE, _BEAM = np.radians(np.array([[35.0], [60.0]]) / 60), np.radians(7 / 60)  # µK radians; FWHM
_DESIGN, _DRAWS = 84, 400_000  # for the reference: runs of CAMB, and draws of its quadratic
_REACH = 20.0  # in sds


def spectra(params: dict[str, float]) -> np.ndarray:
    """Band powers in µK², or NaN where CAMB refuses the cosmology."""
    import camb

    given = {name: float(params[name]) for name in PARAMETERS if name != "logA"}
    try:
        settings = camb.set_params(
            **given, As=1e-10 * np.exp(params["logA"]), lmax=EDGES[-1], lens_potential_accuracy=0
        )
        powers = camb.get_results(settings).get_lensed_scalar_cls(EDGES[-1], CMB_unit="muK")
    except (camb.CAMBError, ValueError):
        return np.full(2 * (len(EDGES) - 1), np.nan)
    return binned(powers[:, :2].T)


def binned(powers: np.ndarray) -> np.ndarray:
    return (np.add.reduceat(powers[:, : EDGES[-1]], EDGES[:-1], axis=1) / np.diff(EDGES)).ravel()


def at(point: np.ndarray) -> np.ndarray:
    return spectra(dict(zip(PARAMETERS, point, strict=True)))


@cache
def observations() -> tuple[np.ndarray, np.ndarray]:
    """The band powers and their sds."""
    middle, signal = (EDGES[:-1] + EDGES[1:] - 1) / 2, at(TRUTH).reshape(2, -1)
    squared = middle * (middle + 1)
    noise = _NOISE**2 * np.exp(squared * _BEAM**2 / (8 * np.log(2))) * squared / (2 * np.pi)
    sd = ((signal + noise) / np.sqrt((middle + 0.5) * np.diff(EDGES) * _SKY)).ravel()
    return signal.ravel() + sd * np.random.default_rng(0).standard_normal(len(sd)), sd


def misfit(_: object, output: np.ndarray) -> np.ndarray:
    observed, sd = observations()
    return -0.5 * (((output - observed) / sd) ** 2).sum(axis=-1)


class Quadratic(NamedTuple):
    """The band powers' logarithms, in scores of a normal approximation of the posterior."""

    mean: np.ndarray
    root: np.ndarray
    coefficients: np.ndarray

    def features(self, points: np.ndarray) -> np.ndarray:
        """Far out, the squares stop growing."""
        scores = np.linalg.solve(self.root.T, (points - self.mean).T).T
        first, second = np.triu_indices(len(self.mean))
        reach = np.maximum(np.linalg.norm(scores, axis=1, keepdims=True) / _REACH, 1)
        return np.c_[np.ones(len(scores)), scores, scores[:, first] * scores[:, second] / reach**2]

    def at(self, points: np.ndarray) -> np.ndarray:
        """Far out, they level off within a factor of 20, as the true ones do."""
        change = self.features(points)[:, 1:] @ self.coefficients[1:]
        return np.exp(self.coefficients[0] + 3 * np.tanh(change / 3))

    def draws(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """In sds, and as parameters, of those that the prior allows."""
        scores = 1.5 * np.random.default_rng(seed).standard_normal((count, len(TRUTH)))
        points = self.mean + scores @ self.root
        is_inside = ((points > LOW) & (points < HIGH)).all(axis=1)
        return scores[is_inside], points[is_inside]


def quadratic() -> Quadratic:
    (observed, sd), steps, centre = observations(), np.diag(0.01 * TRUTH), at(TRUTH)
    slopes = np.array([(at(TRUTH + step) - centre) / sd for step in steps])
    root = np.linalg.cholesky(np.linalg.inv(slopes @ slopes.T)).T @ steps
    mean = TRUTH + np.linalg.lstsq(slopes.T, (observed - centre) / sd)[0] @ steps
    points = (frame := Quadratic(mean, root, np.empty(0))).draws(_DESIGN, 0)[1]
    fit = np.linalg.lstsq(frame.features(points), np.log([at(point) for point in points]))[0]
    return frame._replace(coefficients=fit)


def reference() -> Answer:
    scores, points = (fit := quadratic()).draws(_DRAWS, 1)
    log_weights = misfit(None, fit.at(points)) + (scores**2).sum(axis=1) / 4.5
    volume = np.linalg.slogdet(np.sqrt(2 * np.pi) * 1.5 * fit.root / (HIGH - LOW))[1]
    columns = describe(dict(zip(PARAMETERS, points.T, strict=True)), special.softmax(log_weights))
    return Answer(columns, special.logsumexp(log_weights) + volume - np.log(_DRAWS), 0.01)


def model() -> smc.Model:
    observations()
    prior = {name: dist.Uniform(low, high) for name, (_, low, high) in PARAMETERS.items()}
    return smc.Model.from_forward(prior, smc.BlackBox(spectra), misfit)
