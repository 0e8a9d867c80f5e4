"""A Cobaya model in two parts: the theory codes that are emulated, and all that reads them.

What the rest asks of those codes is recorded at one point. The forward model puts the same requests
to them at other points, and the misfit answers the requests from its outputs.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.errors import ModelError
from smcdar_jax.integrations.cobaya.posterior import Posterior, with_parts
from smcdar_jax.integrations.cobaya.products import NotNumbers, flattened, is_same, rebuilt

_DERIVED = "derived parameters"  # the request for those that a code gives to the chain
_RAN = "ran"  # an output that is always 1


class Request(NamedTuple):
    code: str
    method: str
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def __str__(self) -> str:
        return (
            f"{self.code}.{self.method}"
            if self.method != _DERIVED
            else f"the {_DERIVED} of {self.code}"
        )

    def put_to(self, model: Any) -> Any:
        code = _components(model)[self.code]
        if self.method == _DERIVED:
            return {name: float(value) for name, value in code.current_derived.items()}
        product = getattr(code.get_provider(), self.method)(*self.arguments, **self.keywords)
        if not (self.method.endswith("Cl") and isinstance(product, dict)):
            return product
        # Spectra run on beyond the multipoles that were asked for, by a number that varies.
        asked = [
            each.options for each in model.requested()[self.code] if each.name == self.method[4:]
        ]
        ends = [
            n
            for each in asked
            for n in (each or {}).values()
            if isinstance(n, int | float | np.number)
        ]
        kept = slice(int(max(ends)) + 1 if ends else None)
        return {key: each[kept] if np.ndim(each) else each for key, each in product.items()}


class Product(NamedTuple):
    request: Request
    skeleton: Any
    name: str  # of its output; empty if it has no real numbers


class _StandIn:
    """Takes a code's place among Cobaya's providers."""

    def __init__(self, code: str, answer: Callable[[Request], Any]) -> None:
        self._code, self._answer = code, answer

    def __getattr__(self, method: str) -> Any:
        return lambda *args, **kwargs: self._answer(Request(self._code, method, args, kwargs))


class _Watched(dict[str, Any]):
    """Takes the place of the provider's parameters, and adds those that are read to `read`."""

    def __init__(self, params: dict[str, Any], read: set[str]) -> None:
        super().__init__(params)
        self._read = read

    def __getitem__(self, name: str) -> Any:
        self._read.add(name)
        return super().__getitem__(name)


class Division:
    """It is pickled for workers, which build their own model through `posterior`."""

    def __init__(self, posterior: Posterior, wanted: list[str]) -> None:
        self.posterior, model = posterior, posterior.model
        self.codes = _codes(model, wanted)
        self.names = list(model.parameterization.sampled_params())
        self._leads_to = model.parameterization.sampled_input_dependence()
        declared = set[str]()
        for code, required in zip(
            model._component_order, model._params_of_dependencies, strict=True
        ):
            if code.get_name() in self.codes:
                declared.update(code.input_params, required)
        self.inputs = self._behind(declared)
        self.products: list[Product] = []
        self.usual: dict[str, float] = {}  # values for the parameters that the codes do not read

    @property
    def derived_outputs(self) -> list[str]:
        return [
            each.name for each in self.products if each.name and each.request.method == _DERIVED
        ]

    def record(self, point: np.ndarray) -> tuple[float, dict[str, np.ndarray] | None]:
        """Run the whole model. Returns its value, and the outputs if the point is possible."""
        model = self.posterior.model
        asked = [Request(code, _DERIVED, (), {}) for code in self.codes]

        def answer(request: Request) -> Any:
            if not any(is_same(request, each) for each in asked):
                asked.append(copy.deepcopy(request))
            return copy.deepcopy(found) if _has_numbers(found := request.put_to(model)) else found

        read = set(self.inputs)  # Cobaya lets a code read parameters that it never declared
        with _standing_in(model, self.codes, answer, read):
            found = self.posterior(point)
        self.inputs = self._behind(read)
        if not isinstance(found, tuple):
            return found, None
        if not self.inputs:
            raise ModelError(
                f"No sampled parameter reaches {', '.join(self.codes)}, so it runs only once. "
                "Leave out emulate."
            )
        self.usual, self.products = dict(zip(self.names, point.tolist(), strict=True)), []
        for index, request in enumerate(asked):
            skeleton, arrays = _numbers(request, request.put_to(model))
            name = f"{request.code} {request.method.removeprefix('get_')} {index}"
            self.products.append(Product(request, skeleton, name * any(map(len, arrays))))
        if not any(each.name for each in self.products):
            raise ModelError(
                f"Nothing asks {', '.join(self.codes)} for real numbers, so there is nothing to "
                "emulate."
            )
        return found[0], self._outputs(model)

    def forward(self, params: dict[str, Any]) -> Any:
        model = self.posterior.model
        given = model.parameterization.to_input(
            [float((self.usual | params)[n]) for n in self.names]
        )
        for code in map(_components(model).__getitem__, self.codes):
            own, read = {name: given[name] for name in code.input_params}, set[str]()
            model.provider.set_current_input_params(_Watched(given, read))
            has_run = code.check_cache_and_compute(own, want_derived=True, cached=False)
            frozen = [name for name in self._behind(read) if name not in self.inputs]
            if frozen:
                raise ModelError(
                    f"{code.get_name()} reads {', '.join(frozen)} at some points only, and does "
                    "not declare that, so it would see one value. List what it reads in its "
                    "get_requirements, or leave out emulate."
                )
            if not has_run:
                return np.nan
        return self._outputs(model)

    def misfit(self, params: dict[str, Any], output: dict[str, np.ndarray]) -> Any:
        def answer(request: Request) -> Any:
            for each in self.products:
                if each.request.method == request.method and is_same(each.request, request):
                    return rebuilt(each.skeleton, output[each.name] if each.name else np.empty(0))
            strays.append(request)
            raise _asks_anew(request)

        model, strays = self.posterior.model, list[Request]()
        with _standing_in(model, self.codes, answer, read=None):
            point = np.array([params[name] for name in self.names])
            found = model.logposterior(point, cached=False, _no_check=True)
        if strays:  # Cobaya takes a component's error for an impossible point
            raise _asks_anew(strays[0])
        if np.isnan(found.logpost) and any(np.isnan(each).any() for each in output.values()):
            return -np.inf  # a NaN here would have numbers tried in the product's place
        return with_parts(found)

    def _behind(self, params: set[str]) -> list[str]:
        """The sampled parameters that these are, or are defined by."""
        return [name for name in self.names if params & {name, *self._leads_to[name]}]

    def _outputs(self, model: Any) -> dict[str, np.ndarray]:
        outputs = {}
        for request, expected, name in self.products:
            skeleton, arrays = _numbers(request, request.put_to(model))
            if not is_same(skeleton, expected):
                raise ModelError(
                    f"{request} cannot be emulated: its shapes or its whole numbers differ from "
                    f"one point to another. Ask for it on a fixed grid, or leave {request.code} "
                    "out of emulate."
                )
            if name:
                outputs[name] = np.concatenate(arrays)
        if list(outputs) == self.derived_outputs:  # nothing but NaNs would be an impossible point
            outputs[_RAN] = np.ones(1)
        return outputs


