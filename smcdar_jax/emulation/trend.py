"""The first rung of an emulator: a quadratic, and the surrogate's components if they help."""

from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.emulation.emulator import Quadratic
from smcdar_jax.emulation.ridge import Penalty, RidgeFit, bounded_loss, robust_ridge

_MAX_CROSS_TERMS = 1400  # all of them up to 53 dimensions; a fit takes their number cubed
_FREEDOM = 100.0  # relaxes the penalty on the few features that every fit should have
_HOLE_ERROR = 3.0  # what a failure of the surrogate counts as
_LARGEST_ERROR = 5.0  # a move is lost anyway


class Design(NamedTuple):
    """Columns: the summed surrogate, then `quadratic_features`, then the surrogate's components."""

    rows: np.ndarray  # those of the training set at which the columns are finite
    columns: np.ndarray
    num_quadratic: int
    num_free: int  # the leading columns, which are barely penalised

    def without_surrogate(self, whitened: np.ndarray) -> np.ndarray:
        """The columns at other points, for a design that has no surrogate."""
        return np.insert(
            quadratic_features(
                whitened, np.inf if self.num_quadratic > 1 + 2 * whitened.shape[1] else 0
            ),
            0,
            0.0,
            axis=1,
        )

    def split(
        self, coefficients: np.ndarray, constant: float, dimension: int, num_components: int
    ) -> tuple[np.ndarray, Quadratic]:
        """The components' weights and the quadratic that these coefficients amount to."""
        scale, quadratic, components = np.split(coefficients, [1, 1 + self.num_quadratic])
        weights = np.full(num_components, scale[0]) + (components if len(components) else 0.0)
        return weights, as_quadratic(quadratic, constant, dimension)


def wanted_examples(dimension: int) -> int:
    """How many examples it takes to settle every cross term."""
    terms = dimension * (dimension - 1) // 2
    return 12 * dimension if terms > _MAX_CROSS_TERMS else 2 * terms


def fit_trend(
    whitened: np.ndarray,
    components: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    tolerance: float,
) -> tuple[Design, RidgeFit]:
    """The surrogate alone if that will do; or else the better quadratic, with it or without it.

    Far from the examples, where a small mode may lie, only the surrogate knows anything. For the
    same reason its weights stay near 1 unless errors beyond the `tolerance` say otherwise: nearly
    collinear components can fit a little better with weights in the thousands. It is set aside
    if its holes alone would pass the tolerance.
    """
    max_holes = 2 * tolerance**2
    features = quadratic_features(whitened, min(_MAX_CROSS_TERMS, 2 * weights.sum()))
    sizes = features.shape[1], 2 + whitened.shape[1]
    designs = [Design(np.arange(len(values)), np.insert(features, 0, 0.0, axis=1), *sizes)]
    usable = (np.abs(components) < 1e100).all(axis=1)
    if components[usable].any() and weights[~usable].sum() <= max_holes * weights.sum():
        # A component is worth a coefficient only if there are several, and data to support them.
        kept = components.shape[1] if 1 < components.shape[1] < weights.sum() else 0
        parts = components[usable]
        columns = np.column_stack([parts.sum(axis=1), features[usable], parts[:, :kept]])
        designs.append(Design(np.flatnonzero(usable), columns, *sizes))

    def fit(design: Design, is_curved: bool = True) -> RidgeFit:
        columns = np.arange(design.columns.shape[1])
        is_surrogate = (columns == 0) | (columns > design.num_quadratic)
        freedom = np.where(columns < design.num_free, _FREEDOM, 1.0)
        penalty = Penalty(freedom * (is_surrogate | is_curved), is_surrogate * tolerance**2)
        # Measured from the surrogate, its wild values are outliers, and not points of leverage.
        response = values[design.rows] - design.columns[:, 0]
        found = robust_ridge(design.columns, response, weights[design.rows], penalty)
        found.coefficients[0] += design.columns[:, 0].any()
        return found

    def loss(pair: tuple[Design, RidgeFit]) -> float:
        errors = np.full(len(values), _HOLE_ERROR)
        errors[pair[0].rows] = pair[1].errors
        return bounded_loss(errors, weights)

    if designs[1:]:
        alone = fit(designs[1], is_curved=False)
        if is_within(tolerance, alone.errors, weights[usable]):
            return designs[1], alone
    return min(((design, fit(design)) for design in designs), key=loss)


def is_within(tolerance: float, errors: np.ndarray, weights: np.ndarray) -> bool:
    squares = np.minimum(errors**2, _LARGEST_ERROR**2)
    return bool(np.average(squares, weights=weights**2) <= tolerance**2)


def quadratic_features(whitened: Any, affordable: float) -> Any:
    """|u|², u, the squares, and the cross terms if that many are affordable."""
    first, second = np.triu_indices(whitened.shape[1], 1)
    columns = [(whitened**2).sum(axis=1, keepdims=True), whitened, whitened**2]
    if len(first) <= affordable:
        columns.append(whitened[:, first] * whitened[:, second])
    return whitened.__array_namespace__().concatenate(columns, axis=1)


def as_quadratic(coefficients: np.ndarray, constant: float, dimension: int) -> Quadratic:
    """The function that has these coefficients on `quadratic_features`."""
    roundness, slopes, squares, crosses = np.split(
        coefficients, [1, 1 + dimension, 1 + 2 * dimension]
    )
    form = np.diag(roundness + squares)
    if len(crosses):
        form[np.triu_indices(dimension, 1)] = crosses
    return Quadratic(np.array(constant), slopes, form)
