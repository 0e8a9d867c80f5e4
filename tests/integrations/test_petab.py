"""PEtab problems, against their closed form and against the petab library's own answers."""

import json
import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.cli import main
from smcdar_jax.errors import InputError
from tests.integrations.petab_problems import MEASUREMENTS, simulations, written
from tests.monte_carlo import FALSE_ALARM, assert_within_error

pytest.importorskip("roadrunner")
v1, v2 = (pytest.importorskip(f"petab.{name}") for name in ("v1", "v2"))

from smcdar_jax.integrations.petab import Problem  # noqa: E402
from smcdar_jax.integrations.petab.formulas import value_of  # noqa: E402
from smcdar_jax.integrations.petab.parsing import parsed  # noqa: E402

VALUES = np.array([each[-1] for each in MEASUREMENTS])


def log_likelihood(k, gain, sd):
    found = simulations(10**k, gain)
    first = stats.lognorm.logpdf(VALUES[:3], 10 ** np.expand_dims(sd, -1), scale=found[..., :3])
    return first.sum(axis=-1) + stats.laplace.logpdf(VALUES[3:], found[..., 3:], 0.5).sum(axis=-1)


def petabs_own(path, version, point):
    natural = {"k": 10 ** point["k"], "gain": point["gain"], "sd": 10 ** point["sd"]}
    problem = (v1 if version == 1 else v2).Problem.from_yaml(path)
    measured, parameters = problem.measurement_df, problem.parameter_df
    parameters.loc[list(natural), "nominalValue"] = list(natural.values())
    simulated = measured.drop(columns="measurement").assign(
        simulation=simulations(natural["k"], natural["gain"])
    )
    calculate = pytest.importorskip(f"petab.v{version}.calculate")
    return calculate.calculate_llh(measured, simulated, problem.observable_df, parameters)


@pytest.mark.parametrize("version", [1, 2])
def test_the_log_likelihood_is_petabs_at_random_points(tmp_path, version):
    problem = Problem(path := written(tmp_path, version))
    assert problem.inputs == ["k"]  # the gain is in the model, but only an observable reads it
    for values in np.random.default_rng(0).uniform([-1, 1, -1], [0.5, 3, 0], (5, 3)):
        point = dict(zip(problem.prior, values, strict=True))
        assert problem.log_likelihood(point) == pytest.approx(log_likelihood(**point), rel=1e-5)
        assert problem.log_likelihood(point) == pytest.approx(
            petabs_own(path, version, point), rel=1e-5
        )


def test_the_posterior_on_workers_is_that_of_quadrature(tmp_path):
    model = smc.Model.from_petab(written(tmp_path), workers=2)
    result = smc.sample(model, 500, progress=False, checkpoint=tmp_path / "run")
    edges = [np.linspace(*ends, 121) for ends in ((-1.5, 0.5), (1, 3), (np.log10(0.05), 0))]
    grid = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")
    heights = log_likelihood(*grid)
    weights = special.softmax(heights)
    for name, axis in zip(("k", "gain", "sd"), grid, strict=True):
        mean = np.sum(weights * axis)
        assert_within_error(
            (result.samples[name].mean() - mean) / np.sum(weights * (axis - mean) ** 2) ** 0.5, 250
        )
    exact = special.logsumexp(heights) - np.log(heights.size * 2)  # the grid has half of k's range
    assert_within_error((result.log_evidence - exact) / result.log_evidence_se, 1)
    result.save(tmp_path / "result.nc")
    assert "in natural units for gain; the others are log10 values" in str(
        smc.load(tmp_path / "result.nc")
    )
    figure = Problem(tmp_path / "problem.yaml").plot_fit(result)
    assert [axes.get_title() for axes in figure.axes] == ["a", "b"]
    assert [text.get_text().strip() for text in figure.axes[0].get_legend().get_texts()] == [
        "low",
        "high",
    ]
    with pytest.raises(smc.SmcError, match="stopped at max_evaluations"):
        unfinished = replace(result, status="budget_exhausted", output_codes=None)
        Problem(tmp_path / "problem.yaml").plot_fit(unfinished)


