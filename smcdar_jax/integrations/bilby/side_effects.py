"""Putting back what a run has to borrow: the priors' state, random generators and a signal."""

import copy
import random
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from bilby.core.prior import JointPrior, Prior
from bilby.core.utils import random as bilby_random


@contextmanager
def state_restored(priors: Mapping[str, Any], *likelihoods: Any) -> Iterator[None]:
    """bilby's priors keep their last values and conditions, and older likelihoods their point.

    Copies would not do, since a user's function may read the originals.
    """
    owners = [prior for prior in priors.values() if isinstance(prior, Prior)]
    owners += [prior.dist for prior in owners if isinstance(prior, JointPrior)]
    held = [vars(owner) for owner in owners]
    held += [value for table in held for value in table.values()]
    held += [getattr(likelihood, "_parameters", None) for likelihood in likelihoods]
    saved: list[Any] = [(each, copy.copy(each)) for each in held if type(each) in (dict, list)]
    try:
        yield
    finally:
        for container, contents in saved:
            container.clear()
            (container.update if isinstance(container, dict) else container.extend)(contents)


def random_state() -> tuple[Any, ...]:
    """Of the global generators: bilby's, NumPy's and Python's."""
    return bilby_random.rng.bit_generator.state, np.random.get_state(), random.getstate()


def seed_generators(seed: int) -> None:
    """In place, since a module may have imported bilby's by name."""
    bits = bilby_random.rng.bit_generator
    bits.state = type(bits)(seed).state
    np.random.seed(seed)
    random.seed(seed)


@contextmanager
def own_randomness(seed: int = 0) -> Iterator[None]:
    """The global generators are seeded inside, and go on afterwards as if they had not been."""
    bits, (of_bilby, of_numpy, of_python) = bilby_random.rng.bit_generator, random_state()
    try:
        seed_generators(seed)
        yield
    finally:
        bits.state = of_bilby
        np.random.set_state(of_numpy)
        random.setstate(of_python)


@contextmanager
def alarm_as_sigterm() -> Iterator[None]:
    """bilby_pipe ends a job's turn with an alarm."""
    if not hasattr(signal, "SIGALRM") or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGTERM))
    try:
        yield
    finally:
        signal.signal(signal.SIGALRM, previous or signal.SIG_DFL)
