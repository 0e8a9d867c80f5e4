"""A traced function, split into its arrays and its code, so that models alike compile only once."""

import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial, wraps
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import Jaxpr
from jax.tree_util import Partial

from smcdar_jax.evaluation.compiled.batched import Batched
from smcdar_jax.evaluation.compiled.callbacks import protect_callbacks
from smcdar_jax.evaluation.compiled.chunks import measure, points_in_memory
from smcdar_jax.evaluation.compiled.data import SplitData
from smcdar_jax.evaluation.compiled.devices import platform
from smcdar_jax.evaluation.compiled.fingerprint import fingerprint
from smcdar_jax.evaluation.compiled.precision import describe_rounded, float64_tracing
from smcdar_jax.evaluation.compiled.staging import Staged, all_constants, run_jaxpr
from smcdar_jax.evaluation.layout import Layout

Function = TypeVar("Function", bound=Callable[..., Any])

_KEPT = 32  # pieces of code that outlive their models, for the next: a few models' worth
# XLA's older code generator takes a third less time over them, and its code is as fast.
_FOR_SMALL_STEPS = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else None
)


class Code:
    """A jaxpr of `(*arrays, position)`. All that is compiled from it lives as long as it does."""

    def __init__(self, original: Jaxpr) -> None:
        self.workload = workload = measure(original)
        jaxpr = self._original = original
        if workload.has_foreign_calls:
            with float64_tracing():
                jaxpr = protect_callbacks(original)
        self._is_rewritten = jaxpr is not original
        self._inputs = [_abstract(var.aval) for var in jaxpr.invars]
        self.outputs = [_abstract(var.aval) for var in jaxpr.outvars]
        self._batched: dict[Any, Batched] = {}
        self._compiling = threading.Lock()

        # JAX's caches hold these functions, so they must not hold `self`.
        def run(arrays: Sequence[Any], position: jax.Array) -> list[jax.Array]:
            return run_jaxpr(jaxpr, *arrays, position)

        def at_one(arrays: Sequence[Any], position: jax.Array) -> jax.Array:
            return run(arrays, position)[0]

        # False for callbacks and foreign calls that have no rule for `vmap`.
        self.vectorises = vectorises = not workload.has_foreign_calls or self._traces(
            lambda arrays, at: jax.vmap(run, (None, 0))(arrays, at[None])
        )

        def at_each(arrays: Sequence[Any], positions: jax.Array) -> jax.Array:
            at: Callable[..., Any] = partial(at_one, arrays)
            width = workload.lapack_width if platform() == "cpu" else None
            if not vectorises or width in (0, 1):
                return jax.lax.map(at, positions)
            room = points_in_memory(workload)
            if room < len(positions):
                width = min(room, width or room)
                if not workload.has_foreign_calls:  # or a gradient would keep every chunk's arrays
                    at = jax.checkpoint(at, prevent_cse=False)
            if width is None or width >= len(positions):
                return jax.vmap(at)(positions)
            # A divisor, because a remainder would compile the function again.
            width = next(size for size in range(width, 0, -1) if len(positions) % size == 0)
            return jax.lax.map(at, positions, batch_size=width)

        self._run, self.at_one, self.at_each = run, at_one, at_each
        _owners[at_one] = _owners[at_each] = self

    def batched(self, chunk_size: int, devices: Sequence[Any]) -> Batched:
        key = (chunk_size, *devices)
        with self._compiling:
            if key not in self._batched:
                shapes = self._inputs, self.outputs
                self._batched[key] = Batched(self._run, *shapes, chunk_size, devices)
        return self._batched[key]

    @cached_property
    def differentiable(self) -> bool:
        # A callback in a custom derivative is out of `protect_callbacks`' reach.
        if not self.vectorises or (self._is_rewritten and self.workload.calls_python):
            return False
        original = self._original  # the rewritten callbacks would pass for constants

        def total(arrays: Sequence[Any], position: jax.Array) -> jax.Array:
            return run_jaxpr(original, *arrays, position)[0].sum()

        return self._traces(jax.grad(total, argnums=1))

    def _traces(self, function: Callable[[Any, Any], Any]) -> bool:
        try:
            with float64_tracing():
                jax.eval_shape(function, self._inputs[:-1], self._inputs[-1])
        except Exception:  # each primitive refuses with an exception of its own choice
            return False
        return True


_known: weakref.WeakValueDictionary[Hashable, Code] = weakref.WeakValueDictionary()
_owners: weakref.WeakValueDictionary[Any, Code] = weakref.WeakValueDictionary()
_recent: deque[Code] = deque(maxlen=_KEPT)


class Program:
    """A staged function of `(*data arrays, position)`. Keep it while its partials are in use."""

    def __init__(self, staged: Staged, *, takes_data: bool = False) -> None:
        self.takes_data = takes_data
        self.layout: Layout = []
        self.rounded = describe_rounded(all_constants(staged))
        key = fingerprint(staged.jaxpr)
        self.code = _known.get(key) or _known.setdefault(key, Code(staged.jaxpr))
        _recent.append(self.code)
        with jax.enable_x64(True):
            self._constants = jax.device_put(staged.constants)

    def arguments(self, data: SplitData | None = None) -> list[jax.Array]:
        """The captured constants and the data, on the device."""
        if data is None or not self.takes_data:
            return self._constants
        with jax.enable_x64(True):
            return [*self._constants, *jax.device_put(data.arrays)]

    def at_one(self, data: SplitData | None = None) -> Partial:
        """Its first output at one position, to pass into compiled code as an argument."""
        return Partial(self.code.at_one, self.arguments(data))


def jit_by_code(function: Function, *, is_small: bool = False) -> Function:
    """`jax.jit` for a function that is given programs' partials, with static keywords.

    A plain `jax.jit` would keep an executable for every model that it ever saw. A function
    that `is_small` is made of many little steps, and is never called from compiled code.
    """
    by_structure: dict[Any, Any] = {}

    @wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        key = jax.tree.structure(args), *static.items()
        jitted = by_structure.get(key)
        if jitted is None:
            own = wraps(function)(lambda *args: function(*args, **static))
            options = _FOR_SMALL_STEPS if is_small and platform() == "cpu" else None
            jitted = by_structure.setdefault(key, jax.jit(own, compiler_options=options))
            for code in _codes_in(args):
                weakref.finalize(code, by_structure.pop, key, None).atexit = False
        return jitted(*args)

    return cast(Function, call)


def is_safe_on_threads(functions: Any, count: float) -> bool:
    """Whether the linear algebra of these partials may run at so many points beside others."""
    widths = (code.workload.lapack_width for code in _codes_in(functions))
    return platform() != "cpu" or all(width is None or width >= count for width in widths)


def _codes_in(tree: Any) -> Iterator[Code]:
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Partial)):
        if isinstance(leaf, Partial):
            code = _owners.get(leaf.func)
            if code is not None:
                yield code
            yield from _codes_in(leaf.args)


def _abstract(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)
