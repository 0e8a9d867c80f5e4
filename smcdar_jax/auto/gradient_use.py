"""Whether a run takes the likelihood's gradient, and whether its particles move by it."""

from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.gradient_watch import GradientWatch
from smcdar_jax.auto.plan import MANY_PARAMETERS, Plan
from smcdar_jax.core.particles import Population


class GradientUse:
    """It is compiled and checked when it is first wanted, at the best of the search's `draws`."""

    def __init__(self, runner: Runner, plan: Plan, draws: Population) -> None:
        self.runner, self.context, self.plan, self.draws = runner, runner.context, plan, draws
        self.wanted = self.context.method.gradients

    def scouts_at_once(self, has_good_surrogate: bool) -> bool:
        is_large = self.plan.dimension > MANY_PARAMETERS and not has_good_surrogate
        return (is_large or bool(self.wanted)) and self._can_scout()

    def scouts_after_stall(self) -> bool:
        """With few parameters the emulator's own steps do better, unless there is a funnel."""
        if self.wanted is False or not self.plan.offers_gradient:
            return False
        is_hard = self.plan.dimension > MANY_PARAMETERS or self.runner.space.hierarchy is not None
        return is_hard and self._can_scout()

    def prepare_climbers(self) -> None:
        """Those of a forward model do better with its outputs' slopes."""
        if self.runner.forward is None and not self.plan.is_tight:
            self._is_sound()

    def _can_scout(self) -> bool:
        if self.wanted and not self.plan.can_scout:
            self.context.alert(
                f"budget={self.plan.budget:,} is too small for Hamiltonian steps, so the emulator "
                "led instead. Raise it, or leave out gradients=True."
            )
        return self.plan.can_scout and self._is_sound()

    def _is_sound(self) -> bool:
        account = self.context.ledger.account
        if self.wanted is False or not (self.plan.offers_gradient or self.wanted):
            return False
        if account.gradient_fault is None:
            GradientWatch(self.runner, self.plan).check_first(self.draws)
        return account.has_gradient
