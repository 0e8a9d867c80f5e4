"""PyTensor graphs as functions: in JAX, in PyTensor, or in PyTensor when JAX calls."""

import inspect
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
from pymc.pytensorf import find_rng_nodes
from pytensor.compile import mode as modes
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.fg import FunctionGraph

from smcdar_jax.evaluation.compiled.callbacks import protect_callbacks
from smcdar_jax.evaluation.compiled.precision import float64_tracing
from smcdar_jax.evaluation.compiled.staging import Staged, stage
from smcdar_jax.integrations.pymc.dispatch import private_dispatch

Shapes = Sequence[tuple[int, ...]]

# Neither waits for a C compiler. The second has the rewrites that keep a density's digits.
PLAIN = "FAST_COMPILE"
STABLE = modes.Mode("py", "fast_run").excluding("fusion", "cxx_only", "BlasOpt", "inplace")
# What PyTensor and NumPy raise for a parameter that is out of range.
OUT_OF_RANGE = (ValueError, ArithmeticError, AssertionError)
# Translating rewrites the graphs inside the user's loops in place, in a PyTensor with this option.
_OPTION = inspect.signature(clone_get_equiv).parameters.get("clone_inner_graphs")
_WITH_LOOPS = {_OPTION.name: True} if _OPTION and _OPTION.default is False else {}


def tensor(variable: Any) -> Any:
    """Without the names that `pymc.dims` gives its axes."""
    return variable.values if hasattr(variable.type, "dims") else variable


def is_random(outputs: Sequence[Any]) -> bool:
    return bool(find_rng_nodes(outputs))


def compiled(inputs: Sequence[Any], outputs: Sequence[Any], mode: Any = None) -> Any:
    """As PyMC compiles it, with failed parameter checks as -inf."""
    with pm.Model(model=None):  # the model whose block we are in may have turned them off
        return pm.compile(
            list(inputs),
            list(map(tensor, outputs)),
            mode=mode,
            on_unused_input="ignore",
            allow_input_downcast=True,
        )


def in_jax(inputs: Sequence[Any], shapes: Shapes, outputs: Sequence[Any]) -> Staged | None:
    """None if JAX cannot run it."""
    if not outputs:
        return stage(lambda *_: [], *_examples(shapes))
    if is_random(outputs):
        return None
    outputs = list(map(tensor, outputs))
    twins = clone_get_equiv(inputs, outputs, **_WITH_LOOPS)
    graph = FunctionGraph([twins[i] for i in inputs], [twins[o] for o in outputs], clone=False)
    with private_dispatch() as funcify, float64_tracing(), warnings.catch_warnings(action="ignore"):
        try:
            modes.JAX.including("local_check_parameter_to_ninf_switch").optimizer.rewrite(graph)
            function = funcify(graph)
            with jax.numpy_rank_promotion("allow"):
                return stage(lambda *args: [*map(jnp.asarray, function(*args))], *_examples(shapes))
        except Exception:  # each operation refuses with an exception of its own choice
            return None


def for_jax(inputs: Sequence[Any], shapes: Shapes, outputs: Sequence[Any]) -> Callable[..., Any]:
    """A function that JAX can trace. The outputs that it cannot compute, PyTensor computes."""
    whole = in_jax(inputs, shapes, outputs)
    if whole is not None:
        return whole.__call__
    if len(outputs) == 1:
        return _called_back(inputs, shapes, outputs[0]).__call__
    parts = [for_jax(inputs, shapes, [output]) for output in outputs]
    return lambda *args: [part(*args)[0] for part in parts]


def output_shapes(inputs: Sequence[Any], shapes: Shapes, outputs: Sequence[Any]) -> Shapes:
    function = compiled(inputs, [tensor(output).shape for output in outputs], PLAIN)
    with np.errstate(all="ignore"):
        return [tuple(map(int, shape)) for shape in function(*map(np.ones, shapes))]


def _called_back(inputs: Sequence[Any], shapes: Shapes, output: Any) -> Staged:
    function, (shape,) = compiled(inputs, [output]), output_shapes(inputs, shapes, [output])
    turn = threading.Lock()  # a compiled function keeps its values in itself

    def on_host(*batches: Any) -> np.ndarray:
        arrays = list(map(np.asarray, batches))
        leading = arrays[0].shape[: arrays[0].ndim - len(shapes[0])]
        values = np.full((*leading, *shape), np.nan)
        with turn, np.errstate(all="ignore"):
            for index in np.ndindex(leading):
                with suppress(*OUT_OF_RANGE):
                    values[index] = function(*(array[index] for array in arrays))[0]
        return values

    def call(*args: jax.Array) -> list[jax.Array]:
        # Gradients only steer proposals, which stay valid without this part of them.
        args, (result,) = jax.lax.stop_gradient(args), _examples([shape])
        return [jax.pure_callback(on_host, result, *args, vmap_method="broadcast_all")]

    staged = stage(call, *_examples(shapes))
    with float64_tracing():
        return staged._replace(jaxpr=protect_callbacks(staged.jaxpr))


def _examples(shapes: Shapes) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
