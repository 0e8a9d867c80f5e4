"""Finding modes that the explorers never had, or lost on the way.

A climb on the real posterior takes a lead to a peak, and a peak that the mixture misses joins it.
"""

from dataclasses import dataclass, field

import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.guide import Guide, log_target
from smcdar_jax.auto.leads import MAX_LEADS, Leads
from smcdar_jax.auto.leaps import leaps
from smcdar_jax.auto.plan import Plan
from smcdar_jax.core.circle import wrap
from smcdar_jax.core.climbing import Peak, climb, measure_peak
from smcdar_jax.core.covariance import Cloud, whitener
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import fit_mixture, points_for_a_shape, with_component

_MAX_COMPARED, _BEST = 5000, 200  # evaluations among which hilltops are sought
_CLIMBERS = 2  # at a time, or as many as fill a round
_LEAP_LEADS = 4
_MORE_MODES = 0.7  # the power of the number of known modes by which the search for others grows
# A peak whose log mass is this far below the guide's is left out: on the way, and at the end.
_SLIGHT, _NEGLIGIBLE = 4.0, 8.0
_UNCOVERED = 3.0  # by which log(target / mixture) at a missed peak tops its typical value
_WEIGHT = 0.05  # of an included peak, in the mixture


@dataclass
class CandidateState:
    scale: np.ndarray = field(default_factory=lambda: np.ones(0))  # of the prior's coordinates
    leads: Leads = field(default_factory=Leads)
    peaks: list[Peak] = field(default_factory=list)

    def wrap(self, seams: np.ndarray) -> None:
        self.leads.wrap(seams)
        self.peaks = [peak._replace(position=wrap(peak.position, seams)) for peak in self.peaks]


