"""A Hamiltonian path as one program, and step by step."""

import pytest

import smcdar_jax as smc
from benchmarks import targets


def test_a_compiled_path_is_the_hosts(monkeypatch):
    model = targets.rates(3).with_surrogate(None).model()

    def run():
        return smc.sample(model, 300, method=smc.Method(gradients=True), progress=False)

    compiled = run()
    monkeypatch.setattr("smcdar_jax.evaluation.compiled.chunks._CHEAP_ON_CPU", 0)
    monkeypatch.setattr("smcdar_jax.auto.move.hamiltonian.leapfrog.whole_path", None)
    on_host = run()
    assert on_host.num_gradient_evaluations > on_host.num_full_evaluations / 2
    assert on_host.num_full_evaluations == compiled.num_full_evaluations
    assert on_host.log_evidence == pytest.approx(compiled.log_evidence, abs=1e-6)
