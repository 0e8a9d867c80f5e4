"""A Cobaya sampler: `sampler: {smcdar_jax.integrations.cobaya.Smcdar: {num_particles: 2000}}`."""

import math
import re
import uuid
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.sampler import Sampler

import smcdar_jax as smc
from smcdar_jax.core.evidence import Estimate
from smcdar_jax.integrations.cobaya import rows
from smcdar_jax.integrations.cobaya.advice import reworded, rewording
from smcdar_jax.integrations.cobaya.checks import check_division, check_translation
from smcdar_jax.integrations.cobaya.division import Division
from smcdar_jax.integrations.cobaya.posterior import PARTS, Posterior, lent
from smcdar_jax.integrations.cobaya.priors import PriorTransform, log_prior_mass, reference_point
from smcdar_jax.methods import is_count
from smcdar_jax.results.reporting.summary import BANNERS, emulation_line
from smcdar_jax.run.checkpoints.saving import stored_seed

_CHECKPOINT, _RESULT, _EVIDENCE = ".smcdar.checkpoint", ".smcdar.nc", ".logZ"
_SURE = 4.0  # standard errors
# Those of a `Method` that a warning may advise.
_SETTINGS = (
    *("max_cycles", "working_particles", "search_draws"),
    *("moved_share", "jump_threshold", "tuning_rule"),
)