class CandidateModes:
    """Peaks as they bear on one guide, whose log mass is about `log_mass`."""

    def __init__(
        self, runner: ChainRunner, plan: Plan, state: CandidateState, guide: Guide, log_mass: float
    ) -> None:
        self.runner, self.ledger, self.state = runner, runner.context.ledger, state
        self.guide, self.log_mass, self.temperature = guide, log_mass, guide.powers.likelihood
        self.plan, self.wrap = plan, runner.context.wrap
        self.least_mass = -_NEGLIGIBLE if self.temperature == 1 else -_SLIGHT

    def follow(self, allowance: float) -> float:
        """Climb from the best leads until about `allowance` evaluations are spent.

        Returns the log of the largest mass that was found outside the guide, over the guide's.
        """
        if not self.plan.can_climb:
            return -np.inf
        climbers = max(_CLIMBERS, (self.plan.round_size or 0) // len(self.state.scale))
        allowance *= int(self.guide.emulator.num_regions) ** _MORE_MODES
        limit, found, queue = self.ledger.num_full + allowance, -np.inf, self._leads()
        while queue and self.ledger.num_full < limit and self.plan.can_climb:
            starts, queue = np.array(queue[:climbers]), queue[climbers:]
            self.state.leads.mark_followed(starts)
            tops, heights = climb(
                self._log_posterior, starts, self.state.scale, self._is_covered, self.ledger.noise
            )
            mass = max(map(self._record, self.wrap(tops), heights))
            if mass > self.least_mass:
                found = max(found, mass)
                if self.temperature == 1:  # where there was one, there may be more
                    queue, limit = queue or self._leads(), self.ledger.num_full + allowance
        return found

    def leap_from(self, sample: np.ndarray, count: int) -> None:
        """Look for hills near the mode that has this sample. The highest become leads."""
        if not self.plan.can_climb:
            return
        count, generator = int(min(count, self.plan.spare / 4)), self.runner.context.generator
        points = self.wrap(leaps(sample, self.state.scale, count, generator))
        if not len(points):
            return
        # On the prior's scale they would all pass for the mode itself.
        position, spread = np.vstack([sample, points]), sample.std(axis=0) + 1e-100
        heights = np.append(np.full(len(sample), np.inf), self._log_posterior(points))
        is_known, leads = ~np.isfinite(heights), self.state.leads
        tops = leads.hilltops(position, heights, is_known, spread, self._log_posterior)
        best = np.array(tops[:_LEAP_LEADS])
        leads.note(best, np.full(len(best), np.inf))

    def include(self, cloud: Cloud) -> tuple[Mixture, Cloud]:
        """Add missed peaks to the mixture and to its cloud, and evaluate around them."""
        mixture, generator, peaks = (
            self.guide.mixture,
            self.runner.context.generator,
            self._missed(),
        )
        choleskys = [peak.cholesky(self.state.scale, self.temperature) for peak in peaks]
        dimension = cloud.position.shape[1]
        wanted = points_for_a_shape(dimension)
        for peak, cholesky in zip(peaks, choleskys, strict=True):
            draws = peak.position + generator.standard_normal((2 * wanted, dimension)) @ cholesky.T
            draws = self.wrap(draws)
            history = self.ledger.history(dimension).position
            seen = _is_within(history, [(peak.position, whitener(cholesky))]).sum()
            self.ledger.log_likelihood_once(
                self.runner.possible(mixture, draws)[
                    : int(np.clip(wanted - seen, 0, self.plan.spare / 2))
                ]
            )
            cloud = cloud.joined(draws, _WEIGHT)
        if len(peaks) > np.count_nonzero(mixture.weights == 0):
            return fit_mixture(cloud, generator), cloud
        for peak, cholesky in zip(peaks, choleskys, strict=True):
            mixture = with_component(mixture, peak.position, cholesky, _WEIGHT)
        return mixture, cloud

    def _leads(self) -> list[np.ndarray]:
        """The two kinds in turn."""
        position, values = self.ledger.history(len(self.state.scale))
        rows = np.flatnonzero(np.isfinite(values))
        best = rows[np.argsort(values[rows])[-_BEST:]]
        rows = np.union1d(rows[:: -(-len(rows) // _MAX_COMPARED)], best)
        position = position[rows]
        heights = self.runner.locate(self.guide.mixture, position).log_prior + values[rows]
        is_known = self._is_inside(position) & (
            abs(self._excess(position, heights)) < _UNCOVERED / 2
        )
        leads = self.state.leads
        hilltops = leads.hilltops(
            position, heights, is_known, self.state.scale, self._log_posterior
        )
        kinds = [lead.position for lead in leads.waiting], hilltops
        return [kind[rank] for rank in range(MAX_LEADS) for kind in kinds if rank < len(kind)]

    def _record(self, top: np.ndarray, height: float) -> float:
        """Measure and keep a new peak that could matter. Returns its log mass over the guide's."""
        point, value = top[None], np.array([height])
        # If it trails even at the prior's width, it only falls further behind in later stages.
        widest = self._tempered(point, value)[0] + _log_volume(self.state.scale)
        if self._is_covered(point, value)[0] or widest < self.log_mass - _NEGLIGIBLE:
            return -np.inf
        self.state.peaks.append(measure_peak(self._log_posterior, top, height, self.state.scale))
        return float(self._log_masses(self.state.peaks[-1:])[0])

    def _missed(self) -> list[Peak]:
        """The peaks that matter and that the mixture does not cover, the heaviest first."""
        if not (peaks := self.state.peaks):
            return []
        tops, heights, _ = map(np.array, zip(*peaks, strict=True))
        masses = self._log_masses(peaks)
        missed = (self._excess(tops, heights) > _UNCOVERED) & (masses > self.least_mass)
        return [peaks[index] for index in np.argsort(-masses) if missed[index]]

    def _log_posterior(self, position: np.ndarray) -> np.ndarray:
        """These points stay out of the history: they lie too close together to learn from."""
        position = self.wrap(position)
        log_prior = self.runner.locate(self.guide.mixture, position).log_prior
        values, possible = np.full(len(position), -np.inf), np.isfinite(log_prior)
        values[possible] = self.ledger.log_likelihood(position[possible])
        return log_prior + values

    def _tempered(self, position: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The log target, at points with these heights on the posterior."""
        points = self.runner.locate(self.guide.mixture, position)
        return log_target(points, self.guide.powers, heights - points.log_prior)

    def _excess(self, position: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """log(target / mixture), less its typical value."""
        log_mixture = self.runner.locate(self.guide.mixture, position).log_mixture
        return self._tempered(position, heights) - log_mixture - self.log_mass

    def _log_masses(self, peaks: list[Peak]) -> np.ndarray:
        tops, heights, _ = map(np.array, zip(*peaks, strict=True))
        widths = [np.diag(peak.cholesky(self.state.scale, self.temperature)) for peak in peaks]
        return self._tempered(tops, heights) + list(map(_log_volume, widths)) - self.log_mass

    def _is_covered(self, position: np.ndarray, heights: np.ndarray) -> np.ndarray:
        position = self.wrap(position)
        peaks = [(p.position, whitener(p.cholesky(self.state.scale))) for p in self.state.peaks]
        by_mixture = self._is_inside(position) & (self._excess(position, heights) < _UNCOVERED)
        return by_mixture | _is_within(position, peaks, spreads=0)

    def _is_inside(self, position: np.ndarray) -> np.ndarray:
        weights, means, _, whiteners = self.guide.mixture
        return _is_within(
            position, list(zip(means[weights > 0], whiteners[weights > 0], strict=True))
        )


def _log_volume(widths: np.ndarray) -> float:
    return float(np.log(np.sqrt(2 * np.pi) * widths).sum())


def _is_within(
    position: np.ndarray, normals: list[tuple[np.ndarray, np.ndarray]], spreads: float = 4
) -> np.ndarray:
    """Whether the squared distance to some centre is at most so many sds above its mean."""
    dimension, within = position.shape[1], np.zeros(len(position), bool)
    for centre, whiten in normals:
        distance = (((position - centre) @ whiten) ** 2).sum(axis=1)
        within |= distance < dimension + spreads * (2 * dimension) ** 0.5
    return within
