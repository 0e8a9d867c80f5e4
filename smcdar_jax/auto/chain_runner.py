"""Running subchains for any number of particles, in blocks of one compiled shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from smcdar_jax.auto import subchain
from smcdar_jax.auto.guide import Guide, Scored
from smcdar_jax.auto.subchain import Chain, Randomness
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.mixture import draw_radii
from smcdar_jax.evaluation.compiled.threads import map_blocks
from smcdar_jax.kernels.mutator import Workshop

_SEGMENT = 10  # steps in one compiled call
_RELATIVE_SIZES = np.array([1.0, 0.45, 0.15])


class Itinerary(NamedTuple):
    """What each chain does. It must not depend on where the chain is."""

    length: np.ndarray
    jump_share: np.ndarray
    log_bound: np.ndarray

    @classmethod
    def uniform(cls, size: int, length: int) -> "Itinerary":
        return cls(np.full(size, length), np.full(size, 0.5), np.full(size, np.inf))


def start_chains(point: Scored) -> Chain:
    size = len(point.log_guide)
    return Chain(point, np.zeros(size), np.zeros(size, int), np.zeros(size, int))


class ChainRunner:
    """Scores points and advances chains, with a JAX surrogate, a black box or none."""

    def __init__(
        self, workshop: Workshop, block_size: int, gradients: bool, threads: bool = True
    ) -> None:
        self.workshop, self.block_size, self.gradients = workshop, block_size, gradients
        evaluator = workshop.ledger.surrogate_evaluator
        self.has_surrogate = evaluator is not None
        self.traced = None if evaluator is None else evaluator.traced
        self.on_host = self.has_surrogate and self.traced is None
        self.threads = threads and (evaluator is None or self.on_host or evaluator.thread_safe)

    def needs_surrogate(self, guide: Guide) -> bool:
        return guide.target.powers.surrogate > 0 or bool(guide.emulator.component_weights.any())

    def score(
        self, guide: Guide, position: np.ndarray, components: np.ndarray | None = None
    ) -> Scored:
        if components is None:
            components = self._components(guide, position)
        return self._in_blocks(lambda block: subchain.score(guide, *block), (position, components))

    def score_mixture(self, guide: Guide, position: np.ndarray) -> Scored:
        """Only the prior and the mixture's terms hold: the surrogate is not run."""
        zeros = np.zeros((len(position), len(guide.emulator.component_weights)))
        return self.score(guide, position, zeros)

    def start(self, guide: Guide, position: np.ndarray) -> Chain:
        if not self.gradients:
            return start_chains(self.score(guide, position))
        self._count(len(position), 1)
        scored = self._in_blocks(
            lambda block: subchain.score_with_gradient(guide, self.traced, block), position
        )
        return start_chains(scored)

    def run(self, guide: Guide, chain: Chain, itinerary: Itinerary, step_size: float) -> Chain:
        longest = int(itinerary.length.max())
        if self.on_host:
            for first in range(longest):
                steps = _draw_steps(self.workshop.generator, itinerary, first, 1, guide, step_size)
                chain = self._host_step(guide, chain, Randomness(*(field[0] for field in steps)))
            return chain

        def run_block(block: tuple[Chain, Itinerary, np.ndarray]) -> Chain:
            chain, itinerary, seeds = block
            generator = np.random.default_rng(seeds[0])
            for first in range(0, longest, _SEGMENT):
                steps = _draw_steps(generator, itinerary, first, _SEGMENT, guide, step_size)
                count = min(_SEGMENT, longest - first)
                chain = subchain.advance(guide, self.traced, chain, steps, count, self.gradients)
            return chain

        size = len(itinerary.length)
        self._count(size, longest)
        # Each block draws from its own stream, so that threads cannot change the result.
        seeds = self.workshop.generator.integers(2**63, size=size)
        return self._in_blocks(run_block, (chain, itinerary, seeds))

    def _host_step(self, guide: Guide, chain: Chain, random: Randomness) -> Chain:
        position, chosen = self._in_blocks(
            lambda block: subchain.propose_step(guide.mixture, *block), (chain.point, random)
        )
        active = np.isfinite(random.log_uniform)
        components = np.zeros((len(position), len(guide.emulator.component_weights)))
        components[active] = self._components(guide, position[active])
        new = self.score(guide, position, components)
        return self._in_blocks(
            lambda block: subchain.accept_step(guide.mixture, *block), (chain, new, chosen, random)
        )

    def _components(self, guide: Guide, position: np.ndarray) -> np.ndarray:
        shape = (len(position), len(guide.emulator.component_weights))
        if not self.needs_surrogate(guide):
            return np.zeros(shape)
        return np.broadcast_to(self.workshop.ledger.components(position), shape)

    def _count(self, size: int, steps: int) -> None:
        if self.has_surrogate:
            self.workshop.ledger.count_surrogate((size + -size % self.block_size) * steps)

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


def _draw_steps(
    generator: np.random.Generator,
    itinerary: Itinerary,
    first: int,
    count: int,
    guide: Guide,
    step_size: float,
) -> Randomness:
    shape = (count, len(itinerary.length))
    is_jump = generator.random(shape) < itinerary.jump_share
    local_size = step_size * _RELATIVE_SIZES[generator.integers(len(_RELATIVE_SIZES), size=shape)]
    active = first + np.arange(count)[:, None] < itinerary.length
    return Randomness(
        generator.standard_normal((*shape, guide.mixture.means.shape[1])),
        np.where(is_jump, draw_radii(generator, shape), local_size),
        is_jump,
        generator.random(shape),
        np.where(active, -generator.standard_exponential(shape), np.inf),
        np.tile(itinerary.log_bound, (count, 1)),
    )
