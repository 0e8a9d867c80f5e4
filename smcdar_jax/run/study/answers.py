"""Checking what a study is told, before any of it is kept."""

import math
from collections.abc import Container, Mapping, Set
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from smcdar_jax.errors import InputError
from smcdar_jax.evaluation.compiled.tracing import headline
from smcdar_jax.evaluation.labelled import as_arrays, packed
from smcdar_jax.evaluation.layout import Field, Layout, describe_layout, unpack, width
from smcdar_jax.evaluation.row_labels import in_order_of, labels_of
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.parameters import Parameters
from smcdar_jax.run.study.records import Answer, Records, Status, answer, blank

_SAME = 1e-13  # a spreadsheet keeps 15 digits
_WORDS = {
    Status.DONE: "with a value",
    Status.FAILED: "as failed",
    Status.GIVEN_UP: "as given up",
    Status.IMPOSSIBLE: "as NaN",
}


def as_ids(given: Any, name: str = "ids") -> list[int]:
    try:
        values = np.atleast_1d(given if np.ndim(given) or np.isscalar(given) else list(given))
        numbers = np.full(1, np.nan) if values.dtype == bool else values.astype(float)
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if numbers.ndim != 1 or not (np.isfinite(numbers) & (numbers == numbers.round())).all():
        raise InputError(
            f"{name} must be whole numbers from the index of the table that ask gave, not "
            f"{given!r:.100}."
        )
    return numbers.astype(int).tolist()


def by_id(table: Any, ids: list[int], source: Any, what: str) -> Any:
    """With a row for each id. `source` is the ids as they were given, perhaps a column of it."""
    if isinstance(table, Mapping) and table and all(isinstance(key, Integral) for key in table):
        if table.keys() != set(ids):
            stray = min(table.keys() ^ set(ids))
            raise InputError(f"Only one of ids and {what} has the id {stray}. Give both the same.")
        return [table[number] for number in ids]
    labels = labels_of(table)
    is_beside = labels is not None and hasattr(source, "iloc") and labels == labels_of(source)
    return in_order_of(labels if labels and is_beside else ids, table, what, "the ids")


def failures(ids: list[int], failed: Any, has_outputs: bool) -> np.ndarray:
    """A truth value for each id. `failed` has ids, or truth values, which may be 0 and 1."""
    given = np.atleast_1d(list(failed) if isinstance(failed, Set) else failed)
    if given.dtype == bool:
        if np.ndim(failed) and given.shape != (len(ids),):
            raise InputError(
                f"failed has {given.size} truth values for {len(ids)} ids. Give one for each, or "
                "the ids that failed."
            )
        return np.broadcast_to(given, len(ids)).copy()
    numbers = as_ids(given, "failed")
    as_named, is_one_each = np.isin(ids, numbers), len(numbers) == len(ids)
    if is_one_each and set(numbers) != set(ids) and set(numbers) <= {0, 1}:
        return np.array(numbers, bool)
    if is_one_each and 0 in numbers and (has_outputs or set(numbers) != set(ids)):
        raise InputError(
            "failed has a number for each id, so it could be ids or exit codes. Give truth values, "
            "such as codes != 0, or failed=True for all."
        )
    strays = set(numbers) - set(ids)
    if strays:
        raise InputError(
            f"failed has the id {min(strays)}, which is not among the ids. Add it there."
        )
    return as_named


