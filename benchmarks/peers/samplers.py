"""Every sampler in the comparison, with its settings and its number of seeds."""

from dataclasses import dataclass, field
from typing import Any

PROBLEMS = ("student", "lotka_volterra")
Settings = dict[str, Any]


@dataclass(frozen=True)
class Sampler:
    label: str
    module: str  # in this package; its `prepare(target, **settings)` returns a function of a seed
    distribution: str  # what must be installed
    seeds: tuple[int, int]  # for each of PROBLEMS
    settings: Settings
    quick: Settings  # what --quick changes
    by_problem: dict[str, Settings] = field(default_factory=dict)
    compiles: bool = True  # False if it compiles only the likelihood, so that any run is warm

    @property
    def is_ours(self) -> bool:
        return self.distribution == "smcdar-jax"

    def settings_for(self, problem: str, quick: bool) -> Settings:
        return self.settings | self.by_problem.get(problem, {}) | (self.quick if quick else {})


def _ours(method: str, seeds: tuple[int, int], surrogate: bool = True) -> Sampler:
    label = f'smcdar "{method}"' + ("" if surrogate else ", no surrogate")
    settings = {"method": method, "particles": 2000, "surrogate": surrogate}
    return Sampler(label, "run_smcdar", "smcdar-jax", seeds, settings, {"particles": 300})


SAMPLERS = {
    "auto": _ours("auto", (20, 30)),
    "auto-no-surrogate": _ours("auto", (10, 6), surrogate=False),
    "da+t+sfa": _ours("da+t+sfa", (20, 5)),
    "mh": _ours("mh", (400, 5)),
    "blackjax": Sampler(
        "BlackJAX",
        "run_blackjax",
        "blackjax",
        seeds=(400, 10),
        settings={"particles": 2000, "steps": 10},
        quick={"particles": 200},
        by_problem={"lotka_volterra": {"steps": 20}},
    ),
    # Every state of a chain is a particle, so about the same work goes into 200 long chains.
    "blackjax-waste-free": Sampler(
        "BlackJAX, waste-free",
        "run_blackjax",
        "blackjax",
        seeds=(20, 3),
        settings={"particles": 10_000, "steps": 50, "waste_free": True},
        quick={"particles": 1000, "steps": 20},
        by_problem={"lotka_volterra": {"particles": 16_000, "steps": 80}},
    ),
    "nautilus": Sampler(
        "nautilus",
        "run_nautilus",
        "nautilus-sampler",
        seeds=(3, 3),
        settings={"live": 1000, "ess": 2000},
        quick={"live": 100, "ess": 100, "networks": 0},
        compiles=False,
    ),
    "pocomc": Sampler(
        "pocoMC",
        "run_pocomc",
        "pocomc",
        seeds=(3, 3),
        settings={"ess": 2000},
        quick={"ess": 128, "active": 32, "flow": "maf3", "train_config": {"epochs": 5}},
        compiles=False,
    ),
    "tinyda": Sampler(
        "tinyDA",
        "run_tinyda",
        "tinyda",
        seeds=(3, 3),
        settings={"iterations": 10_000, "starts": 10},
        quick={"iterations": 1000},
        compiles=False,
    ),
    "nuts": Sampler(
        "NumPyro NUTS",
        "run_nuts",
        "numpyro",
        seeds=(20, 3),
        settings={"warmup": 500, "draws": 2000},
        quick={"warmup": 150, "draws": 100},
    ),
}
