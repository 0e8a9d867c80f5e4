"""With `emulate`, every parameter reaches its theory, and derived values change no posterior."""

import re
import warnings
from typing import ClassVar

import numpy as np
import pytest

from smcdar_jax.errors import ModelError
from tests.monte_carlo import assert_within_error

cobaya = pytest.importorskip("cobaya")

from cobaya.likelihood import Likelihood  # noqa: E402
from cobaya.theory import Theory  # noqa: E402

from smcdar_jax.integrations.cobaya import Smcdar  # noqa: E402
from smcdar_jax.integrations.cobaya.checks import check_division  # noqa: E402
from smcdar_jax.integrations.cobaya.division import Division  # noqa: E402
from smcdar_jax.integrations.cobaya.posterior import lent  # noqa: E402
from smcdar_jax.integrations.cobaya.priors import PriorTransform  # noqa: E402

FLAT = {"prior": {"min": -1, "max": 1}}
NOISE = 0.2


class Undeclared(Theory):
    params: ClassVar = {"height": None}

    def tilt(self, height):
        return self.provider.get_param("tilt")

    def calculate(self, state, want_derived=True, **given):
        state["curve"] = given["height"] * np.array([1, self.tilt(given["height"])])

    def get_curve(self):
        return self.current_state["curve"]


class Required(Undeclared):
    def get_requirements(self):
        return ["tilt"]


class Conditional(Undeclared):
    def must_provide(self, **requirements):
        return {"tilt": None}


class Upstream(Theory):
    def must_provide(self, **requirements):
        return {"tilt": None}

    def get_can_provide_params(self):
        return ["passed"]

    def calculate(self, state, want_derived=True, **given):
        state["derived"] = {"passed": self.provider.get_param("tilt")}


class Downstream(Undeclared):
    def get_requirements(self):
        return ["passed"]

    def tilt(self, height):
        return self.provider.get_param("passed")


class Sometimes(Undeclared):
    def tilt(self, height):
        return self.provider.get_param("tilt") if height > 0.8 else 0.0


class ByTheModel(Undeclared):
    def tilt(self, height):
        return self.provider.model.parameterization.input_params()["tilt"]


class FromAStranger(Downstream):
    def get_requirements(self):
        return []


class Data(Likelihood):
    params: ClassVar = {"shift": None}

    def get_requirements(self):
        return ["curve"]

    def logp(self, shift, **_):
        return -np.sum((self.provider.get_curve() + shift) ** 2) / (2 * NOISE**2)


def routed(code, defined=False):
    """A second likelihood takes what the code does not declare, so that Cobaya allows it."""
    has_upstream = issubclass(code, Downstream)
    tilt = {"half": FLAT | {"drop": True}, "tilt": "lambda half: 2 * half"}
    other = {"external": lambda tilt, _self: -(tilt**2), "requires": ["passed"] * has_upstream}
    return cobaya.get_model(
        {
            "theory": ({"up": Upstream} if has_upstream else {}) | {"code": code},
            "likelihood": {"data": Data, "other": other},
            "params": {"height": FLAT, "shift": FLAT} | (tilt if defined else {"tilt": FLAT}),
        }
    )


def assert_is_cobayas(model):
    with lent(model, "token", 3) as posterior:
        division = Division(posterior, ["code"])
        check_division(model, PriorTransform(model), division)
        assert "shift" not in division.inputs
        for point in np.random.default_rng(0).uniform(-1, 1, (30, 3)):
            params = dict(zip(division.names, point, strict=True))
            output = division.forward({name: params[name] for name in division.inputs})
            assert division.misfit(params, output)[0] == pytest.approx(
                model.logposterior(point, cached=False).loglike
            )


@pytest.mark.parametrize("defined", [False, True])
@pytest.mark.parametrize("code", [Required, Conditional, Undeclared, Downstream])
def test_a_parameter_reaches_the_code_by_any_route(code, defined):
    assert_is_cobayas(routed(code, defined))


@pytest.mark.parametrize("code", [ByTheModel, FromAStranger])
def test_a_route_that_cannot_be_followed_is_refused_before_the_run(code):
    model = routed(code)
    with lent(model, "token", 3) as posterior, pytest.raises(ModelError, match="read shift, tilt"):
        check_division(model, PriorTransform(model), Division(posterior, ["code"]))


def test_a_parameter_that_is_first_read_late_stops_the_run():
    with pytest.raises(ModelError, match="code reads tilt at some points only"):
        assert_is_cobayas(routed(Sometimes))


class Patchy(Theory):
    params: ClassVar = {"x": None, "root": {"derived": True}, "pole": {"derived": True}}

    def calculate(self, state, want_derived=True, **given):
        x = given["x"]
        state["curve"] = np.array([x, 2 * x])
        state["derived"] = {"root": x**0.5 if x > 0 else np.nan, "pole": x if x < 0.1 else np.inf}

    def get_curve(self):
        return self.current_state["curve"]


