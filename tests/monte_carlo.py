"""Tolerances that follow from Monte Carlo error."""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-4  # for each call, shared among its comparisons


def assert_within_error(errors, ess):
    """`errors` are in posterior sds, and each is the error of a mean of `ess` independent draws."""
    errors = np.atleast_1d(errors)
    bound = stats.norm.isf(FALSE_ALARM / (2 * errors.size)) / np.sqrt(ess)
    assert np.abs(errors).max() < bound, f"errors {errors.round(3)} pass {bound:.3f}"


def assert_unbiased(errors):
    """Each column's mean over independent runs is 0, by a t test on the runs' own spread."""
    errors = np.asarray(errors).reshape(len(errors), -1)
    bound = stats.t.isf(FALSE_ALARM / (2 * errors.shape[1]), len(errors) - 1)
    scores = errors.mean(axis=0) / stats.sem(errors, axis=0)
    assert np.abs(scores).max() < bound, f"t scores {scores.round(1)} pass {bound:.1f}"
