"""A prior, an expensive likelihood and, optionally, a cheap surrogate of it."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.workers.blackbox import BlackBox
from smcdar_jax.modelling.priors.numpyro_model import NumpyroModel
from smcdar_jax.modelling.priors.space import ParameterSpace


class Model:
    """What `sample` draws from.

    A JAX function is traced at its first use and compiled once for the model. If a global that it
    reads changes after that, build a new `Model`.

    Args:
        prior: Distributions by parameter name, from NumPyro or frozen from `scipy.stats`. A
            parameter has the shape of its distribution.
        log_likelihood: Takes a dict of parameters in natural units and returns a scalar. It is a
            function that JAX can trace, or a `BlackBox`.
        surrogate: A cheap approximation of it, which returns a scalar or an array of components
            that sum to one. It affects the speed of a run, and not the posterior.
        data: If given, both functions are called as `function(params, data)`.

    Raises:
        ModelError: If a prior is not continuous and proper, or a function cannot be called so.

    Example:
        >>> import numpyro.distributions as dist
        >>> Model({"mean": dist.Normal(0, 1)}, lambda params: -((params["mean"] - 1) ** 2))
        Model(mean)
    """

    def __init__(
        self,
        prior: Mapping[str, Any] | NumpyroModel,
        log_likelihood: Any,
        surrogate: Any = None,
        data: Any = None,
    ) -> None:
        self._prior, self._log_likelihood, self._surrogate = prior, log_likelihood, surrogate
        self.space = prior.space if isinstance(prior, NumpyroModel) else ParameterSpace.of(prior)
        # Traced and compiled code: what `with_data` may share, and what has the data built in.
        self.compiled: dict[Any, Any] = {}
        self._set_data(data)

    # Read-only, because compiled code would not follow a change.
    @property
    def prior(self) -> Any:
        return self._prior

    @property
    def log_likelihood(self) -> Any:
        return self._log_likelihood

    @property
    def surrogate(self) -> Any:
        return self._surrogate

    @property
    def data(self) -> Any:
        return self._data

    @classmethod
    def from_numpyro(
        cls, model_fn: Callable[..., Any], /, *args: Any, surrogate: Any = None, **kwargs: Any
    ) -> "Model":
        """The model that `model_fn(*args, **kwargs)` describes.

        Latent sites make the prior; observed sites and factors make the likelihood. Deterministic
        sites come back with the samples.

        Args:
            model_fn: A NumPyro model whose latent sites are continuous.
            surrogate: A cheaper NumPyro model with the same arguments and latent sites, whose
                observations become the components, or a `BlackBox` of the parameters.
        """
        full = NumpyroModel(model_fn, args, kwargs)
        if surrogate is not None and not is_black_box(surrogate):
            surrogate = NumpyroModel(surrogate, args, kwargs, surrogate_of=full).components
        return cls(full, full.log_likelihood, surrogate)

    def with_data(self, data: Any) -> "Model":
        """The same model for other data. If their shapes match, nothing is compiled again."""
        if isinstance(self.prior, NumpyroModel):
            raise ModelError(
                "A NumPyro model takes its data as arguments, so with_data does not apply. Call "
                "Model.from_numpyro again with the new arguments."
            )
        model = copy.copy(self)
        model._set_data(data)
        return model

    def _set_data(self, data: Any) -> None:
        _check_function(self.log_likelihood, "log_likelihood", data is not None)
        if self.surrogate is not None:
            _check_function(self.surrogate, "surrogate", data is not None)
        self._data = data
        self.compiled_with_data: dict[Any, Any] = {}

    def __copy__(self) -> "Model":
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled code cannot be pickled, so a model travels as its definition."""
        return Model, (self.prior, self.log_likelihood, self.surrogate, self.data)

    def __repr__(self) -> str:
        shapes = self.space.shapes.items()
        names = ", ".join(name + (str(list(shape)) if shape else "") for name, shape in shapes)
        return f"Model({names}{'' if self.surrogate is None else '; with a surrogate'})"


def is_black_box(function: Any) -> bool:
    return isinstance(function, BlackBox)


def _check_function(function: Any, name: str, has_data: bool) -> None:
    if is_black_box(function):
        return
    if not callable(function):
        raise ModelError(
            f"{name} must be a function of the parameters, but it is a {type(function).__name__}. "
            "Pass the function itself, and not the result of calling it."
        )
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # some compiled callables have none
        return
    try:
        signature.bind(*[None] * (1 + has_data))
    except TypeError:
        call = "(params, data), as data is given" if has_data else "(params), as data is not given"
        raise ModelError(
            f"{name} is called as {name}{call}, but its signature is {signature}. It must take one "
            "dict of all the parameters, and then the data if Model is given data=."
        ) from None
