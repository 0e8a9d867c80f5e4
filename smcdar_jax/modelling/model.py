"""A prior, an expensive likelihood and, optionally, a cheap surrogate of it."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from smcdar_jax.errors import MissingExtraError, ModelError
from smcdar_jax.modelling.definition import Definition, Forward, is_black_box, names_keyword
from smcdar_jax.modelling.priors.numpyro_model import NumpyroModel
from smcdar_jax.modelling.priors.unit_cube import UnitCube

Names = str | Iterable[str] | None


class Model:
    """What `sample` draws from.

    A JAX function is traced at its first use and compiled once for the model. If a global that it
    reads changes after that, build a new `Model`.

    Args:
        prior: Distributions by parameter name, from NumPyro or frozen from `scipy.stats`. A
            parameter has the shape of its distribution. A plain number is a fixed value.
        log_likelihood: Takes a dict of parameters in natural units and returns a scalar, or a
            pair of that and a dict of derived values. It is a function that JAX can trace, or a
            `BlackBox`.
        surrogate: A cheap approximation of it, which returns a scalar or an array of components
            that sum to one. The likelihood corrects its errors. But it narrows the search of the
            prior, so a mode that it lacks is likelier to be missed.
        data: If given, both functions are called as `function(params, data)`.
        periodic: The parameters whose prior's two ends are the same point.
        constraint: Takes the parameters and says whether they are allowed. The prior is
            renormalised to where they are.

    Raises:
        ModelError: If a prior is not continuous and proper, or a function cannot be called so.

    Example:
        >>> import numpyro.distributions as dist
        >>> import smcdar_jax as smc
        >>> smc.Model({"mean": dist.Normal(0, 1)}, lambda params: -((params["mean"] - 1) ** 2))
        Model(mean)
    """

    def __init__(
        self,
        prior: Mapping[str, Any] | NumpyroModel,
        log_likelihood: Any,
        surrogate: Any = None,
        data: Any = None,
        *,
        periodic: Names = None,
        constraint: Any = None,
    ) -> None:
        self._define(Definition(prior, log_likelihood, surrogate, data, periodic, constraint))

    # Read-only, because compiled code would not follow a change.
    @property
    def prior(self) -> Any:
        return self.definition.prior

    @property
    def log_likelihood(self) -> Any:
        return self.definition.log_likelihood

    @property
    def surrogate(self) -> Any:
        return self.definition.surrogate

    @property
    def data(self) -> Any:
        return self.definition.data

    @classmethod
    def from_forward(
        cls,
        prior: Mapping[str, Any],
        forward: Any,
        log_likelihood: Any,
        inputs: Names = None,
        coarse: Any = None,
        data: Any = None,
        *,
        periodic: Names = None,
        constraint: Any = None,
        unread_nan: Literal["reject", "ignore"] = "reject",
    ) -> "Model":
        """An expensive model of the observations, and a cheap misfit.

        Outputs are far smoother than a log-likelihood, so this takes far fewer runs to learn.
        Each function is one that JAX can trace, or a `BlackBox`.

        Args:
            prior: Distributions by parameter name, as for `Model`.
            forward: `forward(params)` returns an array, a dict of arrays or a table. A NaN among
                them marks an impossible point, unless that output is NaN in every run. Each call
                is one full evaluation.
            log_likelihood: `log_likelihood(params, output)` returns a scalar. It runs some
                hundred thousand times.
            inputs: The names that `forward` reads, and the only ones that it is given. Changing
                the others costs no call.
            coarse: A cheaper `forward` with the same outputs, or a list of them from the coarsest
                to the finest.
            data: If given, it is passed to each function last.
            unread_nan: With "ignore", a NaN that `log_likelihood` does not read rules nothing out.
            periodic, constraint: As for `Model`.

        Returns:
            A model for `sample`, or for a `Study` if `forward` is None.
        """
        parts = Forward.of(forward, inputs, coarse, unread_nan)
        return cls._of(Definition(prior, log_likelihood, None, data, periodic, constraint, parts))

    @classmethod
    def from_transform(
        cls,
        prior_transform: Any,
        log_likelihood: Any,
        names: Sequence[str] | int,
        periodic: Iterable[str | int] | None = None,
        *,
        surrogate: Any = None,
        constraint: Any = None,
        fixed: Mapping[str, float] | None = None,
    ) -> "Model":
        """A model as nested samplers take it. Each function is plain Python, or a `BlackBox`.

        Args:
            prior_transform: Takes a point of the unit cube to a vector of parameters.
            log_likelihood: Takes that vector, and returns a scalar.
            names: The parameters' names, or their number, which names them "x0", "x1" and so on.
            periodic: Names or indices of those for which 0 and 1 in the cube are the same point.
            constraint: Takes a dict of the parameters by name.
            fixed: Values by name, which replace those of the transform.
            surrogate: A cheap approximation of the log-likelihood, of the same vector.

        Returns:
            A model whose samples have these names.
        """
        cube = UnitCube(prior_transform, names, fixed)
        return cls._of(Definition(cube, log_likelihood, surrogate, None, periodic, constraint))

    @classmethod
    def from_numpyro(
        cls, model_fn: Callable[..., Any], /, *args: Any, surrogate: Any = None, **kwargs: Any
    ) -> "Model":
        """The model that `model_fn(*args, **kwargs)` describes.

        Latent sites make the prior; observed sites and factors make the likelihood. Deterministic
        sites come back with the samples. The keywords `periodic`, `constraint` and `fixed`, which
        gives sites values by name, are the `Model`'s unless `model_fn` takes them itself.

        Args:
            model_fn: A NumPyro model whose latent sites are continuous.
            surrogate: A cheaper NumPyro model with the same arguments and latent sites, whose
                observations become the components, or a `BlackBox` of the parameters.
            *args, **kwargs: What `model_fn` is called with, such as its data.

        Returns:
            A model whose samples have the sites' names.
        """
        periodic, constraint, fixed = (
            None if names_keyword(model_fn, name) else kwargs.pop(name, None)
            for name in ("periodic", "constraint", "fixed")
        )
        full = NumpyroModel(model_fn, args, kwargs, None, periodic, fixed)
        if surrogate is not None and not is_black_box(surrogate):
            surrogate = NumpyroModel(surrogate, args, kwargs, full, None, fixed).components
        return cls(full, full.log_likelihood, surrogate, constraint=constraint)

    @classmethod
    def from_pymc(
        cls,
        pymc_model: Any,
        surrogate: Any = None,
        *,
        periodic: Names = None,
        constraint: Any = None,
        fixed: Mapping[str, float] | None = None,
    ) -> "Model":
        """A PyMC model with continuous free variables, and its data as they are now.

        It runs in JAX if it can, and otherwise as a black box. Deterministics come back with the
        samples, and dimensions go to ArviZ and to saved files.

        Args:
            pymc_model: A `pm.Model`.
            surrogate: A cheaper PyMC model with the same free variables, or a function of them.
            fixed: Values for free variables, by name.
            periodic, constraint: As for `Model`.

        Returns:
            A model whose samples have the variables' names.
        """
        try:
            from smcdar_jax.integrations.pymc.model import PymcModel
        except ModuleNotFoundError as error:
            raise MissingExtraError(
                "from_pymc needs PyMC. Install it with `pip install pymc`, or with `pip install "
                '".[pymc]"` in the smcdar-jax checkout.'
            ) from error
        full = PymcModel.of(pymc_model, periodic, fixed)
        return cls._of(
            Definition(full, full.log_likelihood, full.surrogate(surrogate), constraint=constraint)
        )

    @classmethod
    def from_petab(
        cls,
        path: str | os.PathLike[str],
        *,
        rtol: float | None = None,
        atol: float | None = None,
        workers: int = 1,
        executor: Any = None,
        timeout: float | None = None,
    ) -> "Model":
        """The PEtab problem in this YAML file, as a forward model that libroadrunner simulates.

        The samples are on the parameter table's scales, which the summary states. For the table's
        nominal values and a plot of the fit, see `smcdar_jax.integrations.petab.Problem`.

        Args:
            path: The YAML file, of version 1 or 2.
            rtol: The solver's relative tolerance. The default is 1e-8.
            atol: Its absolute tolerance, in each quantity's own unit. The default follows the size
                that each has in the model. Both are tightened if a finer simulation disagrees.
            workers, executor, timeout: Where the solves run, as for a `BlackBox`.

        Returns:
            A model that has been checked against a finer simulation.
        """
        from smcdar_jax.integrations.petab import Problem

        return Problem(path, rtol, atol).model(workers=workers, executor=executor, timeout=timeout)

    def with_notes(self, *notes: str) -> "Model":
        """The same model, whose results have these lines in their summaries.

        Args:
            *notes: A line of text each. They replace any earlier ones.

        Returns:
            A new model. This one is unchanged.
        """
        return self.redefined(replace(self.definition, notes=notes))

    def redefined(self, definition: Definition) -> "Model":
        """With the same prior and JAX functions, and so with the same compiled code."""
        model = copy.copy(self)
        model.definition = definition
        return model

    def with_data(self, data: Any) -> "Model":
        """The same model for other data. If their shapes match, nothing is compiled again.

        Args:
            data: What the model's functions are given last.

        Returns:
            A new model. This one is unchanged.
        """
        if isinstance(self.prior, NumpyroModel):
            raise ModelError(
                "A NumPyro model takes its data as arguments, so with_data does not apply. Call "
                "Model.from_numpyro again with the new arguments."
            )
        if not isinstance(self.prior, Mapping):
            raise ModelError(
                "This model's functions take no data, so with_data does not apply. Build it again "
                "for the new data."
            )
        model = copy.copy(self)
        model._adopt(replace(self.definition, data=data))
        return model

    @classmethod
    def _of(cls, definition: Definition) -> "Model":
        model = object.__new__(cls)
        model._define(definition)
        return model

    def _define(self, definition: Definition) -> None:
        self.space = definition.space()
        # Traced and compiled code: what `with_data` may share, and what has the data built in.
        self.compiled: dict[Any, Any] = {}
        self._adopt(definition)

    def _adopt(self, definition: Definition) -> None:
        definition.check(self.space)
        self.definition = definition
        self.compiled_with_data: dict[Any, Any] = {}

    def __copy__(self) -> "Model":
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled code cannot be pickled, so a model travels as its definition."""
        return Model._of, (self.definition,)

    def __repr__(self) -> str:
        shapes = self.space.shapes
        if isinstance(self.prior, UnitCube):
            shapes = dict.fromkeys(self.prior.sampled, ())
        names = ", ".join(name + (str(list(s)) if s else "") for name, s in shapes.items())
        kind = "" if self.definition.forward is None else "; a forward model"
        return f"Model({names}{kind}{'; with a surrogate' * self.definition.has_surrogate})"
