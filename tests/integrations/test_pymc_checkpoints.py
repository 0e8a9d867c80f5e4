"""Checkpoints of format 2 from before PyMC's priors were normalised or given proposals."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import smcdar_jax as smc
from tests.monte_carlo import assert_within_error

pm = pytest.importorskip("pymc")
DATA = Path(__file__).parents[1] / "data"


def model():
    with pm.Model() as built:
        sds = pm.LogNormal.dist(0, 0.5, shape=2)
        pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=sds, compute_corr=False)
        pm.Normal("cuts", shape=2, transform=pm.distributions.transforms.ordered)
        pm.Normal("y", pm.Normal("x"), 0.1, observed=0.5)
    return smc.Model.from_pymc(built)


@pytest.mark.skipif(not pm.__version__.startswith("5."), reason="PyMC 6 has another LKJ density")
def test_an_unfinished_run_goes_on_and_says_that_its_evidence_may_be_off(tmp_path):
    path = shutil.copy(DATA / "pymc_format_2.checkpoint", tmp_path)
    for _ in ("unfinished", "finished"):
        with pytest.warns(smc.SmcWarning, match=r"did not normalise.*off by \+0.575"):
            result = smc.sample(model(), 100, method="mh", progress=False, checkpoint=path)
        assert result.status == "complete"
        assert_within_error((np.mean(result.samples["x"]) - 0.495) / 0.0995, 20)
