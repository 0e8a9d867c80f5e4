"""Checking that an earlier run's evaluations are of this function."""

from collections.abc import Callable

import numpy as np

from smcdar_jax.errors import SettingsError
from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.evaluation.layout import by_field, describe_layout
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.evaluation.noise import JITTER

_SPOT_CHECKS = 3
_ROUNDING = 1e-12  # of the numbers that a value was probably made from
_WOBBLES = 10.0  # times as much as the rounding of its inputs is seen to move a value


def spots(values: np.ndarray) -> np.ndarray:
    """The best evaluation, and others that span the better half."""
    ranked = np.argsort(-values)[: max(np.isfinite(values).sum() // 2, 1)]
    return ranked[np.unique(np.linspace(0, len(ranked) - 1, _SPOT_CHECKS).astype(int))]


def check_values(
    ledger: Ledger, position: np.ndarray, before: np.ndarray, tolerance: float
) -> None:
    """A large constant in the log-likelihood must not hide a change."""
    with np.errstate(invalid="ignore"):
        size, depth = _sizes(before), _sizes(before - before.max())
    allowed = np.minimum(2 * tolerance * size, JITTER + tolerance * depth) + _ROUNDING * size
    _check("log-likelihood", ledger, position, before, ledger.log_likelihood(position), allowed)


def check_outputs(
    ledger: ForwardLedger, position: np.ndarray, codes: np.ndarray, codec: Codec, tolerance: float
) -> None:
    """Each output is judged by its own size, since the others may be in other units."""
    now, own = ledger.exact_outputs(position), ledger.account.codec
    if own is None or own.layout != codec.layout:
        found = "NaN" if own is None else describe_layout(own.layout)
        raise _refusal(f"outputs had {describe_layout(codec.layout)} and now have {found}")
    before = codec.decode(codes)
    size = _sizes(before)
    allowed = tolerance * size + _ROUNDING * by_field(np.max, size, codec.layout)
    if codec.scale is not None:
        length = np.linalg.norm(size / codec.scale, axis=1, keepdims=True)
        allowed += (tolerance + codec.error) * length * codec.scale
    if _differs(before, now, allowed).any():
        # An output near 0 may be all noise. What is large for its row has to repeat all the same.
        wobble = _wobble(ledger.exact_outputs, position, now)
        allowed += np.minimum(wobble, tolerance * np.median(size, axis=1, keepdims=True))
    _check("output", ledger, position, before, now, allowed)
    if codec.basis is None:
        old, new = (ledger.misfit(position, outputs)[:, 0] for outputs in (before, now))
        _check("misfit", ledger, position, old, new, JITTER + tolerance * _sizes(old))


def _wobble(
    call: Callable[[np.ndarray], np.ndarray], position: np.ndarray, now: np.ndarray
) -> np.ndarray:
    nudged = call(position + _ROUNDING * (abs(position) + 1))
    with np.errstate(invalid="ignore"):
        return _WOBBLES * _sizes(nudged - now).max(axis=0)


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(abs(values), posinf=0)


def _differs(before: np.ndarray, now: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return ~(
            (now == before) | (abs(now - before) <= allowed) | np.isnan(now) & np.isnan(before)
        )


def _check(
    what: str,
    ledger: Ledger,
    position: np.ndarray,
    before: np.ndarray,
    now: np.ndarray,
    allowed: np.ndarray,
) -> None:
    differs = _differs(before, now, allowed)
    if differs.any():
        first = tuple(np.argwhere(differs)[0])
        raise _refusal(
            f"{what} at {ledger.describe(position[first[0]])} was {before[first]:.12g} and is now "
            f"{now[first]:.12g}"
        )


def _refusal(reason: str) -> SettingsError:
    return SettingsError(
        f"The evaluations in reuse are not of this function: its {reason}. Leave out reuse. To "
        "reuse runs under new observations or another misfit, make both with Model.from_forward."
    )