def answers_of(
    ids: list[int], outputs: Any, is_failed: np.ndarray, is_forward: bool
) -> tuple[list[Answer], Layout]:
    """In a list of outputs, None has failed too, and a bare NaN is impossible."""
    answers = [blank(Status.FAILED)] * len(ids)
    if isinstance(outputs, list | tuple) and len(outputs) == len(ids):
        is_failed = is_failed | np.array([each is None for each in outputs], bool)
        is_nan = np.array([isinstance(e, Real) and math.isnan(e) for e in outputs], bool)
        for place in np.flatnonzero(is_nan & ~is_failed):
            answers[place] = blank(Status.IMPOSSIBLE)
        places = np.flatnonzero(~is_failed & ~is_nan)
        outputs, is_failed = [outputs[place] for place in places], is_failed[places]
    else:
        places = np.arange(len(ids))
    if is_failed.all():
        return answers, []
    if outputs is None:
        raise InputError("tell needs the outputs of these runs, or failed=True.")
    layout, rows = packed(as_arrays(outputs, "outputs"))
    if len(rows) != len(places):
        raise InputError(
            f"There are {len(ids)} ids and {len(rows)} rows of outputs. Give a row for each id."
        )
    if not is_forward:
        if rows.shape[1] != 1 or (rows == np.inf).any():
            raise InputError(
                "This model is not a forward model, so each run gives one log-likelihood, which "
                "may not be +inf."
            )
        layout = [Field("", [])]
    for place, row in zip(places[~is_failed], rows[~is_failed], strict=True):
        answers[place] = answer(row, layout)
    return answers, layout if any(each.status == Status.DONE for each in answers) else []


def news_among(
    ids: list[int], answers: list[Answer], records: Records, may_replace: Container[int]
) -> dict[int, Answer]:
    """Those that were not known, that come late, or that correct an id that they may replace."""
    news: dict[int, Answer] = {}
    seen: dict[int, Answer] = {}
    for number, told in zip(ids, answers, strict=True):
        if records.round_of(number) is None:
            known = (
                f"they run from 0 to {records.rounds[-1].ids[-1]}"
                if records.rounds
                else "call ask first"
            )
            raise InputError(f"This study has not asked for the id {number}: {known}.")
        if _conflict(seen.setdefault(number, told), told):
            raise InputError(
                f"The id {number} was told before in this call, with another result. Give it once."
            )
        earlier = records.answers.get(number)
        conflict = earlier and _conflict(earlier, told)
        if earlier is None or (
            conflict and (earlier.status == Status.GIVEN_UP or number in may_replace)
        ):
            news[number] = told
        elif conflict and told.status != Status.GIVEN_UP:
            raise InputError(
                f"The id {number} was told before, {conflict}. Leave it out; or, if that was a "
                "mistake, pass replace=True, which is --replace on the command line."
            )
    return news


def _conflict(earlier: Answer, answer: Answer) -> str | None:
    if _is_blank(earlier) and _is_blank(answer):
        return None
    if earlier.status != answer.status:
        return f"{_WORDS[earlier.status]}, and now {_WORDS[answer.status]}"
    if earlier.values.shape != answer.values.shape:
        return "with another shape"
    differs = ~np.isclose(earlier.values, answer.values, _SAME, 0, equal_nan=True)
    if differs.any():
        return (
            f"as {float(earlier.values[differs][0])!r} where it is now "
            f"{float(answer.values[differs][0])!r}"
        )
    return None


def _is_blank(answer: Answer) -> bool:
    has_values = answer.status in (Status.DONE, Status.IMPOSSIBLE)
    return has_values and bool(np.isnan(answer.values).all())


def displaced_by(layout: Layout, ids: list[int], records: Records, replace: bool) -> list[int]:
    """The ids whose outputs give way to these, of another shape. A lone number gives way freely."""
    known = records.layout
    if not layout or known is None or layout == known:
        return []
    done = [number for number, each in records.answers.items() if each.status == Status.DONE]
    is_used = any(records.was_read(number) and not (replace and number in ids) for number in done)
    if not is_used and (replace or not done or width(known) == 1 < width(layout)):
        return done
    raise InputError(
        f"The outputs have {describe_layout(layout)}, and earlier ones had "
        f"{describe_layout(known)}. If those were wrong, tell them all again with replace=True."
    )


def check_layout(model: Model, layout: Layout, answers: list[Answer]) -> None:
    """The first outputs fix the shape of all others, so the misfit must be able to read them."""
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
                "In a table, one array's columns are output[0], output[1] and so on."
            ) from error
