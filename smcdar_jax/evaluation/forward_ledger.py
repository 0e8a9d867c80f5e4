"""The ledger of a forward model: it pays for outputs, keeps them, and applies the misfit."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from smcdar_jax.core.particles import Array, concatenated, first_copies
from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.account import Runs, find_rows
from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.evaluator import Evaluator
from smcdar_jax.evaluation.layout import Layout, describe_layout, width
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.evaluation.markers import without_huge_markers
from smcdar_jax.evaluation.misfit import Misfit
from smcdar_jax.evaluation.stand_in import predicted

_SLICE_NUMBERS, _LEAST_SLICE = 2**24, 128  # outputs in memory at once; a slice must fill workers
_FIRST_SLICE = 256  # points, while the outputs' size is unknown
_KEPT_NUMBERS, _KEPT_RUNS = 2**24, (4000, 50_000)  # beyond these, old runs are let go


class ForwardLedger(Ledger):
    """Its `likelihood_evaluator` gives outputs. `coarse` goes from the finest to the coarsest."""

    def __init__(
        self,
        forward: Evaluator,
        coarse: Sequence[Evaluator],
        open_misfit: Callable[[Layout, bool], Evaluator],
        inputs: np.ndarray,
        ignores_unread: bool,
        round_size: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(forward, coarse[-1] if coarse else None, **options)
        self.coarse, self.inputs = coarse, inputs  # the coordinates that `forward` reads
        self._round_size = round_size or 1
        self.misfit = Misfit(open_misfit, ignores_unread, lambda: self.account)
        # Compressed outputs are too rough for an exact likelihood, so the latest are kept whole.
        self._latest = np.empty((0, len(inputs))), np.empty((0, 0))

    def misfit_of_codes(self, position: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """The log-likelihood alone, with -inf for NaN."""
        codec, values = self.account.codec, np.empty(len(position))
        assert codec is not None
        for rows in self.slices(len(position)):
            values[rows] = self.misfit(position[rows], codec.decode(codes[rows]))[:, 0]
        return np.where(values < np.inf, values, -np.inf)

    def coarse_outputs(self, level: int, position: np.ndarray) -> np.ndarray:
        evaluator = self.coarse[level - 1]
        outputs = self._timed(
            "surrogate", evaluator, position, is_typical=level == len(self.coarse)
        )
        self.count_surrogate(evaluator.cost(len(position)))
        return self._whole(outputs, evaluator, "coarse")

    def runs_of(self, level: int) -> Runs:
        runs = self.account.runs
        assert runs is not None
        return runs.rows(runs.levels == level) if level or runs.levels.any() else runs

    def run_coarse(self, level: int, position: np.ndarray) -> None:
        """Keep runs of this level at those of the positions that have none."""
        known = self.runs_of(level).position
        position = position[find_rows(known[:, self.inputs], position[:, self.inputs]) < 0]
        position = position[first_copies(position[:, self.inputs])[0]]
        for rows in self.slices(len(position)):
            outputs = self.coarse_outputs(level, position[rows])
            self.keep_runs(position[rows], np.full(len(outputs), np.nan), outputs, level)

    def keep_runs(
        self, position: np.ndarray, values: np.ndarray, outputs: np.ndarray, level: int = 0
    ) -> None:
        account = self.account
        if account.codec is None:  # only impossible points so far, which the history has
            return
        is_possible = ~(self.misfit.is_cut(outputs) | np.isneginf(values))
        new = Runs(position, values, np.full(len(position), level), np.empty((len(position), 0)))
        old = account.runs or new.rows(np.empty(0, int))
        account.codec, codes = account.codec.extended(old.codes, outputs, is_possible)
        if not level:  # while coarse runs come, a correction in the old basis is in use
            account.codec, codes = account.codec.bounded(codes)
        account.runs = Runs._make((*concatenated(old[:3], new[:3]), codes))

    def codes_at(self, position: np.ndarray) -> np.ndarray:
        """The codes of the outputs at points that have been evaluated, or given up."""
        is_known = self.is_known(position)
        missing = is_known & (self._find_runs(position) < 0)
        if missing.any():  # let go; very rare
            self._evaluate(position[missing])
        assert self.account.runs is not None and self.account.codec is not None
        codes = self.account.runs.codes[self._find_runs(position)]
        for row in np.flatnonzero(~is_known):
            codes[row] = self.account.codec.encode(self._guessed_outputs(position[row, None]))[0]
        return codes

    def stand_in(self, position: np.ndarray, degree: int = 2) -> np.ndarray:
        """The misfit of a guess at the outputs."""
        if self.account.runs is None:
            return np.full(len(position), -np.inf)
        values = np.empty(len(position))
        for rows in self.slices(len(position)):
            outputs = self._guessed_outputs(position[rows], degree)
            values[rows] = self.misfit.guess(position[rows], outputs)
        return values

    def plain(self, position: np.ndarray) -> np.ndarray:
        return super().plain(position)[:, self.inputs]

    def told_positions(self, dimension: int) -> np.ndarray:
        if self.account.runs is None:
            return super().told_positions(dimension)
        parts = filter(None, (self.runs_of(0), self.account.nudged_runs))
        return np.vstack([each.position for each in parts])

    def exact_outputs(self, position: np.ndarray) -> np.ndarray:
        """Run the model where need be, and give its outputs whole. For a few points only."""
        self.log_likelihood(position)
        return self._whole_outputs(position)

    def probe(self, position: np.ndarray, is_kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and the whole outputs. New runs that are not kept are set aside."""
        assert self.account.codec is not None and self.account.runs is not None
        values, num_old = np.empty(len(position)), len(self.account.runs.values)
        outputs = np.empty((len(position), width(self.account.codec.layout)))
        self._bring_back(position)
        for rows in self.slices(len(position)):
            values[rows] = self.log_likelihood(position[rows])
            outputs[rows] = self._whole_outputs(position[rows])
        if self.account.codec.basis is None:  # compressed codes must change along with their basis
            self._set_aside(position[~is_kept], num_old)
        return values, outputs

    def slices(self, count: int) -> Iterator[slice]:
        first = 0
        while first < count:
            codec, size = self.account.codec, _FIRST_SLICE
            if codec is not None:
                size = max(_SLICE_NUMBERS // width(codec.layout), _LEAST_SLICE)
            size += -size % self._round_size
            yield slice(first, first + size)
            first += size

    def recomputed(self, role: str, position: np.ndarray) -> np.ndarray:
        evaluator = getattr(self, f"{role}_evaluator")
        return self.misfit(position, self._whole(evaluator(position), evaluator, "forward"))[:, 0]

    def retain(self, position: Array) -> None:
        super().retain(position)
        runs = self.account.runs
        if runs is None:
            return
        most = int(np.clip(_KEPT_NUMBERS // runs.codes.shape[1], *_KEPT_RUNS))
        count = len(runs.values)
        if count > most + len(position):
            # The first runs show the whole prior, and the latest the posterior.
            ends = np.r_[: most // 4, count - most // 2 : count]
            self.account.runs = runs.rows(
                np.union1d(ends, self._find_runs(np.asarray(position)).clip(0))
            )

    def move(self, to_new: Callable[[np.ndarray], np.ndarray]) -> None:
        super().move(to_new)
        runs = self.account.runs
        if runs is not None:
            self.account.runs = runs._replace(position=to_new(runs.position))

    def begin_stage(self) -> None:
        """A resumed run has no whole outputs, and must cost the same."""
        self._latest = np.empty((0, len(self.inputs))), np.empty((0, 0))

    def _bring_back(self, position: np.ndarray) -> None:
        """A climber that has not moved may ask for the same nudges again."""
        account, inputs = self.account, self.inputs
        aside = account.nudged_runs
        if aside is None or account.runs is None:
            return
        is_asked = find_rows(position[:, inputs], aside.position[:, inputs]) >= 0
        if is_asked.any():
            account.runs = concatenated(account.runs, aside.rows(is_asked))
            account.nudged_runs = aside.rows(~is_asked)

    def _set_aside(self, position: np.ndarray, num_old: int) -> None:
        account, runs = self.account, self.account.runs
        assert runs is not None
        rows = num_old + np.flatnonzero(find_rows(position, runs.position[num_old:]) >= 0)
        aside = concatenated(account.nudged_runs or runs.rows(slice(0)), runs.rows(rows))
        account.nudged_runs = aside.rows(slice(-_KEPT_RUNS[0], None))
        account.runs = runs.rows(np.delete(np.arange(len(runs.values)), rows))

    def _whole_outputs(self, position: np.ndarray) -> np.ndarray:
        codec = self.account.codec
        if codec is None:
            return np.full((len(position), 1), np.nan)
        known, table = self._at_hand(position)
        outputs = np.full((len(position), width(codec.layout)), np.nan)
        outputs[known >= 0] = table[known[known >= 0]].reshape(-1, outputs.shape[1])
        # A batch's later runs can push out its first, whose codes are then the best that is left.
        runs = self.account.runs
        if runs is not None and len(gone := np.flatnonzero(known < 0)):
            rows = self._find_runs(position[gone])
            outputs[gone[rows >= 0]] = codec.decode(runs.codes[rows[rows >= 0]])
            is_unknown = ~self.is_known(position)
            if is_unknown.any():
                outputs[is_unknown] = self._guessed_outputs(position[is_unknown])
        return outputs

    def _guessed_outputs(self, position: np.ndarray, degree: int = 2) -> np.ndarray:
        runs, codec = self.runs_of(0), self.account.codec
        assert codec is not None
        known, wanted = self.plain(runs.position), self.plain(position)
        return predicted(known, lambda rows: codec.decode(runs.codes[rows]), wanted, degree)

    def _find_runs(self, position: np.ndarray) -> np.ndarray:
        runs = self.account.runs
        if runs is None:
            return np.full(len(position), -1)
        own = np.flatnonzero(runs.levels == 0)
        rows = find_rows(runs.position[own][:, self.inputs], position[:, self.inputs])
        return np.append(own, -1)[rows]

    def _at_hand(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's row in a table of exact outputs, or -1; and the table."""
        codec, runs = self.account.codec, self.account.runs
        if codec is not None and runs is not None and codec.basis is None:
            return self._find_runs(position), runs.codes
        return find_rows(self._latest[0], position[:, self.inputs]), self._latest[1]

    def _unpaid(self, position: np.ndarray) -> np.ndarray:
        first = first_copies(position[:, self.inputs])[0]
        return first[self._at_hand(position[first])[0] < 0]

    def _evaluate(self, position: np.ndarray) -> np.ndarray:
        values, copy_of = np.empty(len(position)), first_copies(position[:, self.inputs])[1]
        (known, table), unpaid = self._at_hand(position), self._unpaid(position)
        self._afford(len(unpaid))
        old = np.flatnonzero(known >= 0)
        if len(old):
            values[old] = self._apply_misfit(position[old], table[known[old]])
        for part in self.slices(len(unpaid)):
            new = unpaid[part]
            num_failed, missing = self.account.num_failed, self.account.missing
            outputs = self._whole(self._pay(position[new]), self.likelihood_evaluator, "forward")
            missing.is_settled |= self.account.likelihood.witness is not None
            missing.observe(outputs)
            rows = np.flatnonzero(np.isin(copy_of, new))
            shared = outputs if len(rows) == len(new) else outputs[new.searchsorted(copy_of[rows])]
            values[rows] = self._apply_misfit(position[rows], shared)
            missing.is_settled |= bool(np.isfinite(without_huge_markers(values[rows])).any())
            self._count_nans(position[new], outputs, values[new])
            missing.num_impossible -= self.account.num_failed - num_failed  # which are NaN too
            self.keep_runs(
                position[new], np.nan_to_num(values[new], nan=-np.inf, neginf=-np.inf), outputs
            )
            self._keep_whole(position[new], outputs)
        return values

    def _count_nans(self, position: np.ndarray, outputs: np.ndarray, values: np.ndarray) -> None:
        missing = self.account.missing
        is_needed = np.isneginf(values) & missing.unexpected(outputs).any(axis=1)
        missing.num_impossible += int((self.misfit.is_cut(outputs) | is_needed).sum())
        rows = self.misfit.needlessly_cut(position, outputs)
        if len(rows):
            missing.note_unread(outputs[rows], missing.example or self.describe(position[rows[0]]))

    def _keep_whole(self, position: np.ndarray, outputs: np.ndarray) -> None:
        if self.account.codec is not None and self.account.codec.basis is not None:
            old = self._latest[0], self._latest[1].reshape(-1, outputs.shape[1])
            most = max(_SLICE_NUMBERS // outputs.shape[1], _LEAST_SLICE)
            inputs, whole = concatenated(old, (position[:, self.inputs], outputs))
            self._latest = inputs[-most:], whole[-most:]

    def _apply_misfit(self, position: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        rows = self.misfit(position, outputs)
        if rows.shape[1] > 1:
            self._keep_derived(position, rows, self.misfit.evaluator().layout)
        return rows[:, 0]

    def _components(self, position: np.ndarray) -> np.ndarray:
        """For the paper's methods: the misfit of the coarsest model."""
        parts = [
            self.misfit(position[rows], self.coarse_outputs(len(self.coarse), position[rows]))
            for rows in self.slices(len(position))
        ]
        return np.concatenate([part[:, :1] for part in parts])

    def _whole(self, outputs: np.ndarray, evaluator: Evaluator, name: str) -> np.ndarray:
        """Check the layout against the earlier ones, and widen rows that are a bare NaN."""
        layout = evaluator.layout
        if self.account.codec is None and layout:
            self.account.codec = Codec(layout)
        codec = self.account.codec
        if codec is None:
            return outputs
        if layout and layout != codec.layout:
            raise ModelError(
                f"{name} returned {describe_layout(layout)}, where other runs have "
                f"{describe_layout(codec.layout)}. "
                + (
                    "The model and each coarse one must give the same outputs: interpolate them to "
                    "the same places."
                    if self.coarse
                    else "If those are a checkpoint's, undo the change, or give another path."
                )
            )
        return np.broadcast_to(outputs, (len(outputs), width(codec.layout)))
