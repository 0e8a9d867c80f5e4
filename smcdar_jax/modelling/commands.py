"""Whether a model's parameters reach its `Command` whole: before a run, and after it."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from smcdar_jax.errors import ModelError, SmcWarning
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.evaluation.workers import formats
from smcdar_jax.evaluation.workers.call import Call
from smcdar_jax.evaluation.workers.templates import check_place
from smcdar_jax.modelling.priors.space import ParameterSpace

_DRAWS = 500


def check_command(
    call: Call, space: ParameterSpace, shapes: Mapping[str, tuple[int, ...]], is_cheap: bool
) -> None:
    """`shapes` are those of the parameters that it is given, sampled or fixed."""
    places = list(call.places(shapes))
    for where, place in places:
        check_place(place, where, shapes)
    if not places:
        raise ModelError(
            "No parameter reaches the program. Write {{name}} where each belongs, and list that "
            "file in templates=."
        )
    if is_cheap:  # it may well ignore or round a parameter, which cannot change the answer
        return
    formatted = [(where, place) for where, place in places if place.style]
    draws = _prior_draws(space) if any(p.name in space.shapes for _, p in formatted) else {}
    for where, place in formatted:
        if place.name in space.fixed:
            fault = formats.fault_of_fixed(place, np.asarray(space.fixed[place.name]))
        else:
            fault = formats.fault_in_prior(place, draws[place.name])
        if fault:
            raise ModelError(f"{place.subject(where)}, {fault}.")
    placed = {place.name for _, place in places}
    absent = [name for name in shapes if name in space.free_shapes and name not in placed]
    if absent:
        warnings.warn(
            f"The program never gets {', '.join(absent)}, since no template or argument has "
            f"{{{{{absent[0]}}}}}. Write that where it belongs, with two braces on each side. "
            "If only the misfit reads it, leave it out of the inputs= of Model.from_forward.",
            SmcWarning,
            stacklevel=2,
        )


def diagnose_formats(
    expensive: Any, space: ParameterSpace, particles: Mapping[str, np.ndarray]
) -> Iterator[str]:
    """A format that suits the prior may be too coarse for the posterior."""
    call = getattr(expensive, "fn", None)
    if not isinstance(call, Call):
        return
    samples = {name: particles[name] for name in space.shapes}
    places = call.places(samples | space.fixed)
    formatted = [(where, p) for where, p in places if p.style and p.name in samples]
    widths = _widths(samples) if formatted else {}
    for where, place in formatted:
        fault = formats.fault_in_posterior(place, samples[place.name][:_DRAWS], widths[place.name])
        if fault:
            yield (
                f"The program did not get the sampled values, so the posterior is wrong. "
                f"{place.subject(where)}, {fault}, and run again."
            )
            return


def _prior_draws(space: ParameterSpace) -> dict[str, np.ndarray]:
    with jax.enable_x64(True), crossing():
        positions = space.draw(np.random.default_rng(0), _DRAWS)
        return jax.device_get(jax.jit(jax.vmap(space.constrain))(positions))


def _widths(samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each element's sd with the others held, which is how finely the likelihood resolves it."""
    table = np.hstack([each.reshape(len(each), -1) for each in samples.values()])
    widths = table.std(axis=0)
    if len(np.unique(table, axis=0)) > 4 * table.shape[1]:
        scaled = (table - table.mean(axis=0)) / np.where(widths > 0, widths, 1)
        # The pseudo-inverse passes over exact ties, such as the sum of a simplex.
        precision = np.linalg.pinv(scaled.T @ scaled / len(table), 1e-12, hermitian=True)
        widths = widths / np.sqrt(np.diag(precision).clip(1))
    ends = np.cumsum([each[0].size for each in samples.values()])
    parts = zip(samples, np.split(widths, ends[:-1]), strict=True)
    return {name: part.reshape(samples[name].shape[1:]) for name, part in parts}
