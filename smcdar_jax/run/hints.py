"""The points in `start=`, as positions to climb from."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from smcdar_jax.errors import SettingsError
from smcdar_jax.modelling.parameters import Parameters, report
from smcdar_jax.modelling.priors.angles import from_logits
from smcdar_jax.results.records import OPTIMA_COLUMNS
from smcdar_jax.results.reporting.columns import flatten

Values = dict[str, np.ndarray]  # by parameter, with a row for each point; NaN where none was given

_MOST = 64  # points that are read
_FILLS = 8  # of a point that leaves parameters out, from as many draws of the prior
_SWEEPS, _HALVINGS, _FURTHEST = 4, 44, 36.0  # to invert a transform, between those logits
_MATCH = 1e-3  # the relative error up to which it has been inverted


def read_hints(
    start: Any, parameters: Parameters, draws: np.ndarray, warn: Callable[[str], None]
) -> np.ndarray:
    """What a point leaves out is taken from the `draws`."""
    cube, space = parameters.cube, parameters.model.space
    shapes = space.shapes if cube is None else dict.fromkeys(cube.sampled, ())
    others = [
        *OPTIMA_COLUMNS,
        *space.fixed,
        *space.deterministic_names,
        *(cube.names if cube else ()),
    ]
    points = [_values(point, shapes, others) for point in _points(start, shapes)[:_MOST]]
    is_partial = [any(np.isnan(value).any() for value in point.values()) for point in points]
    sources = np.repeat(np.arange(len(points)), np.where(is_partial, _FILLS, 1))
    given = {name: np.array([points[row][name] for row in sources]) for name in shapes}
    fills = np.resize(draws, (len(sources), space.dimension))
    position = (_unconstrained if cube is None else _inverted)(parameters, given, fills)
    is_inside = np.isfinite(position).all(axis=1)
    outside = sorted(set(sources.tolist()) - set(sources[is_inside].tolist()))
    if outside:
        row = int(np.searchsorted(sources, outside[0]))
        labels = ", ".join(np.array(space.labels)[~np.isfinite(position[row])][:8])
        fault = f"Point {outside[0]} of start lies outside the prior, in {labels}."
        remedy = "Give values on the scale that the prior has, or widen the prior."
        if not is_inside.any():
            raise SettingsError(f"{fault} {remedy}")
        warn(f"{fault} It was left out, with any others like it ({len(outside)} in all). {remedy}")
    return position[is_inside]


def _points(start: Any, shapes: Mapping[str, tuple[int, ...]]) -> list[Mapping[Any, Any]]:
    if hasattr(start, "columns") and hasattr(start, "iloc"):  # its other columns are the user's own
        known = {*shapes, *_labels(shapes)}
        columns = [column for column in start.columns if column in known]
        if not columns:
            raise SettingsError(
                f"No column of start is a parameter: it has {list(start.columns)[:20]}, and the "
                f"model has {list(_labels(shapes))[:20]}. Give a row for each point."
            )
        start = start[columns].to_dict("records")
    listed = start if isinstance(start, list | tuple) else [start]
    points = [point.to_dict() if hasattr(point, "iloc") else point for point in listed]
    if not points or not all(isinstance(point, Mapping) and point for point in points):
        raise SettingsError(
            "start must be a dict of values by parameter name, a list of such dicts or a "
            f"DataFrame, and not empty, but it is {start!r:.200}."
        )
    return points


def _labels(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, tuple[str, int]]:
    """By the label of each element: its parameter, and its place there."""
    places = {name: np.arange(np.prod(s, dtype=int)).reshape(1, *s) for name, s in shapes.items()}
    return {label: (name, int(place[0])) for name, label, place in flatten(places)}


def _values(
    point: Mapping[Any, Any], shapes: Mapping[str, tuple[int, ...]], others: list[str]
) -> Values:
    values = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
    labels = _labels(shapes)
    for key, value in point.items():
        if key not in shapes and key not in labels:
            if str(key).partition("[")[0] in others:
                continue
            raise SettingsError(
                f"start names {key!r}, which is not a parameter. Use names from "
                f"{list(shapes)[:30]}."
            )
        try:
            if key in shapes:
                values[key][...] = np.asarray(value, float)
            else:
                values[labels[key][0]].flat[labels[key][1]] = float(value)
        except (TypeError, ValueError):
            raise SettingsError(
                f"start gives {key!r} as {value!r:.100}, but it must be numbers of shape "
                f"{shapes.get(key, ())}. For several points, give a list of dicts."
            ) from None
    return values


def _unconstrained(parameters: Parameters, given: Values, fills: np.ndarray) -> np.ndarray:
    model, drawn = parameters.model, report(parameters.model, fills, deterministic=False)
    values = {name: np.where(np.isnan(own), drawn[name], own) for name, own in given.items()}
    return np.asarray(jax.jit(jax.vmap(model.space.unconstrain))(jax.device_put(values)))


def _inverted(parameters: Parameters, given: Values, fills: np.ndarray) -> np.ndarray:
    """By bisecting each coordinate of the cube in turn, for the parameter of the same name."""
    assert parameters.cube is not None
    names, angles = parameters.cube.names, parameters.model.space.angles
    wanted, position = np.column_stack(list(given.values())), np.array(fills)
    columns = [names.index(name) for name in given]

    def with_logit(axis: int, logits: np.ndarray) -> np.ndarray:
        changed = np.array(position)
        changed[:, axis] = np.asarray(from_logits(np.tile(logits, (len(given), 1)).T, angles))[
            :, axis
        ]
        return np.where(np.isnan(wanted), position, changed)

    def gaps(at: np.ndarray) -> np.ndarray:
        return parameters.vectors(at)[:, columns] - wanted

    slack = _MATCH * (abs(wanted) + 1e-9 * abs(gaps(position)))
    for _ in range(_SWEEPS):
        for axis in np.flatnonzero((abs(gaps(position)) > 1e-9 * slack).any(axis=0)).tolist():
            low, high = (np.full(len(position), end) for end in (-_FURTHEST, _FURTHEST))
            rises = gaps(with_logit(axis, high))[:, axis] > gaps(with_logit(axis, low))[:, axis]
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_past = (gaps(with_logit(axis, middle))[:, axis] > 0) == rises
                low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
            position = with_logit(axis, middle)
        if not (abs(gaps(position)) > slack).any():
            break
    return np.where(abs(gaps(position)) > slack, np.nan, position)