class Spinning(Patchy):
    """The end of its curve is too rough to emulate, but has the length of x."""

    def calculate(self, state, want_derived=True, **given):
        super().calculate(state, **given)
        x = given["x"]
        state["curve"] = x * np.array([1, np.cos(1e4 * x), np.sin(1e4 * x)])


class Unread(Likelihood):
    params: ClassVar = {"own": {"derived": True}}

    def get_requirements(self):
        return ["curve"]

    def logp(self, _derived, **_):
        x = self.provider.get_curve()[0]
        _derived["own"] = np.nan if x > 0.1 else -np.inf if x < -0.1 else x
        return -((x / NOISE) ** 2) / 2


class ReadsLength(Unread):
    def logp(self, _derived, **_):
        super().logp(_derived)
        return -np.sum((self.provider.get_curve()[1:] / NOISE) ** 2) / 2


class Read(Unread):
    def get_requirements(self):
        return ["curve", "root"]

    def logp(self, _derived, **_):
        return super().logp(_derived) + 0 * self.provider.get_param("root")


def patchy(likelihood=Unread, **options):
    options = {"num_particles": 400, "seed": 0, "progress": False, "emulate": ["code"]} | options
    return {
        "theory": {"code": Patchy},
        "likelihood": {"data": likelihood},
        "params": {"x": FLAT, "twice": {"derived": "lambda root: 2 * root"}},
        "sampler": {"smcdar_jax.integrations.cobaya.Smcdar": options},
    }


@pytest.mark.parametrize(
    ("options", "emulates_products"),
    [
        ({"emulate": None}, False),
        ({}, True),
        ({"budget": 150}, True),
        ({"budget": 150}, False),
    ],
)
def test_derived_values_that_are_not_finite_only_go_to_the_chain(
    options, emulates_products, tmp_path
):
    rough = patchy(ReadsLength, **options) | {"theory": {"code": Spinning}}
    info = patchy(**options) if emulates_products else rough
    sampler = cobaya.run(info, output=str(tmp_path / "run"), no_mpi=True)[1]
    assert (sampler.products()["result"].outputs is not None) == emulates_products
    chain, model = np.genfromtxt(tmp_path / "run.1.txt", names=True), cobaya.get_model(patchy())
    assert_within_error([chain["x"].mean() / NOISE, 2 * np.mean(chain["x"] < 0) - 1], 200)
    names = list(model.parameterization.derived_params())
    theirs = np.array([model.logposterior([x]).derived for x in chain["x"]])
    ours = np.column_stack([chain[name] for name in names])
    is_same = np.isclose(ours, theirs, atol=0.02 if "budget" in options else 1e-6, equal_nan=True)
    # An edge is known only to the gap between the runs beside it.
    assert is_same.mean(axis=0).min() >= (0.95 if "budget" in options else 1)


def test_a_nan_that_a_likelihood_reads_rules_the_point_out():
    x = cobaya.run(patchy(Read), no_mpi=True)[1].samples()["x"]
    assert x.min() > 0
    assert_within_error((x.mean() / NOISE - (2 / np.pi) ** 0.5) / (1 - 2 / np.pi) ** 0.5, 200)


def test_a_code_that_only_derives_rules_nothing_out():
    class Root(Theory):
        def get_requirements(self):
            return ["x"]

        params: ClassVar = {"root": {"derived": True}}

        def calculate(self, state, want_derived=True, **_):
            x = self.provider.get_param("x")
            state["derived"] = {"root": x**0.5 if x > 0 else np.nan}

    info = patchy(lambda x: -((x / NOISE) ** 2) / 2) | {"theory": {"code": Root}}
    chain = cobaya.run(info, no_mpi=True)[1].samples()
    assert_within_error(2 * np.mean(chain["x"] < 0) - 1, 200)
    np.testing.assert_array_equal(np.isnan(chain["root"]), chain["x"] < 0)


def test_advice_names_only_the_samplers_own_options():
    class Rough(Unread):
        def logp(self, _derived, **_):
            value = super().logp(_derived)
            return np.nan if self.provider.get_curve()[0] < -0.5 else value

    class Jagged(Patchy):
        def calculate(self, state, want_derived=True, **given):
            super().calculate(state, x=given["x"] + 0.3 * np.sin(1e4 * given["x"]))

    info = patchy(Rough, budget=60, max_cycles=20) | {"theory": {"code": Jagged}}
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = cobaya.run(info, no_mpi=True)[1].products()["result"]
    said = " ".join([*result.diagnostics, *(str(each.message) for each in caught)])
    assert "--resume goes on" in said and result.settings["max_cycles"] == 20
    assert set(re.findall(r"(\w+)=(?![-\d])", said)) <= Smcdar.get_defaults().keys()
