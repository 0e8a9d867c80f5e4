"""The simulation of a PEtab problem against closed forms: events, jumps, sizes and its checks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import smcdar_jax as smc
from smcdar_jax.errors import InputError, SamplingError, SettingsError

pytest.importorskip("roadrunner")

import libsbml

from smcdar_jax.integrations.petab import Problem
from smcdar_jax.integrations.petab.solver import Accuracy, Solver
from tests.integrations.petab_problems import written
from tests.integrations.sbml_models import course, event, flow, problem, rule

DECAY = flow("A", "", "k * A")
TIMES = np.array([0, 0.3, 1, 2.5, 7])


def doses(times, at, k=0.5):
    return sum((times >= each) * np.exp(-k * (times - each).clip(0)) for each in at)


@pytest.mark.parametrize("before", ["", "rest"])
@pytest.mark.parametrize(
    ("dosing", "at"),
    [
        (event("time >= 0", fires_at_start=True, A="A + dose"), [0]),
        (event("time >= 0", A="A + dose"), []),
        (event("time >= 0.3", A="A + dose"), [0.3]),
        (event("time >= 0.1 + 0.2", A="A + dose"), [0.3]),
        (event("time > 0.3", A="A + dose"), [0.3 + 1e-12]),
        (event("floor(time / 0.1) >= 3", A="A + dose"), [0.3]),
        (event("ceil(time) > 1", A="A + dose"), [1 + 1e-12]),
        (event("time > 0", A="A + dose"), [1e-300]),
        (event("time == 1", A="A + dose"), [1]),
        (event("3 * time - 0.1 == 2", A="A + dose"), [0.7]),
        (event("time >= 0.1", delay="0.2", A="A + dose"), [0.3]),
        (event("time >= 2 * k", delay="k", A="A + dose"), [1.5]),
        (event("time > 0.5 && time < 0.6", delay="1", lapses=True, A="A + dose"), []),
        (event("time < 9 && rem(time, 2) < 1e-6", A="A + dose"), [2, 4, 6]),
        (event("time >= next && next < 7", A="A + dose", next="next + 2"), [0.5, 2.5, 4.5, 6.5]),
    ],
)
def test_doses_come_at_their_times_with_or_without_a_steady_state_first(
    tmp_path, dosing, at, before
):
    conditions = "conditionId,dose,next\nmain,1,0.5\nrest,0,7"
    values = {"dose": 0, "next": 0}
    found = problem(tmp_path, [DECAY, dosing], TIMES, values, conditions=conditions, before=before)
    np.testing.assert_allclose(course(found), doses(TIMES, at), rtol=1e-6, atol=1e-12)


def test_an_event_that_is_left_pending_does_not_reach_the_next_point(tmp_path):
    found = problem(tmp_path, [event("time >= 1", delay="k", A="A + k")], [2.0])
    assert [course(found, k=k)[0] for k in (3.0, 0.25, 4.0, 0.5)] == [0, 0.25, 0, 0.5]


@pytest.mark.parametrize("part", ["trigger", "delay"])
def test_a_parameter_that_only_an_event_reads_arrives(tmp_path, part):
    dosing = (
        event("time >= k", A="1") if part == "trigger" else event("time >= 1", delay="k - 1", A="1")
    )
    found = problem(tmp_path, [dosing], [2.0], estimated="k,1,5,3")
    assert [course(found, k=k)[0] for k in (1.5, 3.0)] == [1, 0]


def test_what_keeps_a_model_from_a_steady_state_is_named(tmp_path):
    daily = event("rem(time, 24) < 1", A="A + 1")
    with pytest.raises(InputError, match="doses go on for ever"):
        problem(tmp_path, [DECAY, daily], [np.inf])
    with pytest.warns(smc.SmcWarning, match="no steady state, since B keeps changing"):
        problem(tmp_path, [DECAY, flow("", "B", "k")], [np.inf])
    counted = event("time >= n && n < 30", n="n + 12")
    with pytest.warns(smc.SmcWarning, match="changes n during the pre-equilibration"):
        problem(tmp_path, [DECAY, counted], [1], {"n": 1}, before="main")


def test_a_stoichiometry_of_level_2_follows_the_tables(tmp_path):
    found = problem(tmp_path, [flow("A", "B", "A")], [1.0], {"A": 1}, observed="B")
    document = libsbml.readSBML(str(tmp_path / "m.xml"))
    assert document.setLevelAndVersion(2, 4, False)
    product = document.getModel().getReaction(0).getProduct(0)
    product.createStoichiometryMath().setMath(libsbml.parseL3Formula("2 * k"))
    libsbml.writeSBMLToFile(document, str(tmp_path / "m.xml"))
    assert course(Problem(found.path), k=3.0) == pytest.approx(6 * (1 - np.exp(-1)))


def test_a_trigger_on_the_state_fires_at_each_crossing(tmp_path):
    times = np.linspace(0.1, 20, 9)
    found = problem(tmp_path, [DECAY, event("A < 0.5", A="1")], times, {"A": 1})
    for k in (0.5, 3.0, 0.5):
        np.testing.assert_allclose(course(found, k=k), np.exp(-(k * times % np.log(2))), rtol=1e-4)


@pytest.mark.parametrize(("late", "expected"), [(True, 2 * (1 + 3)), (False, 2 * 1)])
def test_priorities_order_the_events_of_one_moment(tmp_path, late, expected):
    events = [
        event("time >= 1", priority="1", late=late, A="2 * A"),
        event("time >= 1", priority="1 + k", A="A + 3"),
    ]
    assert course(problem(tmp_path, events, [2.0], {"A": 1})) == [expected]


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ([DECAY, event("A == 0.5", A="1")], "trigger has A == 0.5"),
        ([event("time > 1", priority="k", A=f"{n} * k") for n in (1, 2)], "the same priority"),
        ([rule("u", "w * k"), rule("w", "u"), flow("", "A", "u")], "go round in a circle"),
    ],
)
def test_what_has_no_definite_course_is_refused_by_name(tmp_path, parts, cause):
    with pytest.raises(InputError, match=cause):
        problem(tmp_path, parts, [2.0], {"A": 1, "u": 0, "w": 0})


@pytest.mark.parametrize(
    "shape",
    [
        "(time > 600) * (time < 600.01)",
        "piecewise(1, 600 < time < 600.01, 0)",
        "piecewise(1, since >= 0 && since < 0.01, 0)",
        "floor(time / 600) - floor(time / 600.01)",
        "piecewise(1, clock > 600 && clock < 600.01, 0)",
    ],
)
def test_a_short_pulse_after_a_long_rest_is_not_stepped_over(tmp_path, shape):
    parts = [
        flow("", "A", f"1e5 * k * ({shape})"),
        rule("since", "time - 600"),
        rule("clock", "1", True),
    ]
    found = problem(tmp_path, parts, [599, 1000], {"since": 0, "clock": 0})
    for k in (0.5, 10.0):
        np.testing.assert_allclose(course(found, k=k), [0, 1e3 * k], rtol=1e-5, atol=1e-6)


def test_a_smooth_pulse_that_the_usual_steps_miss_tightens_them(tmp_path):
    parts = [flow("", "A", "k * exp(-((time - 617) / 0.05)^2)")]
    found = problem(tmp_path, parts, [1000], noise=0.001, data=[0.04])
    np.testing.assert_allclose(course(found), 0.5 * 0.05 * np.pi**0.5, rtol=1e-5)
    assert found.simulator.accuracy.rtol < 1e-8


@pytest.mark.parametrize("cell", [1.0, 1e-15])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_the_units_change_nothing(tmp_path, unit, cell):
    """From nothing to a steady state that takes a million seconds, and away from it."""
    parts = [
        flow("", "A", f"on * {unit} * 1e-6"),
        flow("A", "B", "1e-6 * k * A"),
        flow("B", "", "B"),
    ]
    found = problem(
        tmp_path,
        parts,
        1e6 * TIMES,
        {"cell": cell, "on": 1},
        observed=f"(A + 1e6 * B) / {unit}",
        conditions="conditionId,on\nmain,0\nrest,1",
        before="rest",
    )
    np.testing.assert_allclose(course(found), 3 * np.exp(-0.5 * TIMES), rtol=1e-5)
    assert found.simulator.accuracy == Accuracy()


def test_a_tiny_seed_grows_accurately_and_is_no_steady_state(tmp_path):
    times = np.array([40, 60, 80, np.inf])
    found = problem(tmp_path, [flow("", "A", "k * A * (1 - A)")], times, {"A": 1e-15})
    np.testing.assert_allclose(course(found), special.expit(0.5 * times + np.log(1e-15)), rtol=1e-4)


def test_a_failure_counts_only_if_every_setting_fails(tmp_path, monkeypatch):
    found, flow_on = problem(tmp_path, [DECAY], [1.0], {"A": 1}), Solver.flow

    def fails_if_tight(solver, until):
        if solver._slack <= least:
            raise RuntimeError("no convergence")
        flow_on(solver, until)

    monkeypatch.setattr(Solver, "flow", fails_if_tight)
    least = 1
    assert course(found) == pytest.approx(np.exp(-0.5), rel=1e-5)
    least = np.inf
    assert found.log_likelihood(found.nominal) == -np.inf


def test_failures_amid_the_posterior_are_counted_and_named(tmp_path):
    parts = [flow("", "A", "1 + 1e-9 * sqrt(k - 5)")]
    found = problem(tmp_path, parts, [1.0], observed="A * k", data=[5.1], noise=0.5)
    with pytest.warns(smc.SmcWarning, match="The solver failed amid the posterior"):
        result = smc.sample(found.model(), 200, progress=False)
    assert result.num_nan_evaluations > 0


def test_loose_tolerances_are_tightened_before_a_run_or_refused_after_it(tmp_path):
    spring = [rule("u", "w", True), rule("w", "-k * u", True)]
    exact = np.cos(0.5**0.5 * 30 * TIMES)
    made = {"values": {"u": 1, "w": 0}, "observed": "u", "noise": 0.01, "data": exact}
    made["estimated"] = "k,0.499,0.501,0.5"
    assert problem(tmp_path, spring, 30 * TIMES, **made, rtol=1e-9, atol=1e-11).simulator.accuracy[
        :2
    ] == (1e-9, 1e-11)
    with pytest.warns(smc.SmcWarning, match="too loose"):
        found = problem(tmp_path, spring, 30 * TIMES, **made, rtol=1e-2)
    np.testing.assert_allclose(course(found), exact, atol=5e-3)
    found.simulator.accuracy = Accuracy(1e-3)
    with pytest.raises(SamplingError, match=r"not accurate enough at the posterior.*rtol=1e-05"):
        smc.sample(found.model(), 100, method="mh", progress=False)
    with pytest.raises(SettingsError, match="rtol must be"):
        smc.Model.from_petab(found.path, rtol=0)


def test_an_atol_is_in_the_unit_of_its_species(tmp_path):
    found = problem(tmp_path, [DECAY], TIMES, {"A": 1, "cell": 1e-12}, atol=1e-12)
    np.testing.assert_allclose(course(found), np.exp(-0.5 * TIMES), rtol=1e-5)
    loose = replace(found.simulator, accuracy=Accuracy(atol=1e-2))
    assert abs(loose(found.nominal) - np.exp(-0.5 * TIMES)).max() > 1e-4


@pytest.mark.parametrize("name", ["out", "v1_out"])
def test_a_reactions_own_parameter_can_be_estimated(tmp_path, name):
    parts = [flow("A", "", "out * A", out=9.0)]
    found = problem(tmp_path, parts, TIMES, {"A": 1}, estimated=f"{name},0.1,2,0.5")
    np.testing.assert_allclose(course(found, **{name: 1.5}), np.exp(-1.5 * TIMES), rtol=1e-5)


@pytest.mark.parametrize(
    ("parts", "name", "cause"),
    [
        ([DECAY], "K", "line 2: 'K' would not reach the model.*Did you mean k"),
        ([flow("A", "", "k * A", k=2.0)], "k", "Write v1_k, or"),
        ([flow(s, "", f"out * {s}", out=2.0) for s in "AB"], "out", "Write v1_out or v2_out"),
    ],
)
def test_a_parameter_that_cannot_arrive_is_refused(tmp_path, parts, name, cause):
    with pytest.raises(InputError, match=cause):
        problem(tmp_path, parts, TIMES, estimated=f"{name},0.1,2,0.5")


def test_a_local_name_that_a_formula_reads_too_is_refused(tmp_path):
    with pytest.raises(InputError, match="call it v1_q"):
        problem(
            tmp_path, [flow("A", "", "q * A", q=1.0)], TIMES, observed="A * q", estimated="q,1,2,1"
        )


def test_a_package_is_refused_only_if_the_model_uses_it(tmp_path):
    declared = (
        'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
    )
    path = written(tmp_path, 1, ("model.xml", "<sbml ", f"<sbml {declared} "))
    assert Problem(path).inputs == ["k"]
    ports = '<comp:listOfPorts><comp:port comp:id="p" comp:idRef="k"/></comp:listOfPorts></model>'
    model = tmp_path / "model.xml"
    model.write_text(model.read_text().replace("</model>", ports))
    with pytest.raises(InputError, match="the SBML package comp"):
        Problem(path)


def test_an_empty_nominal_value_is_named(tmp_path):
    found = Problem(written(tmp_path, 1, ("parameters.tsv", "100,0.6", "100,")))
    with pytest.raises(InputError, match=r"no value for k\b.*nominalValue"):
        found.log_likelihood(found.nominal)
