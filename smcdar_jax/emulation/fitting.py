"""Fitting an emulator: a region for each mode, and in each the simplest regression that will do."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from smcdar_jax.core.covariance import Cloud, safe_cholesky, whitener
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.emulation.emulator import BLOCK_SIZE, NUM_BLOCKS, Emulator, Frame
from smcdar_jax.emulation.ladder import DEEP, PROCESS_SIZE, Ladder, RegionFit, TrainingSet
from smcdar_jax.emulation.walls import fit_wall

_HEADROOM = 0.45  # by which a prediction may top the best evaluation. More only feeds false peaks
_MARGIN, _NARROW_MARGIN = 2.0, 1.2


class FitRequest(NamedTuple):
    tolerance: float  # the error up to which a quadratic will do
    tuning: np.ndarray | None = None  # an earlier process's, to start from
    previous: Emulator | None = None  # whose network, if it has one, is started from
    extrapolates: bool = True  # well beyond the examples


class Fitted(NamedTuple):
    emulator: Emulator
    errors: np.ndarray  # for each row of the training set, mostly held out; 0 if it was not used
    scores: np.ndarray  # the same, in the robust standard deviations of its region
    tuning: np.ndarray | None


@single_threaded
def fit_emulator(
    blank: Emulator, training_set: TrainingSet, modes: Sequence[Cloud], request: FitRequest
) -> Fitted:
    """Fill in `blank`, for use where the points of `modes` lie; the main mode comes first."""
    emulator, size = jax.tree.map(np.array, blank), len(training_set.values)
    inputs = emulator.inputs.at(training_set.position)
    clouds = [mode._replace(position=emulator.inputs.at(mode.position)) for mode in modes]
    errors, scores, tunings = np.zeros(size), np.zeros(size), []
    territories = _territories(clouds, inputs, training_set)
    for slot, (cloud, frame, rows) in enumerate(territories):
        ladder = Ladder(
            cloud,
            frame,
            inputs[rows],
            TrainingSet(*(part[rows] for part in training_set)),
            request.tolerance,
            _MARGIN if request.extrapolates else _NARROW_MARGIN,
        )
        room = min(PROCESS_SIZE, BLOCK_SIZE * (NUM_BLOCKS - int(emulator.num_blocks)))
        # There is one network, for the main mode. It needs inputs that stay from fit to fit.
        has_network = not slot and blank.inputs.shear is None
        previous = (request.previous or blank) if has_network else None
        fit = ladder.best_fit(request.tuning, room, previous)
        emulator = _store(emulator, slot, fit, inputs[rows])
        errors[rows[fit.rows]] = fit.errors
        scores[rows[fit.rows]] = fit.scores / (1.5 * np.median(abs(fit.scores)) + 1e-100)
        tunings += [] if fit.process is None else [fit.process.tuning]
    emulator.regions.ceiling[...] += _HEADROOM
    emulator.regions.correction_ceiling[...] += _HEADROOM
    emulator.num_regions[...] = len(territories)
    return Fitted(emulator, errors, scores, tunings[0] if tunings else request.tuning)


def passing_through(blank: Emulator, mode: Cloud) -> Emulator:
    """An emulator that takes the sum of its components as it is."""
    emulator = jax.tree.map(np.array, blank)
    inputs = mode._replace(position=emulator.inputs.at(mode.position))
    region = jax.tree.map(lambda field: field[0], emulator.regions)._replace(
        frame=frame_of(inputs, mode.position.shape[1]),
        component_weights=np.ones(emulator.num_components),
        ceiling=np.array(np.inf),
        correction_ceiling=np.array(np.inf),
    )
    emulator.num_regions[...] = 1
    return _store(
        emulator, 0, RegionFit(region, np.empty(0), np.empty(0), np.empty(0)), np.empty(0)
    )


def learn_walls(emulator: Emulator, position: np.ndarray, is_possible: np.ndarray) -> None:
    """Give its first region a veto."""
    frame = jax.tree.map(lambda field: field[0], emulator.regions.frame)
    whitened = frame.whiten(emulator.inputs.at(position[-PROCESS_SIZE:]))
    wall = fit_wall(whitened, is_possible[-PROCESS_SIZE:])
    for stack, field in zip(emulator.regions.wall, wall, strict=True):
        stack[0] = field


def _store(emulator: Emulator, slot: int, fit: RegionFit, inputs: np.ndarray) -> Emulator:
    for stack, field in zip(*map(jax.tree.leaves, (emulator.regions, fit.region)), strict=True):
        stack[slot] = field
    if fit.process is not None:
        blocks, places = np.divmod(np.arange(len(fit.rows)), BLOCK_SIZE)
        blocks += emulator.num_blocks
        centred = inputs[fit.rows] - fit.region.frame.centre
        emulator.blocks.centres[blocks, places] = centred @ fit.process.projection
        emulator.blocks.coefficients[blocks, places] = fit.process.coefficients
        emulator.blocks.region[blocks] = slot
        emulator.num_blocks[...] = blocks[-1] + 1
    if fit.network is None:
        return emulator
    return emulator._replace(network=fit.network, has_network=np.array(1))


def _territories(
    clouds: list[Cloud], inputs: np.ndarray, training_set: TrainingSet
) -> list[tuple[Cloud, Frame, np.ndarray]]:
    """Each mode's frame and rows. One with too few examples is left to its neighbours."""
    dimension = training_set.position.shape[1]
    frames = [frame_of(cloud, dimension) for cloud in clouds]
    closeness = np.array([frame.closeness(frame.whiten(inputs)) for frame in frames])
    counts = np.bincount(closeness.argmax(axis=0), training_set.drop < DEEP, len(frames))
    kept = np.flatnonzero(counts >= min(3 * (dimension + 1), counts.max()))
    labels = kept[closeness[kept].argmax(axis=0)]
    return [(clouds[label], frames[label], np.flatnonzero(labels == label)) for label in kept]


def frame_of(cloud: Cloud, dimension: int) -> Frame:
    covariance = cloud.covariance()
    cholesky, spread = safe_cholesky(covariance[:dimension, :dimension]), np.diag(covariance) ** 0.5
    log_volume = np.log(np.diag(cholesky)).sum()
    return Frame(cloud.weights @ cloud.position, whitener(cholesky), log_volume, spread + 1e-100)
