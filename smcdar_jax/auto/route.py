"""The route of "auto", as the stage loop sees it. What a stage does is in phases.py."""

from collections.abc import Sequence

import numpy as np

from smcdar_jax.auto import doubts, roughness
from smcdar_jax.auto.explore.proposal import UNBOUNDED, Proposal
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.gradient_watch import WrongGradient
from smcdar_jax.auto.learn.output_fits import gap_filler
from smcdar_jax.auto.phases import PROGRESS_NAMES, Phases
from smcdar_jax.auto.plan import Plan, least_budget
from smcdar_jax.auto.state import AutoState
from smcdar_jax.core.particles import take
from smcdar_jax.errors import SettingsError
from smcdar_jax.kernels.stage import Conclusion, Place, Step
from smcdar_jax.results.records import Stage


class AutoRoute:
    def __init__(self, runner: Runner, plan: Plan, num_explorers: int) -> None:
        self.runner, self.context, self.plan = runner, runner.context, plan
        self.num_explorers, self.state = num_explorers, AutoState()
        self.hints: np.ndarray | None = None  # the user's points to climb from
        self.check_budget()

    def begin(self) -> Place:
        return self.context.draw(self.num_explorers)

    def is_finished(self, place: Place) -> bool:
        return self.state.phase == "done"

    def phases_at(self, place: Place) -> Phases:
        return Phases(self.runner, self.plan, self.state, self.num_explorers, place, self.hints)

    def advance(self, place: Place) -> Step:
        """Go from phase to phase until one of them ends a stage."""
        phases, ledger, step = self.phases_at(place), self.context.ledger, None
        if self.state.phase != "bridge":  # whose mixture lies within one turn
            phases.move_seams(self.context.seams_for(place))
        if self.plan.round_size:
            ledger.top_up = lambda count: phases.learner.points_to_fill_round(count)
        phases.measure_noise()
        while step is None:
            self.context.phase = PROGRESS_NAMES[self.state.phase]
            try:
                self.state.phase, step = getattr(phases, self.state.phase)()
            except WrongGradient:
                self.state.phase, step = phases.without_gradient()
        ending = self.state.ending
        is_exact = ending is not None and ending.emulation_test is None
        if is_exact and roughness.is_rough(self.context, self.plan, step):
            self.context.alert(roughness.WARNING)
        ledger.top_up = None
        return step

    def check_budget(self) -> None:
        spent, least = self.context.ledger.num_full, least_budget(self.runner.space.dimension)
        if self.plan.total < max(least, spent + self.plan.final_test):
            reason = (
                f"has had {spent:,} evaluations" if spent else f"takes {least} to start and to test"
            )
            raise SettingsError(
                f"budget={self.plan.budget} is too small: this run {reason}. Give at least "
                f"{max(least, spent + spent // 4 + 16):,}; a few hundred suit a forward model, "
                "and a few thousand a likelihood alone."
            )

    def reopen(self) -> None:
        """Go on under a larger budget. An emulator that failed may be in the wrong place."""
        state, test = self.state, self.state.ending and self.state.ending.emulation_test
        if test and test.passed and state.learner.proposal is not None:
            state.phase, state.ending = "search", None
        elif test:
            self.state = AutoState(search=state.search, find=state.find)

    def start_from_evaluations(self) -> None:
        """Begin again with what the ledger holds, when the rest of a state cannot be read."""
        self.state = AutoState(num_inherited=self.context.ledger.num_full)

    def conclude(self, place: Place, stages: Sequence[Stage]) -> Conclusion:
        ending, proposal, found = self.state.ending, self.state.learner.proposal, self.state.search
        assert ending is not None and found is not None
        conclusion = Conclusion(
            evidence=ending.evidence,
            calibrated=None,
            search_draws=found.size if self.context.method.initial is None else 0,
            doubts=ending.doubts + self.doubts_of_search(),
            emulation_test=ending.emulation_test,
            output_codes=ending.output_codes,
            allowance=ending.allowance,
            ancestral_ess=ending.ess,
            pareto_k=ending.pareto_k,
        )
        if proposal is None or (self.state.bridge.frame and ending.emulation_test is None):
            return conclusion
        if ending.emulation_test is not None:
            return conclusion._replace(output_codes=self._output_codes(proposal, place))
        some = take(place.population, slice(self.context.num_compared))
        if self.runner.has_surrogate:
            raw, values = self.context.ledger.surrogate(some.position), some.log_likelihood
            conclusion.doubts.extend(
                doubts.about_surrogate(raw, np.asarray(values), found.surrogate_agrees)
            )
        scored = self.runner.score(proposal._replace(envelope=UNBOUNDED), np.asarray(some.position))
        return conclusion._replace(calibrated=scored.log_proposal - scored.log_prior)

    def doubts_of_search(self) -> list[str]:
        """A posterior that scouts found does not rest on the climbs."""
        if self.state.bridge.frame is not None:
            return []
        account = self.context.ledger.account
        return list(doubts.about_search(self.state.find, account.best_log_likelihood))

    def _output_codes(self, proposal: Proposal, place: Place) -> np.ndarray | None:
        ledger, position = self.runner.forward, np.asarray(place.population.position)
        codec = self.context.ledger.account.codec
        if ledger is None or proposal.outputs is None or codec is None:
            return None
        parts = (
            self.runner.outputs(proposal.outputs, position[rows])
            for rows in ledger.slices(len(position))
        )
        return gap_filler(ledger).restored(np.vstack([codec.encode(part) for part in parts]))
