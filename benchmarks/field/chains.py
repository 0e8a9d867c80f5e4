"""References for the PEtab problems whose ridges are too thin for importance sampling.

Many Markov chains run on the likelihood itself. A run of "auto" only says where they start. Their
steps take the shape of a mixture's nearest component, and bridge sampling gives the evidence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from sklearn.mixture import GaussianMixture

from benchmarks.field.catalogue import Answer, describe

_CHAINS, _COMPONENTS, _REFITS = 400, 40, 3
_FRESH_SHARE = 0.3  # of the steps, which go to a new draw of the mixture
_BRIDGE_SHARE = 0.1  # of the evaluations


class Reference(NamedTuple):
    answer: Answer
    effective_size: float  # of the worst parameter's mean, from the spread between chains
    drift: float  # its largest change between the halves of the kept steps, in sds


class _Mixture:
    def __init__(self, points: np.ndarray, generator: np.random.Generator) -> None:
        rows = generator.choice(len(points), min(len(points), 20_000), replace=False)
        self.count = min(_COMPONENTS, len(points) // (5 * points.shape[1]))
        self.fit = GaussianMixture(self.count, reg_covar=1e-7, max_iter=40, random_state=0)
        self.fit.fit(points[rows])
        self.roots, self.generator = np.linalg.cholesky(self.fit.covariances_), generator

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self.fit.score_samples(points)

    def draw(self, count: int) -> np.ndarray:
        chosen = self.generator.choice(self.count, count, p=self.fit.weights_)
        return self.fit.means_[chosen] + self._noise(chosen)

    def offer(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New points, and the log of the chance of going back over that of going there."""
        rows, shares = np.arange(len(points)), self.fit.predict_proba(points)
        chosen = (shares.cumsum(axis=1) > self.generator.random((len(rows), 1))).argmax(axis=1)
        near = points + 10 ** self.generator.uniform(-1, -0.1, (len(rows), 1)) * self._noise(chosen)
        with np.errstate(divide="ignore"):
            back = np.log(self.fit.predict_proba(near)[rows, chosen] / shares[rows, chosen])
        fresh, is_fresh = self.draw(len(rows)), self.generator.random(len(rows)) < _FRESH_SHARE
        return (
            np.where(is_fresh[:, None], fresh, near),
            np.where(is_fresh, self.log_density(points) - self.log_density(fresh), back),
        )

    def _noise(self, chosen: np.ndarray) -> np.ndarray:
        normal = self.generator.standard_normal((len(chosen), self.roots.shape[1]))
        return np.einsum("nij,nj->ni", self.roots[chosen], normal)


def reference(simulator: Any, pilot: dict[str, np.ndarray], evaluations: int) -> Reference:
    """The first half of the steps is burn-in, during which the mixtures are fitted again.

    Each half of the chains moves by a fit to the other. A fit to their own points would drain the
    ridge's thin arms, since it would make those points look better covered than they are.
    """
    generator, log_posterior = np.random.default_rng(0), _log_posterior(simulator)
    seen = np.array_split(np.column_stack([pilot[name] for name in simulator.names]), 2)
    points = np.vstack([generator.choice(each, _CHAINS // 2) for each in seen])
    heights, half = log_posterior(points), int((1 - _BRIDGE_SHARE) * evaluations) // (2 * _CHAINS)
    for steps in [half // _REFITS] * _REFITS + [half]:
        mixtures, path, path_heights = [_Mixture(each, generator) for each in seen[::-1]], [], []
        for _ in range(steps):
            offers = map(_Mixture.offer, mixtures, np.split(points, 2))
            offered, back = map(np.concatenate, zip(*offers, strict=True))
            found = log_posterior(offered)
            accepted = found - heights + back > -generator.standard_exponential(_CHAINS)
            points = np.where(accepted[:, None], offered, points)
            path.append(points)
            path_heights.append(heights := np.where(accepted, found, heights))
        seen = [np.vstack(each) for each in np.split(np.array(path), 2, axis=1)]
    mixture, kept, draws = mixtures[0], np.array(path), np.vstack(seen)
    fresh, heights = mixture.draw(int(_BRIDGE_SHARE * evaluations)), np.array(path_heights)
    evidence = _bridge(
        log_posterior(fresh) - mixture.log_density(fresh),
        heights[:, : _CHAINS // 2] - mixture.log_density(seen[0]).reshape(half, -1),
    )
    first, second = (part.mean(axis=(0, 1)) for part in np.array_split(kept, 2))
    return Reference(
        Answer(describe(dict(zip(simulator.names, draws.T, strict=True))), *evidence),
        float(np.min(_CHAINS * draws.var(axis=0) / kept.mean(axis=0).var(axis=0))),
        float(np.max(abs(second - first) / draws.std(axis=0))),
    )


def _log_posterior(simulator: Any) -> Callable[[np.ndarray], np.ndarray]:
    low, high = simulator.low, simulator.high
    priors = [stats.uniform(a, b - a) for a, b in zip(low, high, strict=True)]
    for name, (mean, sd) in simulator.normal_priors.items():
        at = simulator.names.index(name)
        priors[at] = stats.truncnorm((low[at] - mean) / sd, (high[at] - mean) / sd, mean, sd)

    def at_points(points: np.ndarray) -> np.ndarray:
        values = sum(prior.logpdf(column) for prior, column in zip(priors, points.T, strict=True))
        for row in np.flatnonzero(np.isfinite(values)):
            values[row] += simulator.log_likelihood(points[row])
        return values

    return at_points


def _bridge(at_fresh: np.ndarray, at_chains: np.ndarray) -> tuple[float, float]:
    """Bridge sampling's iteration, on log(posterior / mixture) at each set of draws."""
    value = float(np.median(at_chains))
    for _ in range(200):
        forward = special.expit(at_fresh - value)
        backward = special.expit(value - at_chains).mean(axis=0)  # by chain
        value += np.log(forward.mean() / backward.mean()) / 2
    errors = (stats.sem(each) / each.mean() for each in (forward, backward))
    return value, float(np.hypot(*errors))
