"""The log-likelihood, given the simulator's outputs. Measurements that are alike go together."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from smcdar_jax.integrations.petab.formulas import Formula, value_of, with_leaves
from smcdar_jax.integrations.petab.priors import LOG_BASES, from_scale, to_scale


class Term(NamedTuple):
    """One measurement. Its formula is on the `scale` of its noise, and its value is as measured."""

    formula: Formula
    noise: Formula
    value: float
    family: str
    scale: str


class _Group(NamedTuple):
    """The leaves of its formulas are the numbers of columns, which have a row for each term."""

    formula: Formula
    noise: Formula
    rows: np.ndarray
    columns: list[tuple[type, np.ndarray]]  # of numbers, outputs or parameters


class Misfit:
    """`estimated` has the table's name and the scale of each parameter, by the formulas' name."""

    def __init__(
        self, terms: list[Term], fixed: dict[str, float], estimated: dict[str, tuple[str, str]]
    ) -> None:
        self.estimated, alike = estimated, defaultdict[Any, Any](dict)
        places = {name: index for index, name in enumerate(estimated)}
        for row, term in enumerate(terms):
            leaves: list[Any] = []

            def numbered(leaf: Any, leaves: list[Any] = leaves) -> int:
                leaves.append(fixed.get(leaf, leaf))
                return len(leaves) - 1

            shapes = [with_leaves(each, numbered) for each in (term.formula, term.noise)]
            alike[*shapes, *map(type, leaves)][row] = [places.get(leaf, leaf) for leaf in leaves]
        self.groups = [
            _Group(
                formula,
                noise,
                np.array([*rows]),
                list(zip(kinds, map(np.array, zip(*rows.values(), strict=True)), strict=True)),
            )
            for (formula, noise, *kinds), rows in alike.items()
        ]
        self.order = np.argsort(np.concatenate([each.rows for each in self.groups]))
        self.observed = np.array([to_scale(each.value, each.scale) for each in terms])
        self.is_normal = np.array([each.family == "normal" for each in terms])
        self.constant = -sum(
            math.log(math.sqrt(2 * math.pi) if each.family == "normal" else 2)
            + (each.scale != "lin" and math.log(each.value * LOG_BASES[each.scale]))
            for each in terms
        )

    def __call__(self, params: Mapping[str, Any], output: Any, xp: Any = jnp) -> Any:
        """A noise level of 0 or less is impossible, as is a logarithm that does not exist."""
        predicted, noise = self.predictions(params, output, xp)
        scores = (predicted - self.observed) / noise
        value = (
            self.constant
            - (xp.where(self.is_normal, scores**2 / 2, abs(scores)) + xp.log(noise)).sum()
        )
        return xp.where(xp.isnan(value), -np.inf, value)

    def predictions(self, params: Mapping[str, Any], output: Any, xp: Any) -> tuple[Any, Any]:
        """For each measurement, on the scale of its noise; and the level of that."""
        natural = xp.stack(
            [from_scale(params[name], scale, xp) for name, scale in self.estimated.values()]
        )
        found = []
        for group in self.groups:
            columns = {
                index: column if kind is float else (output if kind is int else natural)[column]
                for index, (kind, column) in enumerate(group.columns)
            }
            found.append(
                xp.stack([value_of(each, columns, xp) for each in (group.formula, group.noise)])
            )
        predicted, noise = xp.concatenate(found, axis=1)[:, self.order]
        return predicted, noise
