"""The settings of a run, and the presets built from them."""

import math
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, Literal

from smcdar_jax.errors import SettingsError
from smcdar_jax.limits import MOST_IN_ROUND, MOST_MODES, MOST_PARTICLES, MOST_STEPS


@dataclass(frozen=True, kw_only=True)
class Method:
    """How to sample. Most runs need none of these settings.

    `Method()` is the preset "auto", which learns an emulator of the likelihood and weights that
    one's draws. `Method.preset` starts from one of the paper's methods instead. "mh" is plain SMC,
    "da" screens its proposals with the surrogate, "+t" calibrates that, and "sfa" anneals on the
    surrogate first. They combine as "da+t", "da+sfa" and "da+t+sfa".

    Settings of any method:
        kernel: "subchain" for "auto", and "mh" or "delayed" for the paper's methods.
        cost_ratio: The cost of the likelihood over that of its surrogate, or "measure".
        initial: Distributions by name, or an earlier `Result`, to start from in place of the prior.
        surrogate_temperature: The highest power of the surrogate, before the likelihood takes
            over. 0 skips that. In "auto", below 1, real particles go all the way from the prior.
        surrogate_only: Whether to stop there, with an approximate result.
        ess_fraction: The share of effective particles that a stage keeps. More gives more stages.
        resampling, num_strata: The resampling scheme, and the strata of "stratified".
        max_stages: The number of stages that counts as a stall.
        max_cycles: The most steps at one temperature. Raise it if the particles did not move.
        screen_bound: How far the surrogate is trusted. Its ratio is clipped to [b, 1 / b].

    Settings of "auto", where None lets the sampler choose:
        gradients: True for Hamiltonian steps, and False never to take the likelihood's gradient.
        search_draws: The draws of the prior that look for modes. Raise it for a very wide prior.
        round_size: Evaluations come in multiples of this, to keep as many workers busy.
        working_particles: If no emulator can be learnt, so many particles take Markov steps on the
            likelihood itself.
        moved_share: How much of its starting point such a particle must forget at each stage.
        subchain_length: The most cheap steps that are taken to make one draw.
        gradient_steps: Whether those cheap steps use the emulator's gradient.

    Settings of the paper's methods:
        step_sizes: The steps that a pilot run chooses from.
        criterion: When a particle has moved enough: by its total "jump", or after "one_move".
        jump_threshold, min_probability: That total, and the share of particles that must reach it.
        tuning_rule: How the pilot predicts the number of steps: "median", "gamma" or "bootstrap".
        stopping: Whether to "monitor" the criterion, or to take the "predicted" number of steps.
        max_modes: The most modes that get a step covariance of their own.
        calibrate_shift, calibrate_weights: The two parts of the surrogate's calibration.

    Example:
        >>> import smcdar_jax as smc
        >>> smc.Method(search_draws=5000, gradients=False).name  # pass it to sample as method=
        'custom'
        >>> smc.Method.preset("da+t+sfa", tuning_rule="gamma").surrogate_temperature
        0.1
    """

    kernel: Literal["subchain", "delayed", "mh"] = "subchain"

    # The path.
    surrogate_temperature: float | Literal["auto"] = "auto"  # λ; 0 skips surrogate-first annealing
    surrogate_only: bool = False  # stop at λ, with an approximate result
    initial: Any = field(default=None, hash=False)  # p₀: distributions by name, or a Result
    ess_fraction: float = 0.4  # S / N
    resampling: Literal["multinomial", "stratified", "residual", "systematic"] = "systematic"
    num_strata: int | None = None  # None is a stratum for each particle
    max_stages: int = 500

    # Every kernel.
    cost_ratio: float | Literal["measure"] | None = None  # ρ; None is 1,000, or 100 for a black box
    screen_bound: float = 0.01  # b: the first-stage ratio is clipped to [b, 1/b]
    max_cycles: int = 100  # M

    # The "mh" and "delayed" kernels.
    step_sizes: tuple[float, ...] = (0.1, 0.25, 0.75, 1.25, 1.75, 2.25, 2.75, 3.25)  # Φ
    criterion: Literal["jump", "one_move"] = "jump"
    tuning_rule: Literal["median", "gamma", "bootstrap"] = "median"
    min_probability: float = 0.5  # p_min
    jump_threshold: float | None = None  # d; None is the 20% quantile of χ²(dimension)
    stopping: Literal["monitor", "predicted"] = "monitor"
    max_modes: int = 8
    calibrate_shift: bool = False  # ξ
    calibrate_weights: bool = False  # ζ

    # "auto". None lets the sampler choose.
    search_draws: int | None = None
    round_size: int | None = None  # evaluations come in multiples of this, for as many workers
    working_particles: int | None = None
    subchain_length: int | None = None
    gradients: bool | None = None  # the likelihood's: True for Hamiltonian steps, False for none
    gradient_steps: bool | None = None  # the explorers', on the emulator and the surrogate
    moved_share: float = 0.8

    def __post_init__(self) -> None:
        steps = (self.step_sizes,) if isinstance(self.step_sizes, Real) else self.step_sizes
        try:
            object.__setattr__(self, "step_sizes", tuple(float(step) for step in steps))
        except (TypeError, ValueError):
            raise SettingsError(f"step_sizes must be numbers, but it is {steps!r}.") from None
        for name, (allowed, expected) in _RULES.items():
            if not allowed(getattr(self, name)):
                raise SettingsError(f"{name} must be {expected}, not {getattr(self, name)!r}.")
        if self.kernel != "delayed" and (self.calibrate_shift or self.calibrate_weights):
            raise SettingsError(
                'calibrate_shift and calibrate_weights need kernel="delayed", but it is '
                f'{self.kernel!r}. Start from Method.preset("da+t").'
            )
        if self.surrogate_only and self.surrogate_temperature == 0:
            raise SettingsError(
                "surrogate_only needs a surrogate_temperature above 0; 1 is the surrogate's own "
                "posterior."
            )
        self._refuse_unused_settings()

    def _refuse_unused_settings(self) -> None:
        defaults = {item.name: item.default for item in fields(self)}
        for name in _RANDOM_WALK_ONLY if self.is_auto else _AUTO_ONLY:
            if getattr(self, name) != defaults[name]:
                preset = "da+t+sfa" if self.is_auto else "auto"
                raise SettingsError(
                    f"{name} has no effect with kernel={self.kernel!r}. Leave it out, or start "
                    f'from a preset that uses it: Method.preset("{preset}", {name}=...).'
                )

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Method":
        """A preset, with any of its settings changed.

        Args:
            name: "auto", or one of the paper's, such as "mh" or "da+t+sfa".
            **changes: Settings by name, as for `Method`.

        Returns:
            A method to pass to `sample`.
        """
        if not isinstance(name, str) or name not in PRESETS:
            raise SettingsError(
                f"There is no method {name!r}. Pass a Method, or one of: {', '.join(PRESETS)}."
            )
        unknown = set(changes) - {item.name for item in fields(cls)}
        if unknown:
            known = ", ".join(item.name for item in fields(cls))
            raise SettingsError(f"There is no setting {min(unknown)!r}. The settings: {known}.")
        return replace(PRESETS[name], **changes)

    @property
    def name(self) -> str:
        """The preset that this is, whatever its cost ratio, start and round size, or "custom"."""
        own = vars(self) | dict.fromkeys(("cost_ratio", "initial", "round_size"))
        return next((name for name, preset in PRESETS.items() if vars(preset) == own), "custom")

    @property
    def is_auto(self) -> bool:
        """Whether it is "auto", with any settings, and not one of the paper's methods."""
        return self.kernel == "subchain"

    @property
    def learns(self) -> bool:
        """A surrogate alone has nothing to learn from, and nothing to confirm it."""
        return self.is_auto and not self.surrogate_only

    @property
    def needs_surrogate(self) -> bool:
        anneals = self.surrogate_temperature not in (0, "auto") and not self.learns
        return self.kernel == "delayed" or self.surrogate_only or anneals

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON values. `initial` says only whether there is one."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        values |= {"step_sizes": list(self.step_sizes), "initial": self.initial is not None}
        return {name: v.item() if hasattr(v, "item") else v for name, v in values.items()}


