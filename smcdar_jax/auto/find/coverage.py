"""The optima as they bear on one proposal: which have mass that it lacks, and how they join it."""

import numpy as np

from smcdar_jax.auto.explore.proposal import Proposal, log_target
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.optima import NEGLIGIBLE, Optimum
from smcdar_jax.core.box import log_stretch, to_box
from smcdar_jax.core.covariance import Cloud, whitener
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import points_for_a_shape, pooled_cholesky, with_component

_SLIGHT = 4.0  # while tempering, an optimum whose log mass is this far below the proposal's waits
UNCOVERED = 3.0  # by which log(target / mixture) at a missed optimum tops its typical value
_WEIGHT = 0.05  # of an included optimum, in the mixture
_MOST_INCLUDED = 8  # at a time


class Coverage:
    """The proposal's log mass is about `log_mass`."""

    def __init__(self, finder: Finder, proposal: Proposal, log_mass: float) -> None:
        self.finder, self.runner, self.scale = finder, finder.runner, finder.surface.scale
        self.proposal = proposal
        self.log_mass = log_mass
        self.temperature = proposal.powers.likelihood

    def missed(self) -> list[tuple[Optimum, float]]:
        """Those that matter and that the mixture does not cover, the heaviest first.

        With each is the log of its mass over the proposal's.
        """
        optima = self.finder.state.optima
        if not optima:
            return []
        tops = np.array([each.position for each in optima])
        values = np.array([each.log_likelihood for each in optima])
        heights = log_target(
            self.runner.locate(self.proposal.mixture, tops), self.proposal.powers, values
        )
        heights = heights - log_stretch(tops, self.runner.is_bounded).sum(axis=1) - self.log_mass
        least = -NEGLIGIBLE if self.temperature == 1 else -_SLIGHT
        widest = np.log(np.sqrt(2 * np.pi) * self.scale).sum()
        rows = np.flatnonzero((heights + widest > least) & (self.excess(tops, values) > UNCOVERED))
        weighed = [
            (optima[row], heights[row] + optima[row].log_volume(self.scale, self.temperature))
            for row in rows
        ]
        return sorted((pair for pair in weighed if pair[1] > least), key=lambda pair: -pair[1])

    def include(self, cloud: Cloud) -> tuple[Mixture, Cloud]:
        """Add missed optima to the mixture and to its cloud, and evaluate around them."""
        runner, mixture, ledger = self.runner, self.proposal.mixture, self.finder.ledger
        dimension = cloud.position.shape[1]
        wanted, normals = points_for_a_shape(dimension), []
        missed = self.missed()[:_MOST_INCLUDED]
        most = min(2 * wanted / max(len(missed), 2), wanted)
        for optimum, _ in missed:
            chart, cholesky = self._shape_at(optimum)
            centre = chart.to_own(optimum.position[None])[0]
            normals.append((centre, cholesky))
            steps = runner.context.generator.standard_normal((2 * wanted, dimension)) @ cholesky.T
            draws = runner.context.wrap(chart.from_own(centre + steps))
            history = chart.to_own(ledger.history(dimension).position)
            seen = _is_within(history, [(centre, whitener(cholesky))]).sum()
            count = int(np.clip(wanted - seen, 0, min(most, self.finder.plan.remaining / 2)))
            ledger.log_likelihood_once(runner.possible(mixture, draws)[:count])
            cloud = cloud.joined(draws, _WEIGHT)
        spare = np.count_nonzero(mixture.weights == 0) if mixture.shear is None else 0
        if len(normals) > spare:
            return runner.fit_mixture(cloud, None, mixture.shear), cloud
        for centre, cholesky in normals:
            mixture = with_component(mixture, centre, cholesky, _WEIGHT)
        return mixture, cloud

    def _shape_at(self, optimum: Optimum) -> tuple[Mixture, np.ndarray]:
        """A covariance's factor, in a mixture's coordinates. Laplace's would leave a bent ridge."""
        mixture, top = self.proposal.mixture, to_box(optimum.position, self.runner.is_bounded)
        if mixture.shear is not None and mixture.shear.is_near_ridge(top[None])[0]:
            return mixture, pooled_cholesky(mixture)
        return mixture._replace(shear=None), optimum.cholesky(self.scale, self.temperature)

    def excess(self, position: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
        """log(target / mixture), less its typical value."""
        points = self.runner.locate(self.proposal.mixture, position)
        heights = log_target(points, self.proposal.powers, log_likelihood)
        return heights - points.log_mixture - self.log_mass

    def is_inside(self, position: np.ndarray) -> np.ndarray:
        weights, means, _, whiteners, *_ = mixture = self.proposal.mixture
        normals = list(zip(means[weights > 0], whiteners[weights > 0], strict=True))
        return _is_within(mixture.to_own(position), normals)

    def is_covered(self, position: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
        return self.is_inside(position) & (self.excess(position, log_likelihood) < UNCOVERED)


def _is_within(points: np.ndarray, normals: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Whether the squared distance to some centre is at most four sds above its mean."""
    dimension, within = points.shape[1], np.zeros(len(points), bool)
    for centre, whiten in normals:
        distance = (((points - centre) @ whiten) ** 2).sum(axis=1)
        within |= distance < dimension + 4 * (2 * dimension) ** 0.5
    return within
