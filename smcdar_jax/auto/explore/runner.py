"""Scoring points and running subchains on a proposal, in blocks of one compiled shape."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from smcdar_jax.auto.explore import subchain
from smcdar_jax.auto.explore.proposal import Proposal, Scored, emulated_misfit
from smcdar_jax.auto.explore.subchain import Chain, Pace, Shares
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.keys import new_seed
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import fit_mixture, num_slots
from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import BaseDensities, Population
from smcdar_jax.core.shear import Shear
from smcdar_jax.emulation.emulator import Emulator, Inputs
from smcdar_jax.emulation.outputs import OutputEmulator
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.evaluation.compiled.threads import map_blocks
from smcdar_jax.evaluation.evaluator import Evaluator
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.kernels.metropolis import place
from smcdar_jax.kernels.stage import Context
from smcdar_jax.modelling.priors.space import ParameterSpace

Part = TypeVar("Part")

# Explorers call a surrogate some hundred thousand times, and save only some evaluations by it.
_CHEAP_RATIO = 1000


class Runner:
    """Works with a JAX surrogate, a black box, a forward model's misfit or none of them."""

    def __init__(
        self,
        context: Context,
        space: ParameterSpace,
        block_size: int,
        gradients: bool,
        threads: bool,
        ignores_cost: bool,
    ) -> None:
        self.context, self.ledger, self.space = context, context.ledger, space
        self.inputs, self.block_size = Inputs(space.bounded, space.angles), block_size
        is_bounded = np.isin(np.arange(space.dimension), space.bounded)
        self.is_bounded = is_bounded if is_bounded.any() else None
        self._gradients, self._threads = gradients, threads
        self.forward = self.ledger if isinstance(self.ledger, ForwardLedger) else None
        self.has_surrogate = self.ledger.surrogate_evaluator is not None and self.forward is None
        self._ignores_cost = ignores_cost
        self._latest: dict[type, tuple[Any, Any]] = {}

    @property
    def calls_cheap_model(self) -> bool:
        """Whether explorers may call the surrogate or a coarse model. If not, it is learnt."""
        return self._ignores_cost or self.context.cost_ratio >= _CHEAP_RATIO

    @property
    def has_cheap_surrogate(self) -> bool:
        return self.has_surrogate and self.calls_cheap_model

    def is_on_host(self, proposal: Proposal) -> bool:
        if proposal.outputs is not None and proposal.outputs.coarse_level:
            return True
        evaluator = self._evaluator(proposal)
        return evaluator is not None and evaluator.traced is None

    def takes_gradients(self, proposal: Proposal) -> bool:
        if not self._gradients or self.is_on_host(proposal):
            return False
        evaluator = self._evaluator(proposal)
        return evaluator is None or evaluator.differentiable

    def blank_emulator(self) -> Emulator:
        dimension, components = self.space.dimension, self.ledger.account.num_components
        return Emulator.blank(self.inputs, dimension, num_slots(dimension), components)

    def fit_mixture(
        self, cloud: Cloud, previous: Mixture | None = None, shear: Shear | None = None
    ) -> Mixture:
        return fit_mixture(cloud, self.context.generator, previous, self.is_bounded, shear)

    def score(self, proposal: Proposal, position: np.ndarray) -> Scored:
        points = self.score_given(proposal, position, self._components(proposal, position))
        if self.ledger.is_allowed is None:
            return points
        barrier = np.where(self.ledger.is_allowed(position), 0.0, -np.inf)
        return points._replace(
            log_prior=points.log_prior + barrier, log_proposal=points.log_proposal + barrier
        )

    def score_given(
        self, proposal: Proposal, position: np.ndarray, components: np.ndarray
    ) -> Scored:
        fixed = self.context.base, self._on_device(proposal)
        return self._in_blocks(lambda block: subchain.score(*fixed, *block), (position, components))

    def outputs(self, emulator: OutputEmulator, position: np.ndarray) -> np.ndarray:
        """A forward model's emulated outputs."""
        assert self.forward is not None
        coarse, placed = None, self._placed(emulator)
        if emulator.coarse_level:
            coarse = self.forward.coarse_outputs(int(emulator.coarse_level), position)
        return self._in_blocks(
            lambda block: subchain.emulated_outputs(placed, *block), (position, coarse)
        )

    def locate(self, mixture: Mixture, position: np.ndarray) -> Scored:
        """Score points on the mixture alone."""
        fixed = self.context.base, self._placed(mixture)
        return self._in_blocks(lambda block: subchain.locate(*fixed, block), position)

    def as_particles(self, position: np.ndarray) -> Population:
        """With the prior's density, which is -inf where a constraint rules them out."""
        points = self._in_blocks(lambda block: place(block, self.context.base), position)
        if self.ledger.is_allowed is None:
            return points
        barrier = np.where(self.ledger.is_allowed(position), 0.0, -np.inf)
        return points._replace(log_prior=points.log_prior + barrier)

    def possible(self, mixture: Mixture, position: np.ndarray) -> np.ndarray:
        """Those of the positions that the prior allows."""
        position = position[np.isfinite(self.locate(mixture, position).log_prior)]
        is_allowed = self.ledger.is_allowed
        return (
            position if is_allowed is None or not len(position) else position[is_allowed(position)]
        )

    def run(
        self,
        proposal: Proposal,
        start: Scored,
        lengths: np.ndarray,
        shares: Shares,
        step_size: float,
    ) -> Chain:
        """Chains of these lengths, which must not depend on where the chains are."""
        chain = self._run(proposal, start, lengths, shares, step_size)
        if self.ledger.is_allowed is None:
            return chain
        # The chains ignored the constraint, so this is a last step of Metropolis-Hastings.
        is_refused = ~self.ledger.is_allowed(chain.point.position)
        for new, old in zip(chain.point, start, strict=True):
            new[is_refused] = old[is_refused]
        return chain._replace(accepted=chain.accepted * ~is_refused[:, None])

    def _run(
        self,
        proposal: Proposal,
        start: Scored,
        lengths: np.ndarray,
        shares: Shares,
        step_size: float,
    ) -> Chain:
        size, longest = len(lengths), int(lengths.max())

        def seeds() -> np.ndarray:
            """Each block has its own seed, so that threads cannot change the result."""
            seeds = [new_seed(self.context.generator) for _ in range(0, size, self.block_size)]
            return np.repeat(seeds, self.block_size)[:size]

        def pace(seeds: np.ndarray) -> Packed[Pace]:
            return Packed.of(Pace(shares, step_size, seeds[0]))

        if self.is_on_host(proposal):
            chain = Chain.at(start)
            for done in range(longest):
                chain = self._host_step(proposal, chain, lengths - done, seeds(), pace)
            return chain

        def run_block(block: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Chain:
            position, lengths, seeds = block
            return subchain.advance(*fixed, position, lengths, pace(seeds), gradients=gradients)

        fixed, gradients = self._traced(proposal), self.takes_gradients(proposal)
        own_longest = np.maximum.reduceat(lengths, np.arange(0, size, self.block_size))
        self._count_calls(proposal, self.block_size * int((own_longest + 1).sum()))
        return self._in_blocks(
            run_block, (start.position, lengths, seeds()), self._evaluator(proposal)
        )

    def _traced(self, proposal: Proposal) -> tuple[BaseDensities, Proposal, Any]:
        """The prior, the proposal and its surrogate, as compiled steps take them."""
        evaluator = self._evaluator(proposal)
        traced = None if evaluator is None else evaluator.traced
        if proposal.outputs is not None:
            traced = Partial(emulated_misfit, traced, self._placed(proposal.outputs))
        placed = self._on_device(proposal)._replace(lift=self._placed(proposal.lift))
        return self.context.base, placed, traced

    def _count_calls(self, proposal: Proposal, count: int) -> None:
        """Account for points at which compiled steps scored the proposal."""
        if proposal.outputs is None and self._evaluator(proposal) is not None:
            self.ledger.count_surrogate(count)

    def _host_step(
        self,
        proposal: Proposal,
        chain: Chain,
        remaining: np.ndarray,
        seeds: np.ndarray,
        pace: Callable[[np.ndarray], Packed[Pace]],
    ) -> Chain:
        mixture, lift = self._placed(proposal.mixture), self._placed(proposal.lift)
        offer = self._in_blocks(
            lambda block: subchain.offer_step(mixture, lift, *block[:2], pace(block[2])),
            (chain.point, remaining, seeds),
        )
        position = offer.position
        components = np.zeros((len(position), proposal.emulator.num_components))
        components[remaining > 0] = self._components(proposal, position[remaining > 0])
        new = self.score_given(proposal, position, components)
        return self._in_blocks(
            lambda block: subchain.accept_step(mixture, *block), (chain, new, offer)
        )

    def _on_device(self, proposal: Proposal) -> Proposal:
        """With no outputs or lift. Its numbers become arrays, so that their types never vary."""
        numbers = proposal._replace(mixture=None, emulator=None, outputs=None, lift=None)  # type: ignore[arg-type]
        return jax.tree.map(np.float64, numbers)._replace(
            mixture=self._placed(proposal.mixture), emulator=self._placed(proposal.emulator)
        )

    def _placed(self, part: Part) -> Part:
        """One transfer serves a mixture or an emulator for as long as it is the latest."""
        held, placed = self._latest.get(type(part), (None, part))
        if held is not part:
            arrays = jax.tree.map(np.asarray, part)
            placed = jax.device_put(arrays)
            for array in jax.tree.leaves(arrays):
                array.flags.writeable = False  # a change would not reach the device
            self._latest[type(part)] = part, placed
        return placed

    def _evaluator(self, proposal: Proposal) -> Evaluator | None:
        """The user's function that the proposal calls."""
        if proposal.outputs is not None:
            assert self.forward is not None
            return self.forward.misfit.evaluator()
        evaluator = self.ledger.surrogate_evaluator if self.has_surrogate else None
        # A JAX surrogate stays in even when it is set aside, so that nothing compiles again.
        stays = evaluator is not None and evaluator.traced is not None and self.calls_cheap_model
        return evaluator if stays or proposal.emulator.uses_surrogate else None

    def _components(self, proposal: Proposal, position: np.ndarray) -> np.ndarray:
        shape = (len(position), proposal.emulator.num_components)
        if not (proposal.emulator.uses_surrogate and len(position)):
            return np.zeros(shape)
        if proposal.outputs is None or self.forward is None:
            return np.broadcast_to(self.ledger.components(position), shape)
        if self.is_on_host(proposal):
            parts = [position[rows] for rows in self.forward.slices(len(position))]
            found = [self.forward.misfit(at, self.outputs(proposal.outputs, at)) for at in parts]
            return np.concatenate([rows[:, :1] for rows in found])
        misfit = self.forward.misfit.evaluator()
        fixed = misfit.traced, self._placed(proposal.outputs)
        return self._in_blocks(lambda at: subchain.emulated_misfit(*fixed, at), position, misfit)

    @single_threaded
    def _in_blocks(
        self, function: Callable[[Any], Any], batch: Any, calls: Evaluator | None = None
    ) -> Any:
        """Apply a function of `block_size` rows to a pytree of any number of rows."""
        leaves, structure = jax.tree.flatten(batch)
        size = len(leaves[0])

        def apply(first: int) -> Any:
            rows: Any = slice(first, first + self.block_size)
            if first + self.block_size > size:
                rows = np.minimum(np.arange(first, first + self.block_size), size - 1)
            block = jax.tree.unflatten(structure, [np.asarray(leaf)[rows] for leaf in leaves])
            with crossing():
                return jax.tree.map(np.asarray, function(block))

        firsts = list(range(0, size, self.block_size))
        threads = self._threads and (calls is None or calls.thread_safe)
        results = map_blocks(apply, firsts) if threads else map(apply, firsts)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *results)
