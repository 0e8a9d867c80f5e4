"""Fitting a forward model's outputs, which make a proposal under its exact misfit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.lift import Lift
from smcdar_jax.auto.explore.proposal import Proposal
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.learn.training import Training, num_corrected
from smcdar_jax.auto.plan import MANY_PARAMETERS
from smcdar_jax.core.box import to_box
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.particles import concatenated
from smcdar_jax.emulation.fitting import learn_walls, passing_through
from smcdar_jax.emulation.gap_filling import GapFiller
from smcdar_jax.emulation.ladder import DEEP, drop_weights
from smcdar_jax.emulation.network import MAX_EXAMPLES
from smcdar_jax.emulation.output_fitting import Regression, Territory, Usual, capacity
from smcdar_jax.emulation.output_network import NetworkRegression, OutputFrame
from smcdar_jax.emulation.outputs import OutputEmulator, combined
from smcdar_jax.emulation.ridge import bounded_loss
from smcdar_jax.evaluation.account import Runs, find_rows
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.evaluation.misfit import FILL

_USUAL = 30  # the best runs, which show what outputs matter
_NETWORK_RUNS, _HELD_OUT = 800, 64  # near the posterior, for a network to be tried; to judge it
_STRAIGHT = 0.5  # in the data's errors: outputs that are so near a plane need no lift
_REACH = 0.3  # of a lifted step where the data say nothing, in the prior's spread
_BENDS = 1  # directions of a lift, beyond one for each input
_JUDGED, _PREDICTED = 200, 128  # examples whose held-out errors are judged; new points
_EVENNESS, _FOCUS = 1.0, 4.0  # how fast relevance falls, inwards and outwards of a mode's edge


@dataclass
class OutputState:
    tunings: list[np.ndarray] = field(default_factory=list)  # by level; empty until it has one
    takes_logs: bool = False  # of positive outputs, if that did better last time
    network: OutputEmulator | None = None  # the latest, from which the next is trained


class OutputFit(NamedTuple):
    regression: Regression
    level: int  # of the coarse model whose error it is; 0 if it is of the outputs themselves
    is_logged: np.ndarray
    loss: float  # of held-out errors in the tempered log-likelihood
    judged: Runs  # by those errors; the best first

    def corrected(self, position: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        error = _widened(self.regression.at(position), coarse)
        return _unscaled(error + _scaled(coarse, self.is_logged), self.is_logged)


class OutputFits:
    """Those that can be made from one training set."""

    def __init__(
        self, runner: Runner, state: OutputState, training: Training, spread: np.ndarray
    ) -> None:
        """`spread` is the prior's, in box coordinates."""
        self.spread = spread
        ledger = runner.forward
        assert ledger is not None
        self.runner, self.ledger, self.state, self.training = runner, ledger, state, training
        self.territory = Territory(ledger.inputs, runner.inputs, training.modes)
        self.least = len(ledger.inputs) + 4  # examples for a fit
        self._gaps = gap_filler(ledger)

    def runs_of(self, level: int) -> Runs:
        return self._gaps.filled(self.ledger.runs_of(level))

    def misfit(self, position: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Of emulated codes."""
        return self.ledger.misfit_of_codes(position, self._gaps.restored(codes))

    def real_runs(self) -> Runs:
        runs, inputs = self.runs_of(0), self.ledger.inputs
        particles = self.training.particles
        if particles is None:
            return runs
        theirs = np.asarray(particles.position)[:, inputs]
        return runs.rows(find_rows(theirs, runs.position[:, inputs]) < 0)

    def fit(self, runs: Runs, enough: float) -> OutputFit | None:
        """On the scale that did best last time, and if that is not good enough, on the other."""
        return self._best_scale(self._relevant(runs), None, 0, enough)

    def fit_coarse_error(self, enough: float) -> OutputFit | None:
        """That of the coarsest model that helps. Each is corrected towards the next finer one."""
        ledger, best = self.ledger, None
        most = num_corrected(self.runner.context.cost_ratio)
        known = self._relevant(self.real_runs()).rows(slice(most))
        for level in range(1, len(ledger.coarse) + 1):
            ledger.run_coarse(level, known.position)
            coarse = self.runs_of(level)
            rows = find_rows(coarse.position[:, ledger.inputs], known.position[:, ledger.inputs])
            both = np.append(np.isfinite(coarse.codes).all(axis=1), False)[rows]
            known = known._replace(codes=_widened(known.codes, coarse.codes))
            fit = self._best_scale(known.rows(both), coarse.codes[rows[both]], level, enough)
            if fit is None or fit.loss > enough:
                continue
            best = fit
            if level < len(ledger.coarse):
                known = self._relevant(concatenated(known, self.corrected_runs(fit)))
        return best

    def corrected_runs(self, fit: OutputFit) -> Runs:
        """The coarse runs at points that have no real one, as if they were real."""
        runs, inputs = self.runs_of(fit.level), self.ledger.inputs
        is_new = find_rows(self.ledger.runs_of(0).position[:, inputs], runs.position[:, inputs]) < 0
        runs = runs.rows(is_new)
        codes = fit.corrected(runs.position, runs.codes)
        return runs._replace(codes=codes, values=self.misfit(runs.position, codes))

    def corrected_misfit(self, correction: OutputFit, position: np.ndarray) -> np.ndarray:
        """Run the coarse model. The finer levels get a share too, less the more they cost."""
        ledger, ratio = self.ledger, self.runner.context.cost_ratio
        for level in range(1, correction.level + 1):
            stride = round(ratio ** ((correction.level - level) / len(ledger.coarse)))
            ledger.run_coarse(level, position[::stride])
        runs = self.runs_of(correction.level)
        rows = find_rows(runs.position[:, ledger.inputs], position[:, ledger.inputs])
        return self.misfit(position, correction.corrected(position, runs.codes[rows]))

    def likely_errors(self, fit: OutputFit) -> np.ndarray:
        """Such errors in the tempered log-likelihood as there may be at draws of the target."""
        draws = self.training.reference[:_PREDICTED]
        centre = fit.regression.at(draws)
        first, second = (
            self.misfit(draws, _unscaled(codes, fit.is_logged))
            for codes in (centre + fit.regression.likely_errors(draws), centre)
        )
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.training.powers.likelihood * (first - second), neginf=-np.inf)

    def network(self, judged: Runs | None) -> tuple[Proposal, float] | None:
        """With its loss at the first of the `judged`, which are held out. None with few runs."""
        runs, codec, state = self.real_runs(), self.ledger.account.codec, self.state
        assert codec is not None
        held_out = runs.rows(slice(0)) if judged is None else judged.rows(slice(_HELD_OUT))
        is_learnt = find_rows(held_out.position, runs.position) < 0
        runs = runs.rows(np.flatnonzero(np.isfinite(runs.codes).all(axis=1) & is_learnt)[::-1])
        if len(runs.values) < _NETWORK_RUNS:
            return None
        drop = self.training.drop_of(self.runner, runs.position, runs.values)
        if np.sum(drop < DEEP) < _NETWORK_RUNS:
            return None
        near = runs.rows(drop < DEEP)
        runs = runs.rows(np.argsort(np.maximum(drop, DEEP), kind="stable")[:MAX_EXAMPLES])
        frame = output_frame(near, self.misfit, self.training.powers.likelihood)
        fit = NetworkRegression(self.territory, runs.position, runs.codes, frame, state.network)
        state.network = fit.emulator(codec, self._gaps.restored(frame.level))
        seen = (near.codes - frame.level) / frame.scale
        lift = self._lift(state.network, fit.axes, near.position, seen)
        loss = (
            np.nan
            if judged is None
            else self._loss(held_out, fit.at(held_out.position) + frame.level)
        )
        return self._proposal_by(state.network, lift), loss

    def proposal(self, fit: OutputFit) -> Proposal:
        outputs = fit.regression.emulator(fit.is_logged, fit.level, self._gaps)
        if fit.level or not self._may_lift:  # a lifted step would run a coarse model many times
            return self._proposal_by(outputs, None)
        drop = self.training.drop_of(self.runner, fit.judged.position, fit.judged.values)
        near = fit.judged.rows(slice(max(np.sum(drop < DEEP), self.least)))
        scaled = near._replace(codes=_scaled(near.codes, fit.is_logged))
        frame = output_frame(
            scaled,
            lambda position, codes: self.misfit(position, _unscaled(codes, fit.is_logged)),
            self.training.powers.likelihood,
        )
        loadings, gaps = fit.regression.loadings, scaled.codes - frame.level
        lift = self._lift(outputs, loadings / frame.scale, near.position, gaps / frame.scale)
        return self._proposal_by(outputs, lift)

    @property
    def _may_lift(self) -> bool:
        return len(self.ledger.inputs) <= MANY_PARAMETERS

    def _lift(
        self, outputs: OutputEmulator, loadings: np.ndarray, position: np.ndarray, seen: np.ndarray
    ) -> Lift | None:
        """Along the directions in which good runs were `seen` to differ, in the data's errors.

        There is none if they are nearly linear, since a lifted step is slow to compile and take.
        """
        inputs, is_bounded = self.ledger.inputs, self.runner.is_bounded
        mode = self.training.modes[0]
        if not self._may_lift:
            return None
        count, seen = len(inputs) + _BENDS, seen.clip(-1e100, 1e100)
        axes = np.linalg.svd(seen, full_matrices=False)[2][:count]
        points = to_box(position, is_bounded)[:, inputs]
        plane = np.linalg.qr(np.insert(points - points[0], 0, 1.0, axis=1)).Q
        bends = (seen - plane @ (plane.T @ seen)) @ axes.T
        if (bends**2).sum() < _STRAIGHT**2 * (len(seen) - plane.shape[1]):
            return None
        cloud = mode._replace(position=to_box(mode.position, is_bounded))
        lengths = np.sqrt(np.diag(cloud.covariance())) + 1e-100
        lengths[inputs] = np.maximum(lengths, _REACH * self.spread)[inputs]
        axes = np.pad(axes, ((0, count - len(axes)), (0, 0)))
        return Lift(combined(outputs, loadings @ axes.T), lengths)

    def _proposal_by(self, outputs: OutputEmulator, lift: Lift | None) -> Proposal:
        training = self.training
        if self.ledger.account.missing.needs_fill:
            outputs = outputs._replace(level=np.where(np.isnan(outputs.level), FILL, outputs.level))
        runs = self.real_runs()
        runs = runs.rows(self.territory.distance(runs.position) < 1.5)
        emulator = passing_through(self.runner.blank_emulator(), training.modes[0])
        learn_walls(emulator, runs.position, np.isfinite(runs.codes).all(axis=1))
        # The frontier is sought in the metric in which the outputs vary.
        sources = emulator.inputs.sources(self.runner.space.dimension)
        columns = np.flatnonzero(np.isin(sources, self.ledger.inputs))
        emulator.regions.projection[0][np.ix_(columns, columns)] = outputs.projection
        return Proposal(training.powers, training.mixture, emulator, outputs=outputs, lift=lift)

    def _relevant(self, runs: Runs) -> Runs:
        """As many as a fit can take. The edge comes first, since the centre is crowded."""
        runs = runs.rows(np.isfinite(runs.codes).all(axis=1))
        distance = self.territory.distance(runs.position)
        relevance = -np.where(distance < 1, _EVENNESS, _FOCUS) * abs(np.log(distance + 1e-9))
        order = np.argsort(-relevance - self.runner.context.generator.gumbel(size=len(distance)))
        return runs.rows(order[: capacity(len(self.ledger.inputs))])

    def _best_scale(
        self, runs: Runs, coarse: np.ndarray | None, level: int, enough: float
    ) -> OutputFit | None:
        codec, state, best = self.ledger.account.codec, self.state, None
        if codec is None or len(runs.values) < self.least:
            return None
        both = runs.codes if coarse is None else np.vstack([runs.codes, coarse])
        can_log = np.asarray((both > 0).all(axis=0)) & (codec.basis is None)
        state.tunings += [np.empty(0)] * (level + 1 - len(state.tunings))
        for takes_logs in (state.takes_logs, not state.takes_logs) if can_log.any() else [False]:
            try:
                fit = self._regress(runs, coarse, level, can_log & takes_logs)
            except np.linalg.LinAlgError:
                continue
            best = fit if best is None or fit.loss < best.loss else best
            if best.loss <= enough:
                break
        if best is not None:
            state.takes_logs = bool(best.is_logged.any())
            state.tunings[level] = best.regression.process.tuning
        return best

    @single_threaded
    def _regress(
        self, runs: Runs, coarse: np.ndarray | None, level: int, is_logged: np.ndarray
    ) -> OutputFit:
        assert self.ledger.account.codec is not None
        values, ranked = _scaled(runs.codes, is_logged), np.argsort(-runs.values)
        distance, tuning = self.territory.distance(runs.position), self.state.tunings[level]
        fit = Regression(
            self.territory,
            runs.position,
            values if coarse is None else values - _scaled(coarse, is_logged),
            Usual.of(values[ranked[:_USUAL]], values, distance),
            self.ledger.account.codec,
            tuning if len(tuning) else None,
        )
        drop = self.training.drop_of(self.runner, runs.position, runs.values)
        rows = np.argsort(drop, kind="stable")[:_JUDGED]
        loss = self._loss(runs.rows(rows), _unscaled((values - fit.errors)[rows], is_logged))
        return OutputFit(fit, level, is_logged, loss, runs.rows(rows))

    def _loss(self, runs: Runs, predicted: np.ndarray) -> float:
        """Of the errors in the tempered log-likelihood that these codes would make."""
        weights = drop_weights(self.training.drop_of(self.runner, runs.position, runs.values)) ** 2
        with np.errstate(invalid="ignore"):
            gaps = self.training.powers.likelihood * (
                runs.values - self.misfit(runs.position, predicted)
            )
        return bounded_loss(np.nan_to_num(gaps), weights + 1e-100)


def output_frame(
    runs: Runs, misfit: Callable[[np.ndarray, np.ndarray], np.ndarray], temperature: float = 1.0
) -> OutputFrame:
    """The misfit's own curvature says how much each code matters."""
    level, best = np.median(runs.codes, axis=0), runs.position[runs.values.argmax()]
    steps = np.quantile(abs(runs.codes - level), 0.7, axis=0)
    nudged = level + np.vstack([np.zeros_like(level), np.diag(steps), -np.diag(steps)])
    values = misfit(np.tile(best, (len(nudged), 1)), nudged)
    with np.errstate(all="ignore"):
        bends = abs((values[1:] - values[0]).reshape(2, -1).sum(axis=0))
        scale = steps / np.sqrt(temperature * bends)
    # Where the misfit is straight, or fails, the runs' own spread has to do.
    scale = np.where(scale > 0, np.minimum(scale, 100 * steps), steps)
    return OutputFrame(level, np.where(steps > 0, scale, np.inf))


def gap_filler(ledger: ForwardLedger) -> GapFiller:
    assert ledger.account.codec is not None
    return GapFiller.of(ledger.runs_of(0), ledger.account.codec, ledger.misfit_of_codes)


def _widened(codes: np.ndarray, like: np.ndarray) -> np.ndarray:
    """New runs may have added directions to the basis."""
    return np.pad(codes, ((0, 0), (0, like.shape[1] - codes.shape[1])))


def _scaled(codes: np.ndarray, is_logged: np.ndarray) -> np.ndarray:
    if not is_logged.any():
        return codes
    with np.errstate(all="ignore"):
        return np.where(is_logged, np.log(codes), codes)


def _unscaled(values: np.ndarray, is_logged: np.ndarray) -> np.ndarray:
    return (
        np.where(is_logged, np.exp(np.minimum(values, 700)), values) if is_logged.any() else values
    )
