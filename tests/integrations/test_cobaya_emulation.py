"""`emulate` and `budget`: a theory code's products as a forward model's outputs."""

from typing import ClassVar

import numpy as np
import pytest
from scipy import stats

from smcdar_jax.errors import ModelError, SmcError
from tests.monte_carlo import assert_within_error

cobaya = pytest.importorskip("cobaya")
getdist = pytest.importorskip("getdist")

from cobaya.likelihood import Likelihood  # noqa: E402
from cobaya.log import LoggedError  # noqa: E402
from cobaya.theory import Theory  # noqa: E402

from smcdar_jax.integrations.cobaya.division import Division  # noqa: E402
from smcdar_jax.integrations.cobaya.posterior import lent  # noqa: E402

GRID = np.linspace(0, 1, 12)
OBSERVED = 1.3 - 0.6 * GRID + 0.2 * np.cos(9 * GRID) + 0.1 * np.sin(40 * GRID)
DESIGN = np.column_stack([np.ones(12), GRID, np.cos(9 * GRID)])
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN / 0.01 + np.eye(3) / 4)
MEAN = COVARIANCE @ DESIGN.T @ OBSERVED / 0.01
LOG_EVIDENCE = stats.multivariate_normal(cov=4 * DESIGN @ DESIGN.T + 0.01 * np.eye(12)).logpdf(
    OBSERVED
)
calls = []


class Level(Theory):
    """It runs before the code that is emulated, as CAMB's transfer functions do."""

    params: ClassVar = {"level": None}

    def calculate(self, state, want_derived=True, **given):
        state["base"] = given["level"] * np.ones(12)

    def get_can_provide(self):
        return ["base"]


class Line(Theory):
    params: ClassVar = {"slope": None}

    def get_requirements(self):
        return ["base"]

    def get_can_provide_params(self):
        return ["end"]

    def calculate(self, state, want_derived=True, **given):
        calls.append(given["slope"])
        state["line"] = self.provider.get_result("base") + given["slope"] * GRID
        state["derived"] = {"end": state["line"][-1]}
        return given["slope"] < 4

    def get_line(self, factor=1.0):
        return {"index": np.arange(12), "values": factor * self.current_state["line"]}

    def get_spline(self):
        return np.polynomial.Polynomial(self.current_state["line"])


class Data(Likelihood):
    params: ClassVar = {"ripple": None}

    def get_requirements(self):
        return ["line", "spline", "end"]

    def logp(self, ripple, **_):
        line = self.line(ripple)
        line["values"] += ripple * np.cos(9 * GRID)  # in place, as some do
        assert np.isfinite(self.provider.get_param("end"))
        return stats.norm.logpdf(OBSERVED[line["index"]], line["values"], 0.1).sum()

    def line(self, ripple):
        return self.provider.get_line(factor=1.0)


class WantsObject(Data):
    def line(self, ripple):
        self.provider.get_spline()
        return super().line(ripple)


class AsksAnew(Data):
    def line(self, ripple):
        return self.provider.get_line(factor=1 + 1e-9 * ripple)


class GoesRound(Data):
    def line(self, ripple):
        return self.provider.model.theory["line"].get_line()


class Spinning(Line):
    """One product is too rough to emulate, but its length is constant."""

    def get_line(self, factor=1.0):
        line = super().get_line(factor)
        angle = 1e4 * line["values"][-1]
        return line | {"spin": np.array([np.cos(angle), np.sin(angle)])}


class ReadsLength(Data):
    def line(self, ripple):
        line = super().line(ripple)
        return line | {"values": line["values"] * np.linalg.norm(line["spin"])}


def info(likelihood=Data, code=Line, **options):
    normal = {"prior": {"dist": "norm", "loc": 0, "scale": 2}}
    options = {"num_particles": 500, "seed": 0, "progress": False, "emulate": ["line"]} | options
    return {
        "theory": {"level": {"external": Level}, "line": {"external": code}},
        "likelihood": {"data": {"external": likelihood}},
        "params": {
            "level": normal | {"ref": {"dist": "norm", "loc": 1, "scale": 0.1}},
            "half": {"prior": {"dist": "norm", "loc": 0, "scale": 1}, "drop": True, "ref": -0.2},
            "slope": {"value": "lambda half: 2 * half"},
            "ripple": normal,
            "end": None,
        },
        "sampler": {"smcdar_jax.integrations.cobaya.Smcdar": options},
    }


def assert_right(chains, products):
    errors = (chains.mean(["level", "slope", "ripple"]) - MEAN) / np.diag(COVARIANCE) ** 0.5
    assert_within_error(errors, 250)
    assert_within_error((products["logZ"] - LOG_EVIDENCE) / products["logZstd"], 1)
    np.testing.assert_allclose(chains["end"], chains["level"] + chains["slope"], atol=1e-3)


def test_the_two_parts_give_cobayas_own_log_likelihood():
    model, generator = cobaya.get_model(info()), np.random.default_rng(0)
    with lent(model, "token", 3) as posterior:
        division = Division(posterior, ["line"])
        assert (division.codes, division.inputs) == (["level", "line"], ["level", "half"])
        division.record(np.zeros(3))
        for point in generator.normal(0, 0.5, (10, 3)):
            params = dict(zip(division.names, point, strict=True))
            output = division.forward({name: params[name] for name in division.inputs})
            theirs = model.logposterior(point)
            calls.clear()
            value, parts = division.misfit(params, output)
            assert not calls
            assert value == pytest.approx(theirs.loglike)
            np.testing.assert_allclose(parts["cobaya derived"], theirs.derived)
        assert np.isnan(division.forward({"level": 0.0, "half": 3.0}))


@pytest.mark.parametrize(("likelihood", "code"), [(Data, Line), (ReadsLength, Spinning)])
def test_a_budget_gives_a_chain_that_says_that_it_is_emulated(tmp_path, likelihood, code):
    calls.clear()
    given = info(likelihood, code, budget=150)
    products = cobaya.run(given, output=str(tmp_path / "run"), no_mpi=True)[1].products()
    assert len(calls) <= 150 and products["result"].status == "emulated"
    assert (products["result"].outputs is None) == (code is Spinning)
    assert_right(getdist.loadMCSamples(str(tmp_path / "run"), no_cache=True), products)
    assert len(cobaya.load_samples(str(tmp_path / "run"), combined=True)) == 500
    assert all("# EMULATED" in (tmp_path / name).read_text() for name in ("run.1.txt", "run.logZ"))


def test_with_no_budget_every_draw_is_confirmed_on_workers(tmp_path):
    products = cobaya.run(info(workers=2), output=str(tmp_path / "run"), no_mpi=True)[1].products()
    assert products["result"].status == "complete"
    assert_right(getdist.loadMCSamples(str(tmp_path / "run"), no_cache=True), products)
    assert "EMULATED" not in (tmp_path / "run.1.txt").read_text()


@pytest.mark.parametrize(
    ("given", "error", "cause"),
    [
        (
            info(WantsObject),
            ModelError,
            "line.get_spline cannot be emulated: it gives a Polynomial",
        ),
        (info(AsksAnew), SmcError, "line.get_line cannot be emulated: it is called with other"),
        (info(GoesRound), ModelError, "other than through self.provider"),
        (info(emulate=["camb"]), ModelError, "'camb', which is not a theory code.*level, line"),
        (info(emulate=None, budget=300), LoggedError, "needs their names"),
        (info(on_error="ignore"), SmcError, "on_error must be"),
    ],
)
def test_what_cannot_be_emulated_is_refused_by_name(given, error, cause):
    with pytest.raises(error, match=cause):
        cobaya.run(given, no_mpi=True)