def test_the_command_line_with_a_budget_counts_failed_solves(tmp_path):
    path = written(tmp_path, 2, ("observables.tsv", "b,seen", "b,seen + 1e-9 * sqrt(B + 5 - k)"))
    flags = ["--budget", "200", "--particles", "200", "--json", "--from-nominal", "--no-cache"]
    done = CliRunner().invoke(main, ["run", str(path), *flags, "--plot", str(tmp_path / "fit.png")])
    record = json.loads(done.stdout)
    assert (done.exit_code, record["status"], (tmp_path / "fit.png").exists()) == (
        0,
        "emulated",
        True,
    )
    assert 0 < record["num_nan_evaluations"] < record["num_full_evaluations"] <= 200


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: ("\n" + text.replace("\n", "\n\t\t\n\n") + "\n\n").encode(),
        lambda text: text.replace("\t", " \t ").replace("\n", " \n ").encode("utf-16"),
        lambda text: ('"' + text.replace("\t", '"\t"').replace("\n", '"\t\r"') + '"').encode(),
        lambda text: text.replace("Distribution", "distribution").replace("Id", "ID").encode(),
    ],
)
def test_tables_as_people_save_them_read_the_same(tmp_path, encode):
    problem = Problem(written(tmp_path, 2, encode=encode))
    assert problem.log_likelihood(problem.nominal) == pytest.approx(
        log_likelihood(**problem.nominal)
    )


_ALGEBRAIC = '<algebraicRule><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>A</ci></math></algebraicRule>'
_DELAY = '<apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/delay">d</csymbol><ci>A</ci><cn>1</cn></apply></apply>'


@pytest.mark.parametrize(
    ("version", "change", "cause"),
    [
        (1, ("measurements.tsv", "0.9", "O.9"), "measurements.tsv, line 3: measurement is 'O.9'"),
        (1, ("measurements.tsv", "0.9", "-1"), "line 3: measurement is -1, which has no density"),
        (1, ("measurements.tsv", "a,,high", "a,,hihg"), "line 4: simulationConditionId 'hihg'"),
        (1, ("measurements.tsv", "2.2,sd", "2.2,sd;1"), "line 2: noiseParameters has 2 values"),
        (
            1,
            ("measurements.tsv", "2.2,sd", "2.2,sigma"),
            "measurements.tsv, line 2: 'sigma' is neither",
        ),
        (1, ("observables.tsv", "a,A", "a,C"), "observables.tsv, line 2: 'C' is neither"),
        (1, ("observables.tsv", "a,A", "a,__import__('os').getcwd()"), "line 2: .* not a formula"),
        (1, ("observables.tsv", "laplace", "student"), "line 3: noiseDistribution is 'student'"),
        (1, ("parameters.tsv", "gain,lin,1,3", "gain,lin,3,1"), "line 3: lowerBound must be below"),
        (
            1,
            ("parameters.tsv", "gain,lin,1,3", "gain,lin,1,inf"),
            "line 3: its prior is not a proper",
        ),
        (1, ("parameters.tsv", "big,", "k,"), "line 5: parameterId 'k' is on line 2 too"),
        (1, ("conditions.tsv", "dose", "does"), "conditions.tsv, line 2: does is not a species"),
        (1, ("problem.yaml", "conditions.tsv", "gone.tsv"), "Cannot read .*gone.tsv"),
        (1, ("model.xml", "</listOfRules>", _ALGEBRAIC + "</listOfRules>"), "algebraic rules"),
        (1, ("model.xml", "<ci>A</ci></apply>", _DELAY), "the delay function"),
        (1, ("model.xml", 'fast="false"', 'fast="true"'), "fast reactions"),
        (1, ("model.xml", "</listOfSpecies>", ""), r"model.xml, line \d+"),
        (2, ("problem.yaml", "language: sbml", "language: pysb"), "model in pysb"),
        (
            2,
            ("experiments.tsv", "high,0", "high,2"),
            "line 4: time is 1, but the simulation starts at 2",
        ),
        (
            2,
            ("conditions.tsv", "double,dose", "double,k"),
            "line 2: k is set in the parameter table",
        ),
    ],
)
def test_a_broken_problem_gets_the_file_the_row_and_the_cause(tmp_path, version, change, cause):
    with pytest.raises(InputError, match=cause):
        Problem(written(tmp_path, version, change))


