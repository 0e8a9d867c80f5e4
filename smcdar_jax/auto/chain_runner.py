"""Scoring points and running subchains on a guide, in blocks of one compiled shape."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smcdar_jax.auto import subchain
from smcdar_jax.auto.guide import Guide, Scored
from smcdar_jax.auto.subchain import Chain, Randomness
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.mixture import Mixture, draw_radii
from smcdar_jax.core.mixture_fit import num_slots
from smcdar_jax.emulation.emulator import Emulator, Inputs
from smcdar_jax.evaluation.compiled.threads import map_blocks
from smcdar_jax.kernels.stage import Workshop
from smcdar_jax.modelling.priors.space import ParameterSpace

_SEGMENT = 10  # steps in one compiled call
_RELATIVE_SIZES = np.array([1.0, 0.45, 0.15])  # of local steps, for the narrow places


class ChainRunner:
    """Works with a JAX surrogate, a black box or none."""

    def __init__(
        self,
        workshop: Workshop,
        space: ParameterSpace,
        block_size: int,
        gradients: bool,
        threads: bool,
    ) -> None:
        self.workshop, self.space = workshop, space
        self.block_size, self.gradients = block_size, gradients
        evaluator = workshop.ledger.surrogate_evaluator
        self.has_surrogate = evaluator is not None
        self.traced = None if evaluator is None else evaluator.traced
        self.on_host = self.has_surrogate and self.traced is None
        self.threads = threads and (evaluator is None or self.on_host or evaluator.thread_safe)

    def blank_emulator(self) -> Emulator:
        dimension, components = self.space.dimension, self.workshop.ledger.account.num_components
        inputs = Inputs(self.space.bounded, self.space.angles)
        return Emulator.blank(inputs, dimension, num_slots(dimension), components)

    def score(self, guide: Guide, position: np.ndarray) -> Scored:
        return self._score(guide, position, self._components(guide, position))

    def locate(self, mixture: Mixture, position: np.ndarray) -> Scored:
        """Score points on the mixture alone."""
        fixed = self.workshop.base, jax.device_put(mixture)
        return self._in_blocks(lambda block: subchain.locate(*fixed, block), position)

    def run(
        self, guide: Guide, start: Scored, lengths: np.ndarray, jump_share: float, step_size: float
    ) -> Chain:
        """Chains of these lengths, which must not depend on where the chains are."""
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

        if self.on_host:
            for done in range(longest):
                random = Randomness(*(field[0] for field in steps(generator, lengths - done, 1)))
                chain = self._host_step(guide, chain, random)
            return chain

        def run_block(block: tuple[Chain, np.ndarray, np.ndarray]) -> Chain:
            chain, lengths, seeds = block
            own = np.random.default_rng(seeds[0])
            for done in range(0, longest, _SEGMENT):
                random, count = steps(own, lengths - done, _SEGMENT), min(_SEGMENT, longest - done)
                chain = subchain.advance(*fixed, chain, random, count, self.gradients)
            return chain

        fixed = self.workshop.base, _on_device(guide), self.traced
        if self.has_surrogate:
            calls = longest + -(-longest // _SEGMENT)
            self.workshop.ledger.count_surrogate((size + -size % self.block_size) * calls)
        # Each block draws from its own stream, so that threads cannot change the result.
        return self._in_blocks(run_block, (chain, lengths, generator.integers(2**63, size=size)))

    def _host_step(self, guide: Guide, chain: Chain, random: Randomness) -> Chain:
        position, chosen = self._in_blocks(
            lambda block: subchain.propose_step(guide.mixture, *block), (chain.point, random)
        )
        active = np.isfinite(random.log_uniform)
        components = np.zeros((len(position), guide.emulator.regions.component_weights.shape[1]))
        components[active] = self._components(guide, position[active])
        new = self._score(guide, position, components)
        return self._in_blocks(
            lambda block: subchain.accept_step(guide.mixture, *block), (chain, new, chosen, random)
        )

    def _score(self, guide: Guide, position: np.ndarray, components: np.ndarray) -> Scored:
        fixed = self.workshop.base, _on_device(guide)
        return self._in_blocks(lambda block: subchain.score(*fixed, *block), (position, components))

    def _components(self, guide: Guide, position: np.ndarray) -> np.ndarray:
        shape = (len(position), guide.emulator.regions.component_weights.shape[1])
        if not guide.emulator.uses_surrogate:
            return np.zeros(shape)
        return np.broadcast_to(self.workshop.ledger.components(position), shape)

    @single_threaded
    def _in_blocks(self, function: Callable[[Any], Any], batch: Any) -> Any:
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
        results = map_blocks(apply, firsts) if self.threads else map(apply, firsts)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *results)


def _on_device(guide: Guide) -> Guide:
    """One transfer serves every block. Python floats become arrays, so that types never vary."""
    return jax.device_put(jax.tree.map(np.asarray, guide))
