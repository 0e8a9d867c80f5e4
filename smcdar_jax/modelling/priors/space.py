"""Named, constrained parameters <-> one flat unconstrained vector, the position."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers

from smcdar_jax.core.keys import is_key
from smcdar_jax.errors import ModelError, SmcError
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.evaluation.compiled.program import Program, jit_by_code
from smcdar_jax.evaluation.compiled.staging import Staged, stage, vector
from smcdar_jax.evaluation.compiled.tracing import headline, needs_concrete_values
from smcdar_jax.evaluation.layout import Field, unpack
from smcdar_jax.modelling.priors.angles import declared_angles, from_logits, labels_of, to_logits
from smcdar_jax.modelling.priors.checks import check_prior, check_size, prepare_priors
from smcdar_jax.modelling.priors.hierarchy import Hierarchy, spread_of, stacked
from smcdar_jax.modelling.priors.relabellings import relabellings
from smcdar_jax.modelling.priors.rounding import check_rounding
from smcdar_jax.modelling.priors.unconstrained import Unconstrained, innermost, unconstrained

Site = dict[str, Any]

_HIERARCHY_DRAWS = 16


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


class Kind(NamedTuple):
    """Of one coordinate."""

    is_bounded: bool
    is_logged: bool
    is_circular: bool
    spans_a_turn: bool = False


class ParameterSpace:
    """The latent sites of a NumPyro program. A dict of priors is the simplest such program.

    Each method is the traced program cut down to what that method needs, so the prior never pays
    for the likelihood. The methods can be traced, and are to be called with float64 enabled.

    Attributes:
        dimension: The length of a position.
        bounded: The coordinates of a position that are logits of a bounded parameter.
        logged: Those that are logarithms of the distance from a parameter's one end.
        angles: Those that are angles. The density has the period 2π in each. This is
            exact for any bounded parameter, so a guess can cost only time.
        periodic: Those of the angles that the user or a circular prior declared.
        labels: Each coordinate's name, such as "phase[1]".
        relabellings: Permutations of a position that might leave the posterior unchanged.
        shapes: The natural shape of each parameter, in the user's order.
        free_shapes: The same in a position, where a simplex has one coordinate less.
        fixed: The values of the parameters that are not sampled.
        dims, coords: The names of the parameters' axes and the labels along them, if any.
        deterministic_names: The sites that `staged_report` adds to the parameters.
    """

    draws_on_host = False  # in Python, one at a time
    proposal_program: Program | None = None  # the log density of draws that need weights
    log_mass = 0.0  # what was taken from the given log density to normalise it
    log_mass_error = 0.0  # if that had to be measured

    def __init__(
        self, program: Callable[[], Any], subject: str = "The prior", periodic: Any = None
    ) -> None:
        self._program, self._subject = program, subject
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.deterministic_names: list[str] = []
        self.has_observations = False
        self.fixed: dict[str, Any] = {}
        self.dims: dict[str, list[str | None]] = {}
        self.coords: dict[str, list[Any]] = {}
        self.free_shapes: dict[str, tuple[int, ...]] = {}
        self._kinds: list[Kind] = []
        self._stage(self._discover)
        kinds = np.array(self._kinds, bool).reshape(-1, len(Kind._fields))
        is_bounded, is_logged, is_circular, spans_a_turn = kinds.T
        labels = labels_of(self.free_shapes)
        is_periodic = is_circular | declared_angles(periodic, labels, is_bounded)
        self.labels, self.periodic = [label for _, label in labels], np.flatnonzero(is_periodic)
        self.angles = np.flatnonzero(is_periodic | spans_a_turn)
        self.bounded = np.setdiff1d(np.flatnonzero(is_bounded), self.angles)
        self.logged = np.flatnonzero(is_logged)
        self.relabellings = relabellings(self.free_shapes)
        self.dimension = sum(map(math.prod, self.free_shapes.values()))
        if self.dimension == 0:
            raise ModelError(f"{subject} has no parameter to sample. Give it at least one.")

    @classmethod
    def of(cls, prior: Any, periodic: Any = None) -> "ParameterSpace":
        distributions, fixed = prepare_priors(prior)

        def program() -> None:
            for name, distribution in distributions.items():
                numpyro.sample(name, distribution)

        space = cls(program, periodic=periodic).prepared()
        space.fixed = fixed
        return space

    def prepared(self) -> "ParameterSpace":
        """Trace now what every run needs, so that faults show early and threads share it."""
        whole, count = self._stage(self._evaluate, vector(self.dimension)), len(self.shapes)
        self._log_density, self._log_jacobian = whole.only([0]), whole.only([1])
        self.staged_values = whole.only(range(2, 2 + count))
        self.staged_report = whole.only(range(2, 2 + count + len(self.deterministic_names)))
        self.density_program = Program(self._log_density)
        self._stage_draw()
        return self

    @property
    def seams(self) -> np.ndarray | None:
        """Those of new draws and of `unconstrain`."""
        is_angle = np.isin(np.arange(self.dimension), self.angles)
        return np.where(is_angle, 0.0, np.nan) if is_angle.any() else None

    @cached_property
    def hierarchy(self) -> Hierarchy | None:
        """None if no parameter's scale depends on another."""
        staged = self._stage(lambda at: [self._spreads(at)], vector(self.dimension)).only([0])
        self._spreads_program = Program(staged)
        if not staged.reads_last_input:
            return None
        return Hierarchy.of(
            self._spreads_program, self.draw(np.random.default_rng(0), _HIERARCHY_DRAWS)
        )

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """`(count, dimension)` positions drawn from the prior."""
        with crossing():
            return np.asarray(_draws(self.sampler, seed_for_draws(generator), count=count))

    @property
    def sampler(self) -> Any:
        """One draw from a key, to pass into compiled code."""
        return self._draw_program.at_one()

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """`draw`, from a key of JAX's own, as the benchmarks' peers need."""
        if not is_key(key):
            key = jax.random.wrap_key_data(key)
        return jax.vmap(lambda own: self._draw(own)[0])(jax.random.split(key, count))

    def log_density(self, position: jax.Array) -> jax.Array:
        """The prior's log density of the position, Jacobian included. Never NaN or +inf."""
        return self._log_density(jnp.asarray(position, np.float64))[0]

    def log_jacobian(self, position: jax.Array) -> jax.Array:
        """log |d constrain / d position|."""
        return self._log_jacobian(jnp.asarray(position, np.float64))[0]

    def constrain(self, position: jax.Array) -> dict[str, jax.Array]:
        """The parameters in natural units."""
        values = self.staged_values(jnp.asarray(position, np.float64))
        return dict(zip(self.shapes, values, strict=True))

    def given(self, position: jax.Array) -> dict[str, Any]:
        """What the user's functions are given: those, and the fixed values."""
        return self.constrain(position) | self.fixed

    def unconstrain(self, params: Mapping[str, Any]) -> jax.Array:
        """The inverse of `constrain`."""
        return self._inverse(*(jnp.asarray(params[name], np.float64) for name in self.shapes))[0]

    @cached_property
    def _inverse(self) -> Staged:
        def invert(*values: jax.Array) -> list[jax.Array]:
            params = dict(zip(self.shapes, values, strict=True))
            sites = handlers.trace(handlers.substitute(self._program, params)).get_trace()
            with _broadcasting():
                free = _flatten(_view(sites[name]).unconstrain(params[name]) for name in params)
            return [from_logits(free, self.angles)]

        examples = [jax.ShapeDtypeStruct(shape, np.float64) for shape in self.shapes.values()]
        return self._stage(invert, *examples).only([0])

    def _stage_draw(self) -> None:
        self._draw = self._stage(self._draw_one, jax.eval_shape(jax.random.key, 0)).only([0])
        self._draw_program = Program(self._draw)

    def _split(self, position: jax.Array) -> dict[str, jax.Array]:
        return unpack(position, [Field(name, list(s)) for name, s in self.free_shapes.items()])

    def _discover(self) -> list[jax.Array]:
        sizes: list[int] = []

        def choose(site: Site) -> jax.Array:
            sizes.append(math.prod(site["fn"].shape(site["kwargs"].get("sample_shape", ()))))
            check_size(sum(sizes))
            check_prior(site["name"], site["fn"])
            check_rounding(site["name"], site["fn"])
            view = _view(site)
            return view.constrain(jnp.zeros(view.shape))

        with _RefuseReversedScans():
            sites = self._run(choose, jax.random.key(0))
        for name, site in sites.items():
            if is_latent(site):
                with _broadcasting():
                    view = _view(site)
                self.shapes[name], self.free_shapes[name] = view.natural_shape, view.shape
                kinds = view.is_bounded, view.is_logged, view.is_circular, view.spans_a_turn
                self._kinds += [Kind(*element) for element in np.broadcast(*kinds)]
            elif site["type"] == "sample":
                self.has_observations = True
            elif site["type"] == "deterministic" and _is_array(site["value"]):
                self.deterministic_names.append(name)
            elif site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ModelError(
                    f"The plate {name!r} subsamples at random, but the sampler needs the same "
                    "value at every call. Remove subsample_size. A surrogate can use a fixed "
                    "subset of the data under numpyro.handlers.scale."
                )
        return []

    def _sites_at(self, free: dict[str, jax.Array]) -> dict[str, Site]:
        def choose(site: Site) -> jax.Array:
            step, view = site["infer"].get("_scan_current_index"), _view(site)
            own = free[site["name"]] if step is None else free[site["name"]][step]
            return view.constrain(own.reshape(view.shape))

        return self._run(choose)

    def _spreads(self, position: jax.Array) -> jax.Array:
        """Each coordinate's prior location and scale. The steps of a scan depend on each other."""
        sites = self._sites_at(self._split(to_logits(position, self.angles)[0]))
        spreads = [
            spread_of(
                None if sites[name].get("_control_flow_done") else innermost(sites[name]["fn"])
            )
            for name in self.free_shapes
        ]
        return stacked(spreads, list(self.free_shapes.values()))

    def _evaluate(self, position: jax.Array) -> list[jax.Array]:
        position, log_stretch = to_logits(position, self.angles)
        free = self._split(position)
        sites = self._sites_at(free)
        log_density = log_jacobian = jnp.zeros(()) + log_stretch
        with _broadcasting():
            for name, own in free.items():
                if own.size:
                    view = _view(sites[name])
                    log_density += view.log_density(own)
                    log_jacobian += view.log_jacobian(own)
        return [
            jnp.where(log_density < np.inf, log_density, -np.inf),
            log_jacobian,
            *(jnp.asarray(sites[name]["value"], np.float64) for name in self.shapes),
            *(jnp.asarray(sites[name]["value"]) for name in self.deterministic_names),
        ]

    def _draw_one(self, key: jax.Array) -> list[jax.Array]:
        # One split for all sites: NumPyro's chain of splits is slow to compile.
        key, *keys = jax.random.split(key, len(self.shapes) + 1)
        site_keys, free = dict(zip(self.shapes, keys, strict=True)), {}

        def choose(site: Site) -> jax.Array:
            name, view = site["name"], _view(site)
            in_scan = "_scan_current_index" in site["infer"]
            own_key = site["kwargs"]["rng_key"] if in_scan else site_keys[name]
            try:
                own = jnp.zeros(view.shape) if 0 in view.shape else view.draw(own_key)
            except NotImplementedError as error:
                raise ModelError(
                    f"The prior of {name!r} cannot be sampled, and the sampler starts from draws "
                    "of the prior. Give the distribution a `sample` method."
                ) from error
            free[name] = own
            return view.constrain(own)

        for name, site in self._run(choose, key).items():
            if is_latent(site) and site.get("_control_flow_done"):  # only values leave a scan
                with _broadcasting():
                    free[name] = _view(site).unconstrain(site["value"])
        return [from_logits(_flatten(free[name] for name in self.shapes), self.angles)]

    def _run(self, choose: Callable[[Site], jax.Array], key: Any = None) -> dict[str, Site]:
        """Run the program, with `choose` giving the value of each latent site."""

        def substitute(site: Site) -> jax.Array | None:
            with _broadcasting():
                return choose(site) if is_latent(site) else None

        program = self._program if key is None else handlers.seed(self._program, key)
        return handlers.trace(handlers.substitute(program, substitute_fn=substitute)).get_trace()

    def _stage(self, function: Callable[..., list[jax.Array]], *examples: Any) -> Staged:
        try:
            return stage(function, *examples)
        except SmcError:
            raise
        except Exception as error:
            remedy = "Its traceback is above."
            if needs_concrete_values(error):
                remedy = (
                    "JAX cannot trace it. Write it with jax.numpy, or use "
                    "Model(prior, smc.BlackBox(function)) for a likelihood that is not JAX."
                )
            raise ModelError(f"{self._subject} raised {headline(error)}. {remedy}") from error


