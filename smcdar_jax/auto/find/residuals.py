"""Whether a forward model's best fit looks like the true one, by its residuals.

At a false optimum they mostly run in long waves along the outputs. The misfit's slope in each
output stands for its residual, so no error model need be known.
"""

from typing import Literal

import numpy as np

from smcdar_jax.evaluation.forward_ledger import ForwardLedger

Residuals = Literal["white", "wavy", "unknown"]

_LEAST, _MOST = 16, 400  # neighbouring outputs
_NUDGE = 1e-5  # of each
_WHITE, _WAVY = 2.0, 3.0  # the correlation of neighbours, in its standard errors
_LONG = 0.5  # that correlation itself. Real data are often a little correlated at the best fit


def residuals_at(ledger: ForwardLedger, position: np.ndarray, outputs: np.ndarray) -> Residuals:
    columns = np.flatnonzero(np.isfinite(outputs) & (outputs != 0))[:_MOST]
    signs = np.zeros(len(columns))
    for rows in ledger.slices(len(columns)):
        nudges = _NUDGE * np.where(columns[rows, None] == np.arange(len(outputs)), abs(outputs), 0)
        points = np.tile(position, (len(nudges), 1))
        ahead, behind = (ledger.misfit.guess(points, outputs + each) for each in (nudges, -nudges))
        with np.errstate(invalid="ignore"):
            signs[rows] = np.sign(np.nan_to_num(ahead - behind))
    signs = signs[signs != 0]
    if len(signs) < _LEAST:
        return "unknown"
    # Outputs of two kinds often alternate.
    correlation = max(signs[lag:] @ signs[:-lag] for lag in (1, 2)) / len(signs)
    score = correlation * len(signs) ** 0.5
    is_wavy = score > _WAVY and correlation > _LONG
    return "wavy" if is_wavy else "white" if score < _WHITE else "unknown"
