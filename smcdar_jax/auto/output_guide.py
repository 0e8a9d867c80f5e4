"""The guide of a forward model: its emulated outputs, under its exact misfit."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.guide import Guide
from smcdar_jax.auto.training import Lesson, cheap_sites
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.emulation.fitting import passing_through
from smcdar_jax.emulation.ladder import depth_weights
from smcdar_jax.emulation.output_fitting import (
    Level,
    Regression,
    Territory,
    capacity,
    example_weights,
    explains_more,
)
from smcdar_jax.emulation.ridge import bounded_loss
from smcdar_jax.evaluation.account import Runs, find_rows
from smcdar_jax.evaluation.forward_ledger import ForwardLedger

_USUAL = 30  # the best runs, which show what outputs matter
_JUDGED, _FORESEEN = 200, 128  # examples whose held-out errors are judged; new points
_EVENNESS, _FOCUS = 1.0, 4.0  # how fast relevance falls, inwards and outwards of a mode's edge


@dataclass
class OutputState:
    tunings: list[np.ndarray] = field(default_factory=list)  # for each level, the last at the end
    takes_logs: bool = False  # of positive outputs, if that did better last time
    retry_at: int = 0  # the number of evaluations until which outputs count as too rough


class OutputGuide(NamedTuple):
    guide: Guide
    loss: float  # of held-out errors in the tempered log-likelihood
    position: np.ndarray  # of those
    errors: np.ndarray
    foreseen: np.ndarray | None  # such errors as there may be at draws of the target
    takes_logs: bool
    tunings: list[np.ndarray]


class OutputTeacher:
    """Fits the outputs for one lesson."""

    def __init__(
        self, runner: ChainRunner, ledger: ForwardLedger, state: OutputState, lesson: Lesson
    ) -> None:
        assert ledger.account.runs is not None and ledger.account.codec is not None
        self.runner, self.ledger, self.state, self.lesson = runner, ledger, state, lesson
        self.codec, self.generator = ledger.account.codec, runner.workshop.generator
        self.territory = Territory(ledger.inputs, runner.inputs, lesson.modes)
        self.room = capacity(len(ledger.inputs))
        runs = ledger.account.runs.rows(ledger.account.runs.levels == 0)
        if lesson.particles is not None:
            theirs = np.asarray(lesson.particles.position)[:, ledger.inputs]
            runs = runs.rows(find_rows(theirs, runs.position[:, ledger.inputs]) < 0)
        self.all_runs = runs
        self.runs = self._relevant(runs.rows(np.isfinite(runs.codes).all(axis=1)))

    def attempts(self) -> Iterator[OutputGuide]:
        """On the scale that did best last time, and then on the other."""
        if len(self.runs.values) < len(self.ledger.inputs) + 4:
            return
        levels = self._coarse_runs()
        is_positive = np.all(
            [(runs.codes > 0).all(axis=0) for runs in (self.runs, *levels)], axis=0
        )
        can_log = self.codec.basis is None and is_positive.any()
        for takes_logs in (
            (self.state.takes_logs, not self.state.takes_logs) if can_log else [False]
        ):
            try:
                yield self._fit(levels, is_positive & takes_logs)
            except np.linalg.LinAlgError:
                continue

    def _relevant(self, runs: Runs) -> Runs:
        """As many as a fit can take. The edge comes first, since the centre is crowded."""
        distance = self.territory.distance(runs.position)
        relevance = -np.where(distance < 1, _EVENNESS, _FOCUS) * abs(np.log(distance + 1e-9))
        order = np.argsort(-relevance - self.generator.gumbel(size=len(distance)))
        return runs.rows(order[: self.room])

    def _coarse_runs(self) -> list[Runs]:
        """From the finest level down. Each is run wherever the last was, and at more points."""
        ledger, position = self.ledger, self.runs.position
        levels = range(1, len(ledger.coarse) + 1)

        def runs_of(level: int) -> Runs:
            runs = ledger.account.runs
            assert runs is not None
            return runs.rows((runs.levels == level) & np.isfinite(runs.codes).all(axis=1))

        for level in levels:
            ratio = self.runner.workshop.cost_ratio ** (level / len(levels))
            ledger.run_coarse(
                level, np.vstack([position, cheap_sites(self.runner, self.lesson, ratio)])
            )
            position = np.vstack([position, self._relevant(runs_of(level)).position])
        # The basis may have grown.
        self.codec = ledger.account.codec or self.codec
        self.runs = self.runs._replace(codes=ledger.codes_at(self.runs.position))
        return list(map(runs_of, levels))

    @single_threaded
    def _fit(self, levels: list[Runs], is_logged: np.ndarray) -> OutputGuide:
        def scaled(runs: Runs) -> Level:
            return Level(runs.position, np.log(runs.codes, where=is_logged, out=runs.codes.copy()))

        real, inputs = scaled(self.runs), self.ledger.inputs
        usual = real.values[np.argsort(self.runs.values)[-_USUAL:]]
        tunings, errors, known = list(self.state.tunings), np.zeros_like(real.values), real

        def regress(level: int, examples: Level, response: np.ndarray) -> Regression:
            distance = self.territory.distance(examples.position)
            weights = example_weights(distance, examples.values, usual)
            start = tunings[level] if level < len(tunings) else None
            fit = Regression(
                self.territory, examples.position, response, weights, self.codec, start
            )
            tunings.extend([fit.kernel.tuning] * (level + 1 - len(tunings)))
            tunings[level] = fit.kernel.tuning
            own = find_rows(examples.position, real.position)
            errors[own >= 0] += fit.errors[own[own >= 0]]
            return fit

        final = None
        for index, coarse in enumerate(map(scaled, levels)):
            below = find_rows(coarse.position[:, inputs], known.position[:, inputs])
            both = Level(*(column[below >= 0] for column in known))
            if not self._helps(both, coarse.values[below[below >= 0]], usual):
                continue
            fit = regress(index, both, both.values - coarse.values[below[below >= 0]])
            if index + 1 == len(levels) and self.runner.is_direct:
                final = fit
                break
            # Corrected coarse runs join the known ones, which come first.
            others = levels[index].rows(~np.isin(np.arange(len(coarse.values)), below))
            sites, values = scaled(self._relevant(others))
            filled = Level(sites, values + fit.at(sites))
            known = self._merged(known, filled)
        adds_coarse, has_filled = final is not None, known is not real
        final = final or regress(len(levels), known, known.values)

        def unscaled(values: np.ndarray) -> np.ndarray:
            return np.exp(np.minimum(values, 700), where=is_logged, out=values)

        judged = np.argsort(-self.runs.values)[:_JUDGED]
        position, temperature = real.position[judged], self.lesson.powers.likelihood
        held_out = self.ledger.misfit_of_codes(position, unscaled((real.values - errors)[judged]))
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(temperature * (self.runs.values[judged] - held_out))
            foreseen = None
            if not (adds_coarse or has_filled):
                draws = self.lesson.reference[:_FORESEEN]
                centre = final.at(draws)
                pair = centre + final.likely_errors(draws), centre
                first, second = (
                    self.ledger.misfit_of_codes(draws, unscaled(each)) for each in pair
                )
                foreseen = np.nan_to_num(temperature * (first - second), neginf=-np.inf)
        return OutputGuide(
            self._guide(final, is_logged, adds_coarse),
            bounded_loss(gaps, depth_weights(self.lesson.depth_at(position)) ** 2 + 1e-100),
            position,
            gaps,
            foreseen,
            bool(is_logged.any()),
            tunings,
        )

    def _helps(self, known: Level, coarse: np.ndarray, usual: np.ndarray) -> bool:
        if len(coarse) < len(self.ledger.inputs) + 4:
            return False
        weights = example_weights(self.territory.distance(known.position), known.values, usual)
        whitened = self.territory.frame.whiten(self.territory.inputs_at(known.position))
        return explains_more(coarse, known.values, whitened, weights)

    def _merged(self, known: Level, filled: Level) -> Level:
        joined = Level(*(np.vstack(pair) for pair in zip(known, filled, strict=True)))
        rows = np.arange(len(joined.values))
        return Level(
            *(c[self._relevant(Runs(joined.position, rows, rows, rows)).values] for c in joined)
        )

    def _guide(self, fit: Regression, is_logged: np.ndarray, adds_coarse: bool) -> Guide:
        outputs, lesson = fit.emulator(is_logged, adds_coarse), self.lesson
        is_possible = np.isfinite(self.all_runs.codes).all(axis=1)
        near = np.flatnonzero(self.territory.distance(self.all_runs.position) < 1.5)
        emulator = passing_through(
            self.runner.blank_emulator(),
            lesson.modes[0],
            self.ledger.inputs,
            outputs.projection,
            self.all_runs.position[near],
            is_possible[near],
        )
        return Guide(lesson.powers, lesson.mixture, emulator, outputs=outputs)
