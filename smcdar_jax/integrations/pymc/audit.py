"""Comparing each variable's draws with its density, and making up for what differs.

| Finding | Remedy |
| --- | --- |
| The density is a constant times that of the draws | It is divided by that constant |
| Its transform or its checks rule out most draws | A proposal takes their place |
| There are no draws, or they follow another density | The same, and a doubt about the evidence |
"""

import numpy as np
from pymc.distributions.custom import CustomDistRV
from scipy.stats import rankdata

from smcdar_jax.core.evidence import Estimate
from smcdar_jax.integrations.pymc.draws import Draws
from smcdar_jax.integrations.pymc.lkj import lkj_log_mass
from smcdar_jax.integrations.pymc.prior import Prior
from smcdar_jax.integrations.pymc.proposal import Proposal, fit_proposal
from smcdar_jax.integrations.pymc.settling import settled
from smcdar_jax.modelling.priors.draw_test import (
    LEAST_DRAWS,
    MOST_STRAYS,
    USABLE_ERROR,
    DrawTest,
    differs_from_one,
)

_LEAST_KEPT = 0.25  # of the draws; the others are particles wasted
_EVIDENCE = "If it is not normalised, the evidence is off by that factor, but the samples are not."


class Audit:
    """It goes through the variables in order, with a fixed seed.

    Attributes:
        log_masses: What to take from each variable's term, so that it is normalised.
        error: The standard error of their sum.
        draws_need_weights: Whether some come from a proposal, or lie outside the prior.
    """

    def __init__(self, prior: Prior) -> None:
        self.prior, self.draws = prior, Draws(prior)
        self.log_masses = np.array([lkj_log_mass(rv) for rv in prior.variables.values()])
        self.error = 0.0
        self.doubts: list[str] = []
        self._generator = np.random.default_rng(0)
        self._points = np.zeros((LEAST_DRAWS, prior.dimension))
        self._done: list[str] = []
        with np.errstate(all="ignore"):
            for name in prior.variables:
                self._done.append(name)
                if len(prior.columns[name]):
                    self._add(name)
        lost = 1 - len(self._possible(self._done)) / LEAST_DRAWS
        self.draws_need_weights = bool(self.draws.proposals) or lost > MOST_STRAYS

    def _add(self, name: str) -> None:
        wanted = _LEAST_KEPT * len(self._points)
        had = len(self._possible(self._done[:-1]))
        try:
            self._points = self.draws.redrawn(self._generator, self._points, name)
        except NotImplementedError:
            self._points[:, self.prior.columns[name]] = np.nan
            self._propose_without_draws(name)
            return
        if self._is_part_of_an_observation(name):
            self._propose([name], self._points)
        elif len(self._possible(self._done)) < min(wanted, had):
            self._propose(*self._settle(name))
            self._doubt_if_custom(name)
        elif not self._normalise(name):
            self._propose(*self._settle(name))
            self.doubts.append(
                f"PyMC's draws of {name!r} do not follow its density. The density was used, as in "
                f"pm.sample, so check that it is the one you mean. {_EVIDENCE}"
            )

    def _normalise(self, name: str) -> bool:
        """False if no constant makes the density that of the draws."""
        points = self._possible(self._done)
        typical = by_centrality(points)
        mass = self._log_mass(name, typical[0])
        if mass is None:
            return False
        if not differs_from_one(mass):
            if mass.standard_error > USABLE_ERROR:
                self._doubt_if_custom(name)
            return True
        if self.draws.conditionals[name].parents:  # on which the constant must not depend
            other = self._log_mass(name, typical[len(typical) * 3 // 4])
            if other is None or differs_from_one(mass.times(other._replace(value=-other.value))):
                return False
        self.log_masses[self.prior.indices_of([name])] += mass.value
        self.error = float(np.hypot(self.error, mass.standard_error))
        if mass.standard_error > USABLE_ERROR:
            self.doubts.append(
                f"PyMC's density for {name!r} is not normalised, and its constant could be "
                f"measured only to within {mass.standard_error:.2g} in the log. The evidence is "
                "as uncertain, but the samples are not affected."
            )
        return True

    def _log_mass(self, name: str, parents: np.ndarray) -> Estimate | None:
        """Given the parents' values in this point. None if the draws follow another density."""
        points = self._points
        if self.draws.conditionals[name].parents:
            points = np.tile(parents, (LEAST_DRAWS, 1))
            points = self.draws.redrawn(self._generator, points, name)
        columns, (index,) = self.prior.columns[name], self.prior.indices_of([name])

        def log_density(own: np.ndarray) -> np.ndarray:
            moved = np.tile(parents, (len(own), 1))
            moved[:, columns] = own
            return self.prior.terms_at(moved)[:, index] - self.log_masses[index]

        own = points[:, columns]
        own = own[np.isfinite(own).all(axis=1) & np.isfinite(log_density(own))]
        kept = len(own) / len(points)
        if kept < _LEAST_KEPT**2:  # too few to say anything by
            return Estimate(0.0, np.inf)
        # What a transform cuts away stays out of the density, as it does in PyMC.
        test = DrawTest(own, lambda own: log_density(own) - np.log(kept))
        if test.misdrawn_axis() is not None:
            return None
        return test.closest_log_mass().times(Estimate(0.0, np.sqrt((1 - kept) / len(own))))

    def _propose_without_draws(self, name: str) -> None:
        names, points = self._settle(name)
        proposal = self._propose(names, points)
        indices = self.prior.indices_of(names)

        def log_density(own: np.ndarray) -> np.ndarray:
            points[:, proposal.columns] = own
            return (self.prior.terms_at(points) - self.log_masses)[:, indices].sum(axis=1)

        mass = DrawTest(points[:, proposal.columns], log_density).closest_log_mass()
        if differs_from_one(mass) or mass.standard_error > USABLE_ERROR:
            self.doubts.append(
                f"PyMC cannot draw from the prior of {name!r}, and its density was not found to "
                f"integrate to 1. {_EVIDENCE}"
            )

    def _settle(self, name: str) -> tuple[list[str], np.ndarray]:
        """Its ancestors move too, since a cut makes some of their values likelier than others."""
        family = {name}
        for other in reversed(self._done):
            if other in family:
                family.update(self.draws.conditionals[other].parents)
        for proposal in self.draws.proposals:
            if not family.isdisjoint(proposal.names):
                family.update(proposal.names)
        names = [n for n in self._done if n in family and not self._is_part_of_an_observation(n)]
        return names, settled(self.prior, names, self._points, self._generator)

    def _propose(self, names: list[str], points: np.ndarray) -> Proposal:
        proposal = fit_proposal(self.prior, names, points, self._generator)
        others = [each for each in self.draws.proposals if set(names).isdisjoint(each.names)]
        self.draws.proposals = [*others, proposal]
        self._points = self.draws(self._generator, LEAST_DRAWS, self._done)
        return proposal

    def _possible(self, names: list[str]) -> np.ndarray:
        terms = self.prior.terms_at(self._points)[:, self.prior.indices_of(names)]
        return self._points[np.isfinite(terms).all(axis=1)]

    def _is_part_of_an_observation(self, name: str) -> bool:
        """For missing entries of a vector, PyMC puts the whole density with the observed ones."""
        node = self.prior.variables[name].owner
        is_shared = any(rv.owner is node for rv in self.prior.model.observed_RVs)
        return is_shared and node.op.ndim_supp > 0

    def _doubt_if_custom(self, name: str) -> None:
        if isinstance(self.prior.variables[name].owner.op, CustomDistRV):
            self.doubts.append(
                f"The integral of the density of {name!r} could not be measured. {_EVIDENCE}"
            )


def by_centrality(points: np.ndarray) -> np.ndarray:
    """From the most typical to the least."""
    ranks = rankdata(points, axis=0) - (len(points) + 1) / 2
    return points[np.argsort((ranks**2).sum(axis=1))]