def _asks_anew(request: Request) -> ModelError:
    return ModelError(
        f"{request} cannot be emulated: it is called with other arguments from one point to "
        f"another. Ask for it on a fixed grid, or leave {request.code} out of emulate."
    )


def _has_numbers(product: Any) -> bool:
    try:
        return bool(flattened(product)[1])
    except NotNumbers:
        return False


def _numbers(request: Request, product: Any) -> tuple[Any, list[np.ndarray]]:
    try:
        return flattened(product)
    except NotNumbers as error:
        raise ModelError(
            f"{request} cannot be emulated: it gives {error}, and not arrays or dicts of them. "
            f"Have the likelihood ask for arrays on a fixed grid, or leave {request.code} out of "
            "emulate."
        ) from None


def _components(model: Any) -> dict[str, Any]:
    return {each.get_name(): each for each in model._component_order}


def _codes(model: Any, wanted: list[str]) -> list[str]:
    """With all that they depend on, such as CAMB's transfer functions, in the order of running."""
    unknown = [name for name in wanted if name not in model.theory]
    if unknown:
        known = ", ".join(name for name in model.theory if "." not in name) or "none"
        raise ModelError(
            f"emulate names {unknown[0]!r}, which is not a theory code. The model's are: {known}."
        )
    needed = {
        each
        for name in wanted
        for each in (model.theory[name], *model._dependencies.get(model.theory[name], ()))
    }
    needed |= {
        helper
        for each in needed
        for name, helper in model.theory.items()
        if name.startswith(each.get_name() + ".")
    }
    for name, each in model.likelihood.items():
        if each in needed:
            raise ModelError(
                f"{', '.join(wanted)} cannot be emulated, since it reads the likelihood {name}."
            )
    return [name for name, each in _components(model).items() if each in needed]


@contextmanager
def _standing_in(
    model: Any,
    codes: list[str],
    answer: Callable[[Request], Any],
    read: set[str] | None,
) -> Iterator[None]:
    """The rest of the model gets its answers from this function. With no `read`, the codes rest.

    Otherwise they run, and the parameters that they take from the provider are added to it.
    """
    components, providers = _components(model), model.provider.requirement_providers
    owners = {id(components[name].get_provider()): name for name in codes}
    stand_ins = {
        key: _StandIn(owners[id(each)], answer)
        for key, each in providers.items()
        if id(each) in owners
    }

    def in_place_of(code: Any) -> Callable[..., bool]:
        def compute(*args: Any, **kwargs: Any) -> bool:
            if read is None:
                code._current_state = {
                    "derived": answer(Request(code.get_name(), _DERIVED, (), {}))
                }
                return True
            model.provider.requirement_providers = (
                providers  # what they ask of each other is theirs
            )
            params = model.provider.params
            model.provider.params = _Watched(params, read)
            try:
                return type(code).check_cache_and_compute(code, *args, **kwargs)
            finally:
                model.provider.requirement_providers = providers | stand_ins
                model.provider.params = params

        return compute

    model.provider.requirement_providers = providers | stand_ins
    for name in codes:
        vars(components[name])["check_cache_and_compute"] = in_place_of(components[name])
    try:
        yield
    finally:
        model.provider.requirement_providers = providers
        for name in codes:
            del vars(components[name])["check_cache_and_compute"]
