"""The sampler's advice in Cobaya's terms, where it names an argument that only Python has."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from smcdar_jax.errors import SmcWarning

_WORDING = {
    r"pass good points as start=": "give a good point as each parameter's ref",
    r"the Method's ": "",
    r"a checkpoint, or reuse=, goes": "with an output prefix, --resume goes",
    r"with a checkpoint, the run": "with an output prefix and --resume, the run",
    r"by constraint=": "by an external prior",
    r"pass periodic=\[.*\] to the model": "give the parameter `periodic: true`",
    r"give a gradient, or a surrogate that JAX can differentiate, or ": "",
    r", and pass this file as reuse=": "",
}


def reworded(message: str) -> str:
    for pattern, wording in _WORDING.items():
        message = re.sub(pattern, wording, message)
    return message


@contextmanager
def rewording() -> Iterator[None]:
    """Our warnings are reworded as they are shown, so none waits for the end of the run."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_reworded(message: Any, category: type[Warning], *where: Any) -> None:
            is_ours = issubclass(category, SmcWarning)
            show(category(reworded(str(message))) if is_ours else message, category, *where)

        warnings.showwarning = show_reworded  # type: ignore[assignment]
        yield