def test_an_event_fires_once_when_a_condition_triggers_it(tmp_path):
    math = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'.format
    trigger = math(
        "<apply><and/><apply><gt/><ci>A</ci><cn>1</cn></apply><apply><gt/><ci>B</ci><cn>3.49</cn></apply><apply><lt/><ci>A</ci><cn>2</cn></apply><apply><eq/><ci>dose</ci><cn>1</cn></apply></apply>"
    )
    event = (
        '<listOfEvents><event useValuesFromTriggerTime="true"><trigger initialValue="false" '
        f'persistent="true">{trigger}</trigger><listOfEventAssignments><eventAssignment '
        'variable="B">'
        f"{math('<apply><plus/><ci>B</ci><cn>10</cn></apply>')}</eventAssignment>"
        "</listOfEventAssignments></event></listOfEvents></model>"
    )
    problem = Problem(written(tmp_path, 2, ("model.xml", "</model>", event)))
    found = problem.misfit.predictions(problem.nominal, problem.simulator(problem.nominal), np)[0]
    np.testing.assert_allclose(
        found[3:], simulations(0.6, 2.0)[3:] + np.array([0, 0, 20]), rtol=1e-6
    )


@pytest.mark.parametrize(
    "prior",
    [
        *(
            "normal,2;0.5",
            "laplace,1.5;1",
            "cauchy,2;1",
            "gamma,3;0.5",
            "chisquare,4",
            "uniform,0;2",
        ),
        *("exponential,2", "rayleigh,1.5", "log-normal,0.5;0.4", "log-laplace,0.5;1"),
    ],
)
def test_each_prior_is_petabs_and_draws_from_itself(tmp_path, prior, x64):
    path = written(tmp_path, 2, ("parameters.tsv", "2,true,,", f"2,true,{prior}"))
    problem, theirs = Problem(path), v2.Problem.from_yaml(path)["gain"].prior_dist
    ours, is_log = problem.prior["gain"], problem.scales["gain"] == "log10"
    with jax.numpy_rank_promotion("allow"), warnings.catch_warnings(action="ignore"):
        draws = np.asarray(ours.sample(jax.random.key(0), (2000,)))
        natural = 10**draws if is_log else draws
        density = np.exp(ours.log_prob(draws)) / (natural * np.log(10) if is_log else 1)
    if not prior.startswith("uniform"):  # which petab does not renormalise within the bounds
        np.testing.assert_allclose(density, theirs.pdf(natural), rtol=1e-6)
    order = np.argsort(natural)
    levels = np.cumsum(np.diff(natural[order], prepend=1) * density[order])
    assert stats.kstest(levels, "uniform").pvalue > FALSE_ALARM


@given(st.floats(0.1, 5), st.floats(0.1, 5))
def test_formulas(x, y):
    for text, expected in {
        "pow(x + 1, pow(y, 0.5)) - x**2 / y": (x + 1) ** y**0.5 - x**2 / y,
        "log10(x) + log(y) + ln(2) * abs(x - y)": np.log10(x) + np.log(y) + np.log(2) * abs(x - y),
        "piecewise(x, x < y && y > 1, max(x, 2 * y))": x if 1 < y > x else max(x, 2 * y),
    }.items():
        assert value_of(parsed(text), {"x": x, "y": y}, np) == pytest.approx(expected, abs=1e-12)