def is_count(value: Any, least: int = 1) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _within(value: Any, low: float, high: float = math.inf) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high


def _one_of(*choices: Any) -> tuple[Any, str]:
    return lambda value: value in choices, "one of " + ", ".join(map(repr, choices))


def _optional_count(least: int, most: int) -> tuple[Any, str]:
    return (
        lambda value: value is None or (is_count(value, least) and value <= most),
        f"None or a whole number from {least} to {most:,}",
    )


_SHARE = (lambda value: _within(value, 0, 1), "a number strictly between 0 and 1")
_COUNT = (is_count, "a whole number from 1 up")
_RULES = {
    "kernel": _one_of("subchain", "delayed", "mh"),
    "surrogate_temperature": (lambda v: v in (0, "auto") or _within(v, 0), '"auto" or 0 or more'),
    "surrogate_only": _one_of(True, False),
    "ess_fraction": _SHARE,
    "resampling": _one_of("multinomial", "stratified", "residual", "systematic"),
    "num_strata": _optional_count(1, MOST_PARTICLES),
    "max_stages": _COUNT,
    "cost_ratio": (lambda v: v in (None, "measure") or _within(v, 0), '"measure" or above 0'),
    "screen_bound": _SHARE,
    "max_cycles": _COUNT,
    "step_sizes": (lambda v: v and all(_within(step, 0) for step in v), "numbers above 0"),
    "criterion": _one_of("jump", "one_move"),
    "tuning_rule": _one_of("median", "gamma", "bootstrap"),
    "min_probability": _SHARE,
    "jump_threshold": (lambda v: v is None or _within(v, 0), "None or a number above 0"),
    "stopping": _one_of("monitor", "predicted"),
    "max_modes": (
        lambda v: is_count(v) and v <= MOST_MODES,
        f"a whole number from 1 to {MOST_MODES:,}",
    ),
    "calibrate_shift": _one_of(True, False),
    "calibrate_weights": _one_of(True, False),
    "search_draws": _optional_count(20, MOST_PARTICLES),
    "round_size": _optional_count(1, MOST_IN_ROUND),
    "working_particles": _optional_count(20, MOST_PARTICLES),
    "subchain_length": _optional_count(1, MOST_STEPS),
    "gradients": _one_of(None, True, False),
    "gradient_steps": _one_of(None, True, False),
    "moved_share": _SHARE,
}
_AUTO_ONLY = (
    "search_draws",
    "round_size",
    "working_particles",
    "subchain_length",
    "gradients",
    "gradient_steps",
    "moved_share",
)
_RANDOM_WALK_ONLY = (
    "step_sizes",
    "criterion",
    "tuning_rule",
    "min_probability",
    "jump_threshold",
    "stopping",
    "max_modes",
)

_MH = Method(
    kernel="mh", surrogate_temperature=0.0, ess_fraction=0.5, resampling="stratified", num_strata=10
)
_DA = replace(_MH, kernel="delayed")
_CALIBRATED = replace(_DA, calibrate_shift=True, calibrate_weights=True)
PRESETS = {
    "auto": Method(),
    "mh": _MH,
    "da": _DA,
    "da+t": _CALIBRATED,
    "sfa": replace(_MH, surrogate_temperature=0.1),
    "da+sfa": replace(_DA, surrogate_temperature=0.1),
    "da+t+sfa": replace(_CALIBRATED, surrogate_temperature=0.1),
}