class _RefuseReversedScans(numpyro.primitives.Messenger):
    """NumPyro reads a reversed scan's latent values in one order and stacks them in the other."""

    def postprocess_message(self, msg: Site) -> None:
        is_scan = msg["type"] == "control_flow" and msg["fn"].__name__ == "scan_wrapper"
        if is_scan and msg["args"][-1] and any(map(is_latent, msg["value"][1][0].trace.values())):
            raise ModelError(
                "The model samples latent sites in a scan with reverse=True, which is not "
                "supported. Scan forwards over the reversed inputs instead."
            )


def seed_for_draws(generator: np.random.Generator) -> np.ndarray:
    return np.array(generator.integers(2**63))


def draws_at(sampler: Any, seed: Any, *, count: int) -> jax.Array:
    return jax.vmap(sampler)(jax.random.split(jax.random.key(seed), count))


_draws = jit_by_code(draws_at, is_small=True)


def _view(site: Site) -> Unconstrained:
    distribution = site["fn"].expand_by(site["kwargs"].get("sample_shape", ()))
    if site.get("_control_flow_done"):  # a scan stacks values, but not always their distribution
        shape = jnp.shape(site["value"])
        distribution = site["fn"].expand(shape[: len(shape) - site["fn"].event_dim])
    return unconstrained(distribution)


def _broadcasting() -> Any:
    """NumPyro relies on rank promotion, which the user may have turned off."""
    return jax.numpy_rank_promotion("allow")


def _flatten(arrays: Any) -> jax.Array:
    return jnp.concatenate([jnp.ravel(array).astype(np.float64) for array in arrays])


def _is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.number | int | float)
