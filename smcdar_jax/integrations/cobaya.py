"""A Cobaya sampler: `sampler: {smcdar_jax.integrations.cobaya.Smcdar: {num_particles: 2000}}`."""

import re
import uuid
from contextlib import nullcontext
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.sampler import Sampler

import smcdar_jax as smc
from smcdar_jax.run.checkpoint import stored_seed

_CHECKPOINT, _RESULT, _EVIDENCE = ".smcdar.checkpoint", ".smcdar.nc", ".logZ"
_models: dict[str, Any] = {}  # this process's own, since a theory code cannot be pickled


class Smcdar(Sampler):
    """Under MPI, the first process samples and the others evaluate."""

    sampler_type: str = "nested"  # to GetDist: independent draws, with no burn-in
    supports_periodic_params: bool = True
    num_particles: int = 2000
    seed: int | None = None
    method: str = "auto"
    workers: int = 1
    round_size: int | None = None
    max_evaluations: int | None = None
    progress: bool = True
    _at_resume_prefer_new: ClassVar[list[str]] = [
        *Sampler._at_resume_prefer_new,
        *("workers", "max_evaluations", "progress"),
    ]

    def initialize(self) -> None:
        self.result: smc.Result | None = None
        self.collection: SampleCollection | None = None

    def run(self) -> None:
        posterior = _Posterior(mpi.share_mpi(uuid.uuid4().hex), self.model.info())
        _models[posterior.token] = self.model
        try:
            with self._other_processes() as executor:
                if mpi.is_main_process():
                    self.result = self._sample(posterior, executor)
        finally:
            del _models[posterior.token]
        if self.result is not None:
            self._write(self.result)

    def samples(self, to_getdist: bool = False, **_: Any) -> Any:
        if self.collection is None or not to_getdist:
            return self.collection
        return self.collection.to_getdist(model=self.model)

    def products(self, **options: Any) -> dict[str, Any]:
        """The "sample", "logZ" and "logZstd", and our own "result". Empty on other processes."""
        if self.result is None:
            return {}
        evidence = {"logZ": self.result.log_evidence, "logZstd": self.result.log_evidence_se}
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

    def _sample(self, posterior: "_Posterior", executor: Any) -> "smc.Result":
        priors, sampled = self.model.prior.pdf, self.model.parameterization.sampled_params_info()

        def transform(cube: np.ndarray) -> np.ndarray:
            return np.column_stack(
                [prior.ppf(column) for prior, column in zip(priors, cube.T, strict=True)]
            )

        where = {"workers": self.workers} if executor is None else {"executor": executor}
        model = smc.Model.from_transform(
            smc.BlackBox(transform, vectorized=True, batch_size=16_384),
            smc.BlackBox(posterior, **where),
            list(sampled),
            [name for name, info in sampled.items() if info.get("periodic")],
        )
        checkpoint, seed = self._path(_CHECKPOINT), self.seed
        if seed is None and checkpoint is not None:
            seed = stored_seed(checkpoint)
        return smc.sample(
            model,
            self.num_particles,
            int(self.random_state.integers(2**31)) if seed is None else seed,
            self.method,
            self.progress,
            checkpoint=checkpoint,
            round_size=self.round_size,
            max_evaluations=self.max_evaluations,
        )

    def _write(self, result: "smc.Result") -> None:
        if result.status != "complete":
            raise LoggedError(self.log, "%s", result.diagnostics[-1])
        samples, names = result.samples, self.model.parameterization.sampled_params()
        self.collection = SampleCollection(self.model, self.output, name="1", sample_type="nested")
        for row in range(result.num_particles):
            parts = {part: samples[f"cobaya {part}"][row] for part in _PARTS}
            self.collection.add([samples[name][row] for name in names], **parts)
        self.collection.out_update()
        self.log.info("log(Z) = %g +/- %g", result.log_evidence, result.log_evidence_se)
        if (path := self._path(_EVIDENCE)) and (saved := self._path(_RESULT)):
            path.write_text(f"logZ: {result.log_evidence}\nlogZstd: {result.log_evidence_se}\n")
            result.save(saved)


_PARTS = ("logpriors", "loglikes", "derived")


class _Posterior:
    """The likelihoods and any external priors, with all that a chain's row needs."""

    def __init__(self, token: str, info: Any) -> None:
        self.token, self.info = token, info

    def __call__(self, point: np.ndarray) -> Any:
        if self.token not in _models:
            _models[self.token] = get_model(self.info)
        found = _models[self.token].logposterior(point)
        if not np.isfinite(found.logpost):
            return found.logpost
        value = np.sum(found.logpriors[1:]) + np.sum(found.loglikes)
        return value, {f"cobaya {part}": np.array(getattr(found, part), float) for part in _PARTS}
