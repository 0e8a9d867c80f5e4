"""A PyMC model, split into a prior and a likelihood."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.compiled.tracing import headline
from smcdar_jax.integrations.pymc.audit import Audit
from smcdar_jax.integrations.pymc.checks import check
from smcdar_jax.integrations.pymc.likelihood import InJax, likelihood_of, observed_terms
from smcdar_jax.integrations.pymc.prior import Prior
from smcdar_jax.integrations.pymc.snapshot import quiet_copying, snapshot
from smcdar_jax.integrations.pymc.space import PymcSpace


class PymcModel:
    """The free variables make the prior; the observed ones and the potentials, the likelihood."""

    def __init__(self, copy: Any, fixed: dict[str, Any], periodic: Any) -> None:
        with _reading():
            prior = Prior(copy)
            self.log_likelihood = likelihood_of(
                copy, prior.shapes, try_jax=prior.deterministics is not None
            )
        self._given, self._audit, self._is_checked = (copy, fixed, periodic), Audit(prior), False
        is_jax = isinstance(self.log_likelihood, InJax)
        self.space = PymcSpace(self._audit, periodic, with_deterministics=is_jax).prepared()
        self.space.fixed = fixed

    @classmethod
    def of(cls, model: Any, periodic: Any, fixed: Any) -> "PymcModel":
        with _reading():
            copy, values = snapshot(model, fixed)
        return cls(copy, values, periodic)

    def surrogate(self, cheaper: Any) -> Any:
        """A PyMC model as a function of the parameters. Anything else is one already."""
        if not isinstance(cheaper, pm.Model):
            return cheaper
        with _reading():
            cheaper = snapshot(cheaper, self.space.fixed)[0]
            names = sorted(rv.name for rv in cheaper.free_RVs)
            if names != sorted(self.space.shapes):
                raise ModelError(
                    f"The surrogate has the free variables {names}, and the model has "
                    f"{sorted(self.space.shapes)}. Declare the same in both."
                )
            return likelihood_of(cheaper, self.space.shapes, as_surrogate=True)

    def pointwise(
        self, draws: dict[str, np.ndarray], totals: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """PyMC's own terms. The copy's data cannot have changed, so `totals` need no check."""
        if not self._given[0].observed_RVs:
            return {}
        rows = zip(*(draws[name] for name in self.space.shapes), strict=True)
        found = [self._observed_terms(*row) for row in rows]
        return {name: np.array([each[name] for each in found]) for name in found[0]}

    @cached_property
    def _observed_terms(self) -> Any:
        return observed_terms(self._given[0], list(self.space.shapes))

    def check_translation(self) -> list[str]:
        """Raise if it differs from PyMC's own. Returns any doubts about the prior."""
        if not self._is_checked:
            check(self.space, self._audit, self.log_likelihood)
            self._is_checked = True
        return self._audit.doubts

    def __reduce__(self) -> tuple[Any, ...]:
        return PymcModel, self._given


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with quiet_copying():
            yield
    except ModelError:
        raise
    except (NotImplementedError, ValueError) as error:
        raise ModelError(
            f"PyMC could not give this model's log density: {headline(error)}. Check that "
            "model.point_logps() works."
        ) from error
