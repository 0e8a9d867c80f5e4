"""Checking what a study is told, before any of it is kept."""

from typing import Any

import jax
import numpy as np

from smcdar_jax.errors import InputError
from smcdar_jax.evaluation.compiled.tracing import headline
from smcdar_jax.evaluation.labelled import as_arrays, packed
from smcdar_jax.evaluation.layout import Field, Layout, describe_layout, unpack
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.parameters import Parameters
from smcdar_jax.run.study.records import Answer, Records, Status

_SAME = 1e-13  # a spreadsheet keeps 15 digits
NOTHING_KEPT = "Nothing of this was kept, and all that was told before stands."


def as_ids(given: Any) -> list[int]:
    try:
        numbers = np.atleast_1d(
            np.array(given if np.ndim(given) or np.isscalar(given) else list(given), float)
        )
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if numbers.ndim != 1 or not (np.isfinite(numbers) & (numbers == numbers.round())).all():
        raise InputError(
            "ids must be whole numbers from the index of the table that ask gave, not "
            f"{given!r:.100}."
        )
    return numbers.astype(int).tolist()


def answers_of(
    ids: list[int], outputs: Any, failed: Any, is_forward: bool
) -> tuple[list[Answer], Layout]:
    """`failed` are ids, or a truth value for each. An output of None has failed too."""
    is_failed = np.zeros(len(ids), bool)
    if failed is not None and np.asarray(failed).dtype == bool:
        if np.shape(failed) not in ((), (len(ids),)):
            raise InputError(
                f"failed has {np.size(failed)} truth values for {len(ids)} ids. Give one for each, "
                "or the ids that failed."
            )
        is_failed |= np.asarray(failed)
    elif failed is not None:
        if strays := set(as_ids(failed)) - set(ids):
            raise InputError(
                f"failed has the id {min(strays)}, which is not among the ids. Add it there."
            )
        is_failed = np.isin(ids, as_ids(failed))
    if hasattr(outputs, "loc") and outputs.index.name == "id":  # its rows may be in any order
        if missing := {n for n, bad in zip(ids, is_failed, strict=True) if not bad} - set(
            outputs.index
        ):
            raise InputError(
                f"The table of outputs has no row for the id {min(missing)}. {NOTHING_KEPT}"
            )
        outputs = outputs if list(outputs.index) == ids else outputs.reindex(ids)
    if isinstance(outputs, list | tuple) and len(outputs) == len(ids):
        is_failed |= np.array([each is None for each in outputs], bool)
        outputs = [each for each, bad in zip(outputs, is_failed, strict=True) if not bad]
        kept = slice(None)
        wanted = int(np.sum(~is_failed))
    else:
        kept, wanted = ~is_failed, len(ids)  # type: ignore[assignment]
    if is_failed.all():
        return [Answer(Status.FAILED, np.empty(0))] * len(ids), []
    if outputs is None:
        raise InputError("tell needs the outputs of these runs, or failed=True.")
    layout, rows = packed(as_arrays(outputs, "outputs"))
    if len(rows) != wanted:
        raise InputError(
            f"There are {len(ids)} ids and {len(rows)} rows of outputs. Give a row for each id. "
            f"{NOTHING_KEPT}"
        )
    if not is_forward:
        if rows.shape[1] != 1 or (rows == np.inf).any():
            raise InputError(
                "This model is not a forward model, so each run gives one log-likelihood, which "
                f"may not be +inf. {NOTHING_KEPT}"
            )
        layout = [Field("", [])]
    done = iter(rows[kept])
    return [
        Answer(Status.FAILED, np.empty(0)) if bad else Answer(Status.DONE, next(done))
        for bad in is_failed
    ], layout


def news_among(ids: list[int], answers: list[Answer], records: Records) -> dict[int, Answer]:
    """Those that were not known. A run that was given up is taken back while its round is open."""
    news: dict[int, Answer] = {}
    for number, answer in zip(ids, answers, strict=True):
        if (asked := records.round_of(number)) is None:
            known = (
                f"they run from 0 to {records.rounds[-1].ids[-1]}"
                if records.rounds
                else "call ask first"
            )
            raise InputError(
                f"This study has not asked for the id {number}: {known}. {NOTHING_KEPT}"
            )
        earlier = news.get(number, records.answers.get(number))
        if earlier is None or (
            earlier.status == Status.GIVEN_UP != answer.status and records.untold(asked)
        ):
            news[number] = answer
        elif Status.GIVEN_UP not in (earlier.status, answer.status) and (
            conflict := _conflict(earlier, answer)
        ):
            raise InputError(
                f"The id {number} was told before, {conflict}. Leave it out. {NOTHING_KEPT}"
            )
    return news


def _conflict(earlier: Answer, answer: Answer) -> str | None:
    if earlier.status != answer.status:
        return "as failed" if earlier.status == Status.FAILED else "with a value, and now as failed"
    if (differs := ~np.isclose(earlier.values, answer.values, _SAME, 0, equal_nan=True)).any():
        return (
            f"as {float(earlier.values[differs][0])!r} where it is now "
            f"{float(answer.values[differs][0])!r}"
        )
    return None


def check_layout(model: Model, layout: Layout, answers: list[Answer], known: Layout | None) -> None:
    """The first outputs fix the shape of all others, so the misfit must be able to read them."""
    if not layout or layout == known:
        return
    if known is not None:
        raise InputError(
            f"The outputs have {describe_layout(layout)}, and earlier ones had "
            f"{describe_layout(known)}. {NOTHING_KEPT}"
        )
    if model.definition.forward is None:
        return
    row = min((a.values for a in answers if len(a.values)), key=lambda each: np.isnan(each).sum())
    with jax.enable_x64(True), np.errstate(all="ignore"):
        somewhere = Parameters(model).at(model.space.draw(np.random.default_rng(0), 2048)[:1])
        data = () if model.data is None else (model.data,)
        try:
            found = model.log_likelihood(
                {n: v[0] for n, v in somewhere.items()},
                unpack(np.nan_to_num(row, nan=1.0), layout),
                *data,
            )
            np.reshape(found[0] if isinstance(found, tuple) else found, ())
        except Exception as error:
            raise InputError(
                f"The misfit cannot take outputs of {describe_layout(layout)} ({headline(error)}). "
                "In a table, one array's columns are output[0], output[1] and so on. "
                f"{NOTHING_KEPT}"
            ) from error
