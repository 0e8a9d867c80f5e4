"""From a model to the evaluators of its functions. Opening one does not run the function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from smcdar_jax.errors import LikelihoodError, ModelError
from smcdar_jax.evaluation.compiled.data import SplitData
from smcdar_jax.evaluation.compiled.evaluator import CompiledEvaluator
from smcdar_jax.evaluation.compiled.precision import warn_of_rounding
from smcdar_jax.evaluation.compiled.program import Program
from smcdar_jax.evaluation.compiled.staging import all_equations, stage, vector
from smcdar_jax.evaluation.compiled.tracing import Untraceable, headline, trace_function
from smcdar_jax.evaluation.evaluator import Evaluator, Gradient
from smcdar_jax.evaluation.layout import Layout, unpack, width
from smcdar_jax.evaluation.ledger import Absences, NoGradient
from smcdar_jax.evaluation.misfit import FILL
from smcdar_jax.evaluation.returns import Role
from smcdar_jax.evaluation.workers.blackbox import BlackBox, Remote
from smcdar_jax.evaluation.workers.call import Call
from smcdar_jax.evaluation.workers.command_evaluator import CommandEvaluator
from smcdar_jax.evaluation.workers.evaluator import VECTOR, BlackBoxEvaluator
from smcdar_jax.evaluation.workers.job import HIDDEN
from smcdar_jax.evaluation.workers.private_data import PrivateData
from smcdar_jax.evaluation.workers.shapes import Critic
from smcdar_jax.evaluation.workers.tables import is_read_by_name
from smcdar_jax.modelling.definition import is_black_box
from smcdar_jax.modelling.gradients import AdjointEvaluator, chain_rule_program, gradient_program
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.parameters import Parameters, of_vector

_OUTPUT = HIDDEN + "output"
_CHEAP_CHUNK = 32


class Evaluators:
    """Opens them for one run. `batch_size` bounds the points in a call of a JAX function."""

    def __init__(
        self, model: Model, *, batch_size: int | None = None, reject_errors: bool = False
    ) -> None:
        self.model, self.parameters = model, Parameters(model)
        self._batch_size, self._reject_errors = batch_size, reject_errors
        self._opened: list[Any] = [self.parameters]
        self._constraint: Evaluator | None = None
        self._is_read_by_name: bool | None = None

    def scalar(self, role: Role, chunk_limit: int) -> Evaluator:
        """Of the "likelihood" or the "surrogate"."""
        name = "log_likelihood" if role == "likelihood" else role
        function, parameters = getattr(self.model, name), self.parameters
        if parameters.cube is not None:
            return self._box(of_vector(function), lambda at: {VECTOR: parameters.vectors(at)}, role)
        if is_black_box(function):
            return self._box(function, parameters.at, role)
        return self._compiled(self._scalar_program(role, name), name, chunk_limit)

    @property
    def offers_gradient(self) -> bool:
        """Whether there is one to try."""
        function, forward = self.model.log_likelihood, self.model.definition.forward
        if is_black_box(function):
            return function.value_and_grad is not None
        return self.parameters.cube is None and not (forward and is_black_box(forward.function))

    def gradient(self, chunk_limit: int) -> Gradient:
        """Of the log-likelihood, through the forward model if there is one."""
        model, function = self.model, self.model.log_likelihood
        if not self.offers_gradient:
            raise NoGradient("the model is a black box with no value_and_grad")
        if not model.space.density_program.code.differentiable:
            raise NoGradient("JAX cannot differentiate the prior")
        if not is_black_box(function):
            if "gradient" not in model.compiled_with_data:
                program = gradient_program(self._differentiable(), model.space.dimension)
                model.compiled_with_data["gradient"] = program
            program = model.compiled_with_data["gradient"]
            return Gradient(self._compiled(program, "The gradient", chunk_limit))
        if "chain rule" not in model.compiled:
            model.compiled["chain rule"] = chain_rule_program(model.space)
        box = function.calling(function.value_and_grad)
        adjoint = self._box(box, self.parameters.at, "likelihood", "value_and_grad")
        return Gradient(
            AdjointEvaluator(adjoint, model.space),
            self._compiled(model.compiled["chain rule"], "The prior", 1),
        )

    def forward(self, level: int, chunk_limit: int) -> Evaluator:
        """Level 0 is the model itself; then come the coarse ones, from the finest down."""
        forward = self.model.definition.forward
        assert forward is not None
        function = forward.coarse[-level] if level else forward.function
        name = "coarse" if level else "forward"
        if is_black_box(function):
            return self._box(
                function,
                lambda at: forward.read_from(self.parameters.at(at)),
                "forward",
                f"{name} model",
            )
        return self._compiled(self._forward_program(function, name, level), name, chunk_limit)

    def misfit(self, layout: Layout, is_lenient: bool = False) -> Evaluator:
        """Of positions with their outputs appended. A lenient black box rejects what raises."""
        function, size = self.model.log_likelihood, self.model.space.dimension
        if is_black_box(function):
            return self._box(
                function.calling(_WithOutput(function.fn, layout)),
                lambda rows: self.parameters.at(rows[:, :size]) | {_OUTPUT: rows[:, size:]},
                "likelihood",
                is_dear=False,
                is_lenient=is_lenient,
            )
        return self._compiled(self._misfit_program(layout), "log_likelihood", _CHEAP_CHUNK)

    def constraint(self) -> Evaluator | None:
        """It gives 1 where the parameters are allowed. JAX runs it if it can."""
        function, model = self.model.definition.constraint, self.model
        if function is None:
            return None
        if self._constraint is not None:
            return self._constraint
        if "constraint" not in model.compiled:
            model.compiled["constraint"] = self._trace_constraint(function)
        program = model.compiled["constraint"]
        if program is not None:
            self._constraint = CompiledEvaluator(
                program, None, "constraint", self._describe, chunk_limit=256
            )
        else:
            box = function if is_black_box(function) else BlackBox(function)
            self._constraint = BlackBoxEvaluator(box, self.parameters.at, None, role="constraint")
            self._opened.append(self._constraint)
        return self._constraint

    def absences(self) -> Absences | None:
        """If the model is a study's."""
        forward, parameters = self.model.definition.forward, self.parameters
        remote = getattr(self.model.definition.expensive, "fn", None)
        if not isinstance(remote, Remote):
            return None

        def given(position: np.ndarray) -> Any:
            if parameters.cube is not None:
                return parameters.vectors(position)
            return (forward.read_from if forward else dict)(parameters.at(position))

        is_bounded = np.isin(range(self.model.space.dimension), self.model.space.bounded)
        return Absences(
            lambda at: remote.is_given_up(given(at)),
            lambda at: remote.has_come(given(at)),
            lambda at: np.where(is_bounded, expit(at), at),
        )

    def close(self) -> None:
        while self._opened:
            self._opened.pop().close()

    @cached_property
    def _data(self) -> SplitData | None:
        return None if self.model.data is None else SplitData(self.model.data)

    def _scalar_program(self, role: Role, name: str) -> Program:
        function = getattr(self.model, name)
        return self._program(function, role, name, lambda at: (self.model.space.given(at),))

    def _forward_program(self, function: Any, name: str, level: int) -> Program:
        forward, space = self.model.definition.forward, self.model.space
        assert forward is not None
        return self._program(
            function, "forward", name, lambda at: (forward.read_from(space.given(at)),), level
        )

    def _misfit_program(self, layout: Layout) -> Program:
        function, space = self.model.log_likelihood, self.model.space

        def arguments(row: jax.Array) -> tuple[Any, ...]:
            return space.given(row[: space.dimension]), unpack(row[space.dimension :], layout)

        return self._program(
            function, "likelihood", "log_likelihood", arguments, repr(layout), width(layout)
        )

    def _differentiable(self) -> Callable[[jax.Array], jax.Array]:
        """The log-likelihood at one position."""

        def at_one(program: Program) -> Any:
            if not program.code.differentiable:
                raise NoGradient("JAX cannot differentiate it, as with a while_loop or a callback")
            return program.at_one(self._data)

        forward = self.model.definition.forward
        if forward is None:
            likelihood = at_one(self._scalar_program("likelihood", "log_likelihood"))
            return lambda position: likelihood(position)[0]
        program = self._forward_program(forward.function, "forward", 0)
        outputs_at, misfit = at_one(program), at_one(self._misfit_program(program.layout))

        def through_outputs(position: jax.Array) -> jax.Array:
            outputs = outputs_at(position)
            value = misfit(jnp.concatenate([position, outputs]))[0]
            is_cut = jnp.isnan(outputs).any() & (
                jnp.isnan(value) | (forward.unread_nan == "reject")
            )
            return jnp.where(is_cut, -jnp.inf, value)

        return through_outputs

    def _trace_constraint(self, function: Any) -> Program | None:
        if is_black_box(function) or self.parameters.cube is not None:
            return None
        space = self.model.space
        try:
            return trace_function(
                function,
                "constraint",
                "constraint",
                lambda at: (space.given(at),),
                space.dimension,
                None,
            )
        except Untraceable:
            return None

    def _box(
        self,
        box: BlackBox,
        decode: Callable[[np.ndarray], dict[str, np.ndarray]],
        role: Role,
        name: str | None = None,
        is_dear: bool | None = None,
        is_lenient: bool = False,
    ) -> Evaluator:
        options: dict[str, Any] = {
            "name": name,
            "is_dear": is_dear,
            "reject_errors": self._reject_errors or is_lenient,
            "reads_by_name": self._reads_by_name,
        }
        evaluator: Evaluator
        if isinstance(box.fn, Call):
            critic = Critic(self._objection, self._may_broadcast) if role == "forward" else None
            evaluator = CommandEvaluator(box, decode, critic, role=role, **options)
        else:
            evaluator = BlackBoxEvaluator(box, decode, self.model.data, role=role, **options)
        self._opened.append(evaluator)
        return evaluator

    def _objection(self, position: np.ndarray, outputs: np.ndarray, layout: Layout) -> str | None:
        """Why the misfit cannot take outputs of this layout, if it cannot."""
        function = self.model.log_likelihood
        try:
            if not is_black_box(function):
                self._misfit_program(layout)
                return None
            here = BlackBox(_WithOutput(function.fn, layout), vectorized=function.vectorized)
            batch = self.parameters.at(position[None])
            batch[_OUTPUT] = np.where(np.isnan(outputs), FILL, outputs)[None]
            BlackBoxEvaluator(here, lambda _: batch, self.model.data, role="likelihood")(
                batch[_OUTPUT]
            )
        except Untraceable:  # no shape would mend that
            raise
        except (LikelihoodError, ModelError) as error:
            return headline(error.__cause__) if error.__cause__ else str(error)
        return None

    def _may_broadcast(self, layout: Layout) -> bool:
        """Whether the misfit has an array of which one of these could be a single row."""
        if is_black_box(self.model.log_likelihood):
            return True
        misfit = self._misfit_program(layout).at_one(self._data)
        staged = stage(
            lambda row: [misfit(row)], vector(self.model.space.dimension + width(layout))
        )
        results = [var for each in all_equations(staged.jaxpr) for var in each.outvars]
        rows = [list(getattr(var.aval, "shape", ())[1:]) for var in results]
        return any(field.shape in rows for field in layout)

    def _reads_by_name(self, table: np.ndarray) -> bool:
        """Whether the misfit takes a forward model's table by its columns' names."""
        if self._is_read_by_name is None:
            model = self.model
            somewhere = self.parameters.at(np.zeros((1, model.space.dimension)))
            params = {name: column[0] for name, column in somewhere.items()}
            data = () if model.data is None else (PrivateData(model.data).for_one_call(),)
            self._is_read_by_name = is_read_by_name(
                lambda output: model.log_likelihood(params, output, *data), table
            )
        return self._is_read_by_name

    def _compiled(self, program: Program, name: str, chunk_limit: int) -> CompiledEvaluator:
        return CompiledEvaluator(
            program,
            self._data,
            name,
            self._describe,
            chunk_limit=chunk_limit,
            batch_size=self._batch_size,
        )

    def _describe(self, row: np.ndarray) -> str:
        return self.parameters.describe(row[: self.model.space.dimension])

    def _program(
        self,
        function: Callable[..., Any],
        role: Role,
        name: str,
        arguments: Callable[[jax.Array], tuple[Any, ...]],
        variant: Any = None,
        appended: int = 0,
    ) -> Program:
        model, data = self.model, self._data
        key = ("program", name, variant, None if data is None else data.signature)
        program = model.compiled.get(key) or model.compiled_with_data.get(key)
        if program is None:
            size = model.space.dimension + appended
            program = trace_function(function, role, name, arguments, size, data)
            holds_data = data is not None and not program.takes_data
            (model.compiled_with_data if holds_data else model.compiled)[key] = program
        # Rounding in a surrogate can cost some efficiency, but cannot change the answer.
        if name in ("log_likelihood", "forward"):
            in_data = [f"{array} in data" for array in data.rounded] if data else []
            warn_of_rounding(name, in_data + program.rounded)
        return program


@dataclass(frozen=True)
class _WithOutput:
    """A misfit, as a function of one dict that holds its output too."""

    function: Callable[..., Any]
    layout: Layout

    def __call__(self, params: dict[str, Any], *data: Any) -> Any:
        output = unpack(params.pop(_OUTPUT), self.layout)
        return self.function(params, output, *data)


def input_coordinates(model: Model) -> np.ndarray:
    """The coordinates of a position that a forward model reads."""
    forward, shapes = model.definition.forward, model.space.free_shapes
    assert forward is not None
    sizes = [math.prod(shape) for shape in shapes.values()]
    return np.flatnonzero(np.repeat([forward.reads(name) for name in shapes], sizes))
