"""A likelihood's thin ridge, as the real points that fit the data show it.

A false peak or a stray draw of the mixture cannot bend or widen what is taken from those.
"""

import numpy as np

from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.learn.training import Known
from smcdar_jax.core.box import to_box
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.shear import Shear, fit_shear, is_thin
from smcdar_jax.emulation.ladder import SHALLOW

_MOST_PARAMETERS = 16
_LEAST_POINTS, _MOST_POINTS = 100, 2000


def may_need_shear(runner: Runner, cloud: Cloud, previous: Mixture | None) -> bool:
    """A forward model has lifted steps instead, and its outputs are smooth across a ridge."""
    space = runner.space
    if runner.forward is not None or len(space.angles) or space.dimension > _MOST_PARAMETERS:
        return False
    if previous is not None and previous.shear is not None:  # a long bend fills every direction
        return True
    return is_thin(cloud._replace(position=to_box(cloud.position, runner.is_bounded)).covariance())


def shear_of(runner: Runner, known: Known) -> Shear | None:
    good = _good(known)
    return fit_shear(to_box(good, runner.is_bounded)) if len(good) >= _LEAST_POINTS else None


def as_one_mode(mixture: Mixture, known: Known, modes: list[Cloud]) -> list[Cloud]:
    """The ridge, if the mixture has a shear, and then those of the modes that lie apart from it.

    An emulator of each piece would have too few examples to hold it down.
    """
    shear, good = mixture.shear, _good(known)
    if shear is None:
        return modes

    def is_near(position: np.ndarray) -> np.ndarray:
        return shear.is_near_ridge(to_box(position, mixture.is_bounded))

    apart = [each for each in modes if each.weights @ is_near(each.position) < 0.5]
    return [Cloud.of(good[is_near(good)]), *apart]


def _good(known: Known) -> np.ndarray:
    return known.points.position[known.drop < SHALLOW][-_MOST_POINTS:]