class Smcdar(Sampler):
    """Under MPI, the first process samples and the others evaluate."""

    sampler_type: str = "nested"  # to GetDist: independent draws, with no burn-in
    supports_periodic_params: bool = True
    num_particles: int = 2000
    seed: int | None = None
    method: str = "auto"
    emulate: list[str] | str | None = None
    budget: int | None = None
    on_error: Any = "raise"
    on_nan: Any = "reject"
    workers: int = 1
    round_size: int | None = None
    max_evaluations: int | None = None
    progress: bool = True
    max_cycles: int | None = None
    working_particles: int | None = None
    search_draws: int | None = None
    moved_share: float | None = None
    jump_threshold: float | None = None
    tuning_rule: str | None = None
    _at_resume_prefer_new: ClassVar[list[str]] = [
        *Sampler._at_resume_prefer_new,
        *("workers", "budget", "on_error", "on_nan", "max_evaluations", "progress", *_SETTINGS),
    ]

    def initialize(self) -> None:
        self.result: smc.Result | None = None
        self.collection: SampleCollection | None = None
        self._prior_mass = Estimate(0.0, 0.0)  # its log

    def run(self) -> None:
        token, cache_size = mpi.share_mpi(uuid.uuid4().hex), self._get_requested_cache_size()
        with lent(self.model, token, cache_size) as posterior, self._other_processes() as executor:
            if mpi.is_main_process():
                with rewording():
                    self.result = self._sample(posterior, executor)
        if self.result is not None:
            self._write(self.result)

    def samples(self, to_getdist: bool = False, **_: Any) -> Any:
        if self.collection is None or not to_getdist:
            return self.collection
        return self.collection.to_getdist(model=self.model)

    def products(self, **options: Any) -> dict[str, Any]:
        """The "sample", the evidence, and our own "result". Empty on other processes."""
        if self.result is None:
            return {}
        evidence = self._evidence(self.result)
        return {"sample": self.samples(**options), "result": self.result, **evidence}

    @classmethod
    def get_version(cls) -> str:
        return smc.__version__

    @classmethod
    def output_files_regexps(
        cls, output: Any, info: Any = None, minimal: bool = False
    ) -> list[Any]:
        ends = [_CHECKPOINT] if minimal else [_CHECKPOINT, _RESULT, _EVIDENCE]
        own = [re.compile(re.escape(output.prefix + end) + "$") for end in ends]
        return [(pattern, None) for pattern in (output.collection_regexp(name=None), *own)]

    def _other_processes(self) -> Any:
        if mpi.size() < 2:
            return nullcontext()
        from mpi4py.futures import MPICommExecutor

        return MPICommExecutor(mpi.get_mpi_comm(), root=0)

    def _path(self, end: str) -> Path | None:
        return Path(self.output.folder, self.output.prefix + end) if self.output else None

    def _sample(self, posterior: Posterior, executor: Any) -> "smc.Result":
        sampled = self.model.parameterization.sampled_params_info()
        if not sampled:
            raise LoggedError(self.log, "No parameter is sampled. Give at least one a prior.")
        codes = [self.emulate] if isinstance(self.emulate, str) else list(self.emulate or ())
        if self.budget is not None and not (codes and is_count(self.budget)):
            raise LoggedError(
                self.log,
                "budget must be a whole number of runs of the theory codes, and needs their names, "
                "as in `emulate: [camb]`. To stop any run after so many calls, set "
                "max_evaluations.",
            )
        if executor is None and self.workers != 1:
            posterior.pack_for_workers()
        transform = PriorTransform(self.model)
        doubts = check_translation(self.model, transform, None if codes else posterior)
        self._prior_mass = log_prior_mass(self.model, transform)
        doubts += _doubts_of_mass(self._prior_mass)
        for doubt in doubts:
            self.log.warning("%s", doubt)
        where = {"workers": self.workers} if executor is None else {"executor": executor}
        periodic, budget = [name for name, info in sampled.items() if info.get("periodic")], None
        if codes:
            division = Division(posterior, codes)
            num_checks = check_division(self.model, transform, division)
            budget = self.budget and max(self.budget - num_checks, 1)
            model = smc.Model.from_forward(
                dict(zip(sampled, transform.distributions, strict=True)),
                smc.BlackBox(division.forward, **where),
                smc.BlackBox(division.misfit),
                division.inputs,
                periodic=periodic,
                unread_nan="ignore",  # as in Cobaya, only the likelihoods rule a point out
            )
        else:
            model = smc.Model.from_transform(
                smc.BlackBox(transform, vectorized=True, batch_size=16_384),
                smc.BlackBox(posterior, **where),
                list(sampled),
                periodic,
            )
        can_climb = isinstance(self.method, str) and smc.Method.preset(self.method).learns
        settings = {name: vars(self)[name] for name in _SETTINGS if vars(self)[name] is not None}
        checkpoint, seed = self._path(_CHECKPOINT), self.seed
        if seed is None and checkpoint is not None:
            seed = stored_seed(checkpoint)
        result = smc.sample(
            model,
            self.num_particles,
            int(self.random_state.integers(2**31)) if seed is None else seed,
            smc.Method.preset(self.method, **settings) if settings else self.method,
            self.progress,
            checkpoint=checkpoint,
            budget=budget,
            start=(can_climb and reference_point(self.model)) or None,
            on_nan=self.on_nan,
            on_error=self.on_error,
            round_size=self.round_size,
            max_evaluations=self.max_evaluations,
        )
        if result.status == "emulated":
            result = rows.with_rows(division, result)
        return replace(result, diagnostics=(*doubts, *map(reworded, result.diagnostics)))

    def _evidence(self, result: "smc.Result") -> dict[str, float]:
        found = {"logZ": result.log_evidence, "logZstd": result.log_evidence_se}
        mass = self._prior_mass
        if self.model.prior.external:
            found["logZ_normalised"] = result.log_evidence - mass.value
            found["logZstd_normalised"] = math.hypot(result.log_evidence_se, mass.standard_error)
        return found

    def _write(self, result: "smc.Result") -> None:
        if result.status not in ("complete", "emulated"):
            raise LoggedError(self.log, "%s", result.diagnostics[-1])
        samples, names = result.samples, self.model.parameterization.sampled_params()
        self.collection = SampleCollection(self.model, self.output, name="1", sample_type="nested")
        for row in range(result.num_particles):
            parts = {part: samples[f"cobaya {part}"][row] for part in PARTS}
            self.collection.add([samples[name][row] for name in names], **parts)
        self.collection.out_update()
        self.log.info("log(Z) = %g +/- %g", result.log_evidence, result.log_evidence_se)
        test = result.emulation_test
        lines = [f"{k}: {v}" for k, v in self._evidence(result).items()]
        notes = [] if test is None else [BANNERS["emulated"], emulation_line(test), *result.notes]
        for note in notes:
            self.log.warning("%s", note)
        path = self._path(_EVIDENCE)
        if path and (saved := self._path(_RESULT)):
            comments = "".join(f"# {note}\n" for note in notes)
            path.write_text(comments + "".join(f"{line}\n" for line in lines))
            chain = Path(self.collection.file_name)
            header, body = chain.read_text().split("\n", 1)  # Cobaya takes the first line for names
            chain.write_text(f"{header}\n{comments}{body}")
            result.save(saved)


def _doubts_of_mass(mass: Estimate) -> list[str]:
    if math.isnan(mass.value):
        return [
            "The external priors allowed too few draws to be normalised, and logZ holds them as "
            "they are. To compare models, narrow the parameters' own priors."
        ]
    if abs(mass.value) <= _SURE * mass.standard_error + 1e-9:
        return []
    return [
        f"With its external priors, the prior is not normalised: the log of its mass is "
        f"{mass.value:.3f} +/- {mass.standard_error:.3f}, and logZ includes that. To compare "
        "models, use logZ_normalised."
    ]
