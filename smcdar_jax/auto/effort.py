"""How hard explorers work, and how their steps adapt. The host and the device share these rules."""

from typing import Any, NamedTuple

MAX_LENGTH = 30  # cheap steps, or tries, for each draw
SWEEP = 5  # steps between looks at how far the explorers have moved
SWEEPS_ON_THE_WAY = 3
KEPT_SHARE = 0.5  # of effective explorers, in a step from the mixture towards the guide
_HOP_SHARES = (0.05, 0.4)  # of the steps: the least, and the most


class Effort(NamedTuple):
    """How closely explorers must follow their guide."""

    worth: float  # the effective tries that are wanted for each explorer
    max_tries: int  # for each explorer
    moved: float  # the share that must leave their copies
    max_sweeps: int
    anneals: bool = True  # if not, a guide far from its mixture is only approached
    balances: bool = False  # whether draws are chosen so that their errors cancel

    def within(self, length: int) -> "Effort":
        """With no more tries or sweeps than this."""
        return self._replace(
            max_tries=min(self.max_tries, length), max_sweeps=min(self.max_sweeps, length)
        )

    def num_tries(self, share: Any, xp: Any) -> Any:
        """For each explorer, if this share of the tries counts."""
        return xp.minimum(xp.ceil(self.worth / xp.maximum(share, 1e-3)), self.max_tries)


SKETCH = Effort(0.5, 3, 0.7, 2, anneals=False)  # enough to shape the next mixture and batch
PROPOSE = Effort(1.0, 8, 0.9, 8)
MEASURE = Effort(8.0, MAX_LENGTH, 0.95, 12, balances=True)  # for the final draws and the evidence


def hop_share_for(effective_share: Any, xp: Any) -> Any:
    """Hops to the mixture's draws are accepted about as often as those draws count."""
    return xp.clip(2 * effective_share, *_HOP_SHARES)


def copy_inflation(moved: Any) -> Any:
    """Of a standard error: copies that did not part count twice."""
    return (3 - 2 * moved) ** 0.5


def usual_step(dimension: int, gradients: bool) -> float:
    """The size of a local step that suits a normal distribution."""
    return 1.8 / dimension ** (1 / 6) if gradients else 2.8 / dimension**0.5


def adapted(step_factor: Any, acceptance: Any, gradients: bool, xp: Any) -> Any:
    wanted = 0.7 if gradients else 0.45
    return xp.clip(step_factor * xp.exp(2 * (acceptance - wanted)), 1e-3, 1.3)
