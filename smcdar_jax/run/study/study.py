"""`Study`: each `ask` resumes the run from its checkpoint, until it needs a value that it lacks."""

import inspect
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from smcdar_jax.errors import CheckpointError, SettingsError
from smcdar_jax.evaluation.layout import unpack
from smcdar_jax.evaluation.workers.blackbox import BlackBox
from smcdar_jax.modelling.model import Model
from smcdar_jax.results.reporting.columns import flatten
from smcdar_jax.results.result import Result
from smcdar_jax.run.sampling import sample
from smcdar_jax.run.study.answers import answers_of, as_ids, check_layout, news_among
from smcdar_jax.run.study.lookup import Lookup, Unanswered
from smcdar_jax.run.study.records import Answer, Records, Round, Status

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
        if unknown := settings.keys() - known:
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
        self._result: Result | None = None
        self._records.refresh()

    def ask(self) -> "pd.DataFrame | None":
        """The next round, with a row for each run, by id; or None when there is a result.

        It is the same table until all of it has been told or given up.
        """
        records = self._records
        records.refresh()
        if self._result is None and not (records.rounds and records.untold(records.rounds[-1])):
            count = len(records.rounds)
            try:
                self._result = sample(
                    self._looking_up(), checkpoint=self.checkpoint, **self._settings
                )
            except Unanswered as wanted:
                with records.writing():
                    if len(records.rounds) == count:  # unless another process has just asked
                        records.add_round(wanted.layout, wanted.rows)
        return None if self._result is not None else self._table(records.rounds[-1])

    def tell(self, ids: Any, outputs: Any = None, failed: Any = None, give_up: Any = ()) -> int:
        """Record any part of a round, in any order. Returns how many of these were new.

        Args:
            ids: From the index of the table that `ask` gave.
            outputs: For each id, what the forward model returned, or else the log-likelihood: a
                list, an array, a dict of arrays or a DataFrame. None marks a run that failed.
            failed: The ids of runs that failed, or a truth value for each. They are impossible.
            give_up: Other ids, which are given up in the same step.

        Raises:
            InputError: For an unknown id, a wrong shape, or a value unlike one told before.
        """
        if np.isscalar(ids):
            ids, outputs = [ids], None if outputs is None else [outputs]
        ids = as_ids(ids)
        answers, layout = answers_of(
            ids, outputs, failed, self.model.definition.forward is not None
        )
        others = as_ids(give_up)
        answers += [Answer(Status.GIVEN_UP, np.empty(0))] * len(others)
        with self._records.writing():
            check_layout(self.model, layout, answers, self._records.layout)
            if news := news_among(ids + others, answers, self._records):
                self._records.add_answers(news, layout)
        return len(news)

    def give_up(self, ids: Any) -> int:
        """Go on without these runs. Unlike failures, they say nothing about their points."""
        return self.tell([], give_up=ids)

    @property
    def pending(self) -> "pd.DataFrame":
        """The rows of the open round that have not been told."""
        import pandas as pd

        self._records.refresh()
        if not self._records.rounds:
            return pd.DataFrame(index=pd.Index([], dtype=int, name="id"))
        return self._table(last := self._records.rounds[-1]).loc[self._records.untold(last)]

    @property
    def asked(self) -> "pd.DataFrame":
        """Every run that has been asked for."""
        import pandas as pd

        return pd.concat([self.pending[:0], *map(self._table, self._records.rounds)])

    @property
    def result(self) -> Result | None:
        """None while there are runs to be made."""
        self.ask()
        return self._result

    def __repr__(self) -> str:
        rounds, told = len(self._records.rounds), len(self._records.answers)
        return f"Study({str(self.checkpoint)!r}: {told:,} runs told, in {rounds:,} rounds)"

    def _looking_up(self) -> Model:
        definition, forward = self.model.definition, self.model.definition.forward
        lookup = Lookup(
            self._records, forward is not None, getattr(self.model.prior, "names", None)
        )
        box = BlackBox(lookup, vectorized=True, batch_size=_WHOLE_ROUND)
        if forward is None:
            return self.model.redefined(replace(definition, log_likelihood=box))
        return self.model.redefined(replace(definition, forward=forward._replace(function=box)))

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
