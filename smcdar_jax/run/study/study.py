"""`Study`: each `ask` resumes the run from its checkpoint, until it needs a value that it lacks."""

import dataclasses
import inspect
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from smcdar_jax.errors import CheckpointError, InputError, SettingsError, SmcWarning
from smcdar_jax.evaluation.layout import unpack
from smcdar_jax.evaluation.workers.blackbox import BlackBox
from smcdar_jax.modelling.model import Model
from smcdar_jax.results.reporting.columns import flatten
from smcdar_jax.results.reporting.text import count
from smcdar_jax.results.result import Result
from smcdar_jax.run.designs import Evaluations
from smcdar_jax.run.given_up import NOTABLE_SHARE
from smcdar_jax.run.sampling import sample
from smcdar_jax.run.study.answers import (
    answers_of,
    as_ids,
    by_id,
    check_layout,
    displaced_by,
    failures,
    news_among,
)
from smcdar_jax.run.study.corrections import settings_after, told_in
from smcdar_jax.run.study.lookup import Lookup, Unanswered
from smcdar_jax.run.study.records import Records, Round, Status, blank

if TYPE_CHECKING:
    import pandas as pd

_WHOLE_ROUND = 10**9


class Study:
    """A run whose evaluations you make yourself, a round at a time.

    All that it knows is on disk, so any process can ask or tell, and none need stay alive. With
    all told, its result is that of `sample` on a `BlackBox`, with `on_error="reject"`.

    Args:
        model: Its forward model, or else its log-likelihood, is not called, and may be None.
        checkpoint: The run's file. The rounds go in a folder beside it, whose name ends in ".runs".
        settings: Any arguments of `sample`, such as `budget` and `round_size`.

    Example:
        >>> model = smc.Model.from_forward(prior, None, misfit)  # doctest: +SKIP
        >>> study = smc.Study(model, "run", budget=512, round_size=64)  # doctest: +SKIP
        >>> while (points := study.ask()) is not None:  # doctest: +SKIP
        ...     study.tell(points.index, [simulate(row) for _, row in points.iterrows()])
        >>> study.result  # doctest: +SKIP
    """

    def __init__(self, model: Model, checkpoint: str | os.PathLike[str], **settings: Any) -> None:
        if not isinstance(model, Model):
            raise SettingsError(
                "Study needs a Model, such as Model.from_forward(prior, None, misfit), not a "
                f"{type(model).__name__}."
            )
        known = set(inspect.signature(sample).parameters) - {"model", "checkpoint"}
        unknown = settings.keys() - known
        if unknown:
            raise SettingsError(
                f"Study has no setting {min(unknown)!r}. It takes {', '.join(sorted(known))}."
            )
        if (
            not isinstance(checkpoint, str | os.PathLike)
            or not Path(checkpoint).expanduser().resolve().parent.is_dir()
        ):
            raise CheckpointError(
                f"checkpoint must be a path in a folder that exists, not {checkpoint!r}."
            )
        self.model, self.checkpoint = model, Path(checkpoint).expanduser().resolve()
        self._settings: dict[str, Any] = {"progress": False, "on_error": "reject"} | settings
        self._records = Records(Path(f"{self.checkpoint}.runs"))
        self._is_forward = model.definition.forward is not None
        self._result: Result | None = None
        self._num_answered = 0  # calls of tell, when that was found
        self._records.refresh()

    def ask(self) -> "pd.DataFrame | None":
        """The next round, with a row for each run, by id; or None when there is a result.

        It is the same table until all of it has been told or given up.

        Raises:
            CheckpointError: If the checkpoint has gone, and its folder of runs is still there.
        """
        records = self._records
        self._require_folder()
        with records.writing():
            is_open = bool(records.rounds and records.untold(records.rounds[-1]))
            if not is_open and records.num_corrections > records.progress.num_corrections:
                self._start_again()
            if records.has_progress or not is_open:
                self._require_checkpoint()
            if is_open:
                return self._table(records.rounds[-1])
            records.set_progress(num_read=len(records.rounds))
        if self._result is not None and self._num_answered == records.num_told:
            return None
        num_rounds, earlier = len(records.rounds), records.rounds[: records.progress.first_round]
        settings = settings_after(earlier, records, self.model, self._settings)
        self._result, self._num_answered = None, records.num_told
        try:
            self._result = sample(self._looking_up(), checkpoint=self.checkpoint, **settings)
        except Unanswered as wanted:
            with records.writing():
                if len(records.rounds) == num_rounds:  # unless another process has just asked
                    records.add_round(wanted.layout, wanted.rows)
            return self._table(records.rounds[-1])
        self._warn_of_unused(self._result)
        return None

    def tell(
        self,
        ids: Any,
        outputs: Any = None,
        failed: Any = None,
        give_up: Any = (),
        replace: bool = False,
    ) -> int:
        """Record any part of a round, in any order. Returns how many of these were new.

        Args:
            ids: From the index of the table that `ask` gave.
            outputs: For each id, what the forward model returned, or else the log-likelihood: a
                list, an array, a dict of arrays or a DataFrame. Rows that have labels, as an index
                or a column "id", are matched by them. None marks a run that failed.
            failed: The ids of runs that failed, or a truth value for each. They are impossible.
            give_up: Other ids, which are given up in the same step.
            replace: Whether these correct what was told before. If the run has learnt from a
                wrong value, it starts again from all the runs that it has.

        Raises:
            InputError: For an unknown id, a wrong shape, or a value unlike one told before.
        """
        if np.isscalar(ids):
            ids, outputs = [ids], None if outputs is None else [outputs]
        try:
            return self._tell(ids, outputs, failed, as_ids(give_up, "give_up"), replace)
        except InputError as error:
            raise InputError(
                f"{error} Nothing of this was kept, and all that was told before stands."
            ) from error.__cause__

    def give_up(self, ids: Any) -> int:
        """Go on without these runs, which the emulator stands in for. Each can still be told.

        Args:
            ids: From the index of the table that `ask` gave.

        Returns:
            How many of them were still open.
        """
        return self.tell([], give_up=ids)

    @property
    def evaluations(self) -> Evaluations | None:
        """All the runs that have been told, for `reuse=`. None until one has given a value."""
        self._records.refresh()
        return told_in(self._records.rounds, self._records, self._is_forward)

    @property
    def pending(self) -> "pd.DataFrame":
        """The rows of the open round that have not been told."""
        import pandas as pd

        self._records.refresh()
        if not self._records.rounds:
            return pd.DataFrame(index=pd.Index([], dtype=int, name="id"))
        last = self._records.rounds[-1]
        return self._table(last).loc[self._records.untold(last)]

    @property
    def asked(self) -> "pd.DataFrame":
        """Every run that has been asked for."""
        import pandas as pd

        return pd.concat([self.pending[:0], *map(self._table, self._records.rounds)])

    @property
    def result(self) -> Result | None:
        """None while there are runs to be made."""
        return self._result if self.ask() is None else None

    def __repr__(self) -> str:
        rounds, told = len(self._records.rounds), len(self._records.answers)
        return f"Study({str(self.checkpoint)!r}: {told:,} runs told, in {rounds:,} rounds)"

    def _tell(
        self, source: Any, outputs: Any, failed: Any, others: list[int], replace: bool
    ) -> int:
        ids, records = as_ids(source), self._records
        if len(set(others)) < len(others):
            raise InputError("give_up has an id twice. It takes ids, and not a flag for each run.")
        outputs, is_failed = by_id(outputs, ids, source, "outputs"), np.zeros(len(ids), bool)
        if failed is not None:
            is_flags = isinstance(failed, Mapping) or np.shape(failed) == (len(ids),)
            failed = by_id(failed, ids, source, "failed") if is_flags else failed
            is_failed = failures(ids, failed, outputs is not None)
        answers, layout = answers_of(ids, outputs, is_failed, self._is_forward)
        answers += [blank(Status.GIVEN_UP)] * len(others)
        self._require_folder()
        with records.writing():
            displaced = displaced_by(layout, ids, records, replace)
            if layout and layout != records.layout:
                check_layout(self.model, layout, answers)
            news = news_among(
                ids + others, answers, records, {*(ids + others) * replace, *displaced}
            )
            if news:
                records.add_answers(news, layout)
        reopened = sorted(set(displaced) - news.keys())
        if reopened:
            warnings.warn(
                f"The outputs that were told for the ids {reopened!r:.100} had another shape, so "
                "those runs are pending again. Tell them whole, or as failed.",
                SmcWarning,
                stacklevel=3,
            )
        return len(news)

    def _start_again(self) -> None:
        """The checkpoint goes to the folder, since it has learnt from a value that was wrong."""
        records = self._records
        if self.checkpoint.exists():
            self.checkpoint.replace(records.folder / f"before-{records.num_corrections}.checkpoint")
        records.set_progress(
            num_corrections=records.num_corrections, first_round=len(records.rounds)
        )

    def _require_folder(self) -> None:
        """Without it the ids would start again from 0, and take the outputs of other points."""
        if self.checkpoint.exists() and not self._records.folder.is_dir():
            raise CheckpointError(
                f"The checkpoint {self.checkpoint} is there, but its folder of runs, "
                f"{self._records.folder}, is not. Put that beside it. To start afresh, give "
                "another path, with any reuse= of this checkpoint."
            )

    def _warn_of_unused(self, result: Result) -> None:
        records = self._records
        own = (n for each in records.rounds[records.progress.first_round :] for n in each.ids)
        num_come = result.num_given_up - sum(
            records.answers[n].status == Status.GIVEN_UP for n in own
        )
        if num_come > 0 and result.given_up_share > NOTABLE_SHARE:
            warnings.warn(
                f"This result was made before {count(num_come, 'late run')} came. To have one that "
                "learns from them, pass this study's evaluations as reuse= to a study at another "
                "path, or raise the budget.",
                SmcWarning,
                stacklevel=3,
            )

    def _require_checkpoint(self) -> None:
        records = self._records
        if len(records.rounds) > records.progress.first_round and not self.checkpoint.exists():
            raise CheckpointError(
                f"The checkpoint {self.checkpoint} has gone, but {records.folder} still has the "
                f"{len(records.answers):,} runs that were told for it. To start afresh, give "
                "another path, or move that folder away too. If those runs are still right, put "
                "the checkpoint back, or pass this study's evaluations as reuse= to one at "
                "another path."
            )

    def _looking_up(self) -> Model:
        definition, forward = self.model.definition, self.model.definition.forward
        lookup = Lookup(
            self._records, forward is not None, getattr(self.model.prior, "names", None)
        )
        box = BlackBox(lookup, vectorized=True, batch_size=_WHOLE_ROUND)
        if forward is None:
            return self.model.redefined(dataclasses.replace(definition, log_likelihood=box))
        return self.model.redefined(
            dataclasses.replace(definition, forward=forward._replace(function=box))
        )

    def _table(self, asked: Round) -> "pd.DataFrame":
        import pandas as pd

        named = unpack(asked.rows, asked.layout)
        order = getattr(self.model.prior, "names", None) or [
            *self.model.space.shapes,
            *self.model.space.fixed,
        ]
        columns = flatten({name: named[name] for name in order if name in named})
        return pd.DataFrame(
            {each.label: each.draws for each in columns}, pd.Index(asked.ids, name="id").astype(int)
        )
