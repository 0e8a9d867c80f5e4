"""Scoring points and running subchains on a guide, in blocks of one compiled shape."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from smcdar_jax.auto import subchain
from smcdar_jax.auto.guide import Guide, Scored, emulated_misfit
from smcdar_jax.auto.subchain import Chain, Randomness
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.mixture import Mixture, draw_radii
from smcdar_jax.core.mixture_fit import num_slots
from smcdar_jax.emulation.emulator import Emulator, Inputs
from smcdar_jax.emulation.outputs import OutputEmulator
from smcdar_jax.evaluation.compiled.threads import map_blocks
from smcdar_jax.evaluation.evaluator import Evaluator
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.kernels.stage import Workshop
from smcdar_jax.modelling.priors.space import ParameterSpace

_SEGMENT = 10  # steps in one compiled call
_RELATIVE_SIZES = np.array([1.0, 0.45, 0.15])  # of local steps, for the narrow places
# The explorers call a surrogate some hundred thousand times, and save only some evaluations.
# So they are given it once the run has cost several times as much as those calls will.
_DIRECT_CALLS = 2_500_000
_FIRST_COST = 2500  # what nearly any run comes to spend


class ChainRunner:
    """Works with a JAX surrogate, a black box, a forward model's misfit or none of them."""

    def __init__(
        self,
        workshop: Workshop,
        space: ParameterSpace,
        block_size: int,
        gradients: bool,
        threads: bool,
    ) -> None:
        self.workshop, self.ledger, self.space = workshop, workshop.ledger, space
        self.inputs, self.block_size = Inputs(space.bounded, space.angles), block_size
        self._gradients, self._threads = gradients, threads
        self.forward = self.ledger if isinstance(self.ledger, ForwardLedger) else None
        self.has_surrogate = self.ledger.surrogate_evaluator is not None and self.forward is None
        self.ignores_cost = False

    @property
    def is_direct(self) -> bool:
        """Whether explorers may call the surrogate or a coarse model. If not, it is learnt."""
        spent = max(self.ledger.num_full, _FIRST_COST)
        return self.ignores_cost or spent * self.workshop.cost_ratio >= _DIRECT_CALLS

    def is_on_host(self, guide: Guide) -> bool:
        if guide.outputs is not None and guide.outputs.coarse_level:
            return True
        evaluator = self._evaluator(guide)
        return evaluator is not None and evaluator.traced is None

    def takes_gradients(self, guide: Guide) -> bool:
        if not self._gradients or self.is_on_host(guide):
            return False
        return (evaluator := self._evaluator(guide)) is None or evaluator.differentiable

    def blank_emulator(self) -> Emulator:
        dimension, components = self.space.dimension, self.ledger.account.num_components
        return Emulator.blank(self.inputs, dimension, num_slots(dimension), components)

    def score(self, guide: Guide, position: np.ndarray) -> Scored:
        points = self.score_given(guide, position, self._components(guide, position))
        if self.ledger.is_allowed is None:
            return points
        barrier = np.where(self.ledger.is_allowed(position), 0.0, -np.inf)
        return points._replace(
            log_prior=points.log_prior + barrier, log_guide=points.log_guide + barrier
        )

    def score_given(self, guide: Guide, position: np.ndarray, components: np.ndarray) -> Scored:
        fixed = self.workshop.base, _on_device(guide._replace(outputs=None))
        return self._in_blocks(lambda block: subchain.score(*fixed, *block), (position, components))

    def outputs(self, emulator: OutputEmulator, position: np.ndarray) -> np.ndarray:
        """A forward model's emulated outputs."""
        assert self.forward is not None
        coarse, placed = None, jax.device_put(emulator)
        if emulator.coarse_level:
            coarse = self.forward.coarse_outputs(int(emulator.coarse_level), position)
        return self._in_blocks(
            lambda block: subchain.emulated_outputs(placed, *block), (position, coarse)
        )

    def locate(self, mixture: Mixture, position: np.ndarray) -> Scored:
        """Score points on the mixture alone."""
        fixed = self.workshop.base, jax.device_put(mixture)
        return self._in_blocks(lambda block: subchain.locate(*fixed, block), position)

    def possible(self, mixture: Mixture, position: np.ndarray) -> np.ndarray:
        """Those of the positions that the prior allows."""
        position = position[np.isfinite(self.locate(mixture, position).log_prior)]
        is_allowed = self.ledger.is_allowed
        return (
            position if is_allowed is None or not len(position) else position[is_allowed(position)]
        )

    def run(
        self, guide: Guide, start: Scored, lengths: np.ndarray, jump_share: float, step_size: float
    ) -> Chain:
        """Chains of these lengths, which must not depend on where the chains are."""
        chain = self._run(guide, start, lengths, jump_share, step_size)
        if self.ledger.is_allowed is None:
            return chain
        # The chains ignored the constraint, so this is a last step of Metropolis-Hastings.
        is_refused = ~self.ledger.is_allowed(chain.point.position)
        for new, old in zip(chain.point, start, strict=True):
            new[is_refused] = old[is_refused]
        return chain._replace(jumps=chain.jumps * ~is_refused)

    def _run(
        self, guide: Guide, start: Scored, lengths: np.ndarray, jump_share: float, step_size: float
    ) -> Chain:
        size, longest, generator = len(lengths), int(lengths.max()), self.workshop.generator
        chain, dimension = (
            Chain(start, np.zeros(size, int), np.zeros(size, int)),
            start.position.shape[1],
        )

        def steps(generator: np.random.Generator, remaining: np.ndarray, count: int) -> Randomness:
            shape = (count, len(remaining))
            is_jump = generator.random(shape) < jump_share
            local_size = step_size * generator.choice(_RELATIVE_SIZES, shape)
            active = np.arange(count)[:, None] < remaining
            return Randomness(
                generator.standard_normal((*shape, dimension)),
                np.where(is_jump, draw_radii(generator, shape), local_size),
                is_jump,
                generator.random(shape),
                np.where(active, -generator.standard_exponential(shape), np.inf),
            )

        if self.is_on_host(guide):
            for done in range(longest):
                random = Randomness(*(field[0] for field in steps(generator, lengths - done, 1)))
                chain = self._host_step(guide, chain, random)
            return chain

        def run_block(block: tuple[Chain, np.ndarray, np.ndarray]) -> Chain:
            chain, lengths, seeds = block
            own = np.random.default_rng(seeds[0])
            for done in range(0, longest, _SEGMENT):
                random, count = steps(own, lengths - done, _SEGMENT), min(_SEGMENT, longest - done)
                chain = subchain.advance(*fixed, chain, random, count, gradients)
            return chain

        evaluator, gradients = self._evaluator(guide), self.takes_gradients(guide)
        traced = None if evaluator is None else evaluator.traced
        if guide.outputs is not None:
            traced = Partial(emulated_misfit, traced, jax.device_put(guide.outputs))
        elif traced is not None:
            calls = longest + -(-longest // _SEGMENT)
            self.ledger.count_surrogate((size + -size % self.block_size) * calls)
        fixed = self.workshop.base, _on_device(guide._replace(outputs=None)), traced
        # Each block draws from its own stream, so that threads cannot change the result.
        batch = chain, lengths, generator.integers(2**63, size=size)
        return self._in_blocks(run_block, batch, evaluator)

    def _host_step(self, guide: Guide, chain: Chain, random: Randomness) -> Chain:
        position, chosen = self._in_blocks(
            lambda block: subchain.propose_step(guide.mixture, *block), (chain.point, random)
        )
        active = np.isfinite(random.log_uniform)
        components = np.zeros((len(position), guide.emulator.num_components))
        components[active] = self._components(guide, position[active])
        new = self.score_given(guide, position, components)
        return self._in_blocks(
            lambda block: subchain.accept_step(guide.mixture, *block), (chain, new, chosen, random)
        )

    def _evaluator(self, guide: Guide) -> Evaluator | None:
        """The user's function that the guide calls."""
        if guide.outputs is not None:
            assert self.forward is not None
            return self.forward.misfit_evaluator
        evaluator = self.ledger.surrogate_evaluator if self.has_surrogate else None
        # A JAX surrogate stays in even when it is set aside, so that nothing compiles again.
        stays = evaluator is not None and evaluator.traced is not None and self.is_direct
        return evaluator if stays or guide.emulator.uses_surrogate else None

    def _components(self, guide: Guide, position: np.ndarray) -> np.ndarray:
        shape = (len(position), guide.emulator.num_components)
        if not (guide.emulator.uses_surrogate and len(position)):
            return np.zeros(shape)
        if guide.outputs is None or self.forward is None:
            return np.broadcast_to(self.ledger.components(position), shape)
        if self.is_on_host(guide):
            parts = [position[rows] for rows in self.forward.slices(len(position))]
            found = [self.forward.misfit(at, self.outputs(guide.outputs, at)) for at in parts]
            return np.concatenate([rows[:, :1] for rows in found])
        misfit = self.forward.misfit_evaluator
        fixed = misfit.traced, jax.device_put(guide.outputs)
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
            return jax.tree.map(np.asarray, function(block))

        firsts = list(range(0, size, self.block_size))
        threads = self._threads and (calls is None or calls.thread_safe)
        results = map_blocks(apply, firsts) if threads else map(apply, firsts)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *results)


def _on_device(guide: Guide) -> Guide:
    """One transfer serves every block. Python floats become arrays, so that types never vary."""
    return jax.device_put(jax.tree.map(np.asarray, guide))
