"""A short fit, save and load, for `make test-lowest`. With --pins, the versions to run it on."""

import sys
import tempfile
import tomllib
from pathlib import Path


def pins():
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    return [each.replace(">=", "==") for each in tomllib.loads(text)["project"]["dependencies"]]


def fit_save_and_load(folder):
    from importlib.metadata import version

    import numpy as np
    from packaging.requirements import Requirement

    import smcdar_jax as smc
    from smcdar_jax.models import regression

    for pin in map(Requirement, pins()):
        assert version(pin.name) in pin.specifier, f"{pin.name} is not at its lowest version"
    exact, model = regression.conjugate_posterior(*regression.simulate()), regression.model()
    for method in ("auto", "da+t+sfa"):
        result = smc.sample(model, 500, 0, method, False, checkpoint=folder / method)
        errors = (result.samples["beta"].mean(0) - exact.mean) / np.diag(exact.covariance) ** 0.5
        assert abs(errors).max() < 4.3 / (500 / 4) ** 0.5, errors
        result.save(folder / "result.nc")
        loaded = smc.load(folder / "result.nc")
        np.testing.assert_array_equal(loaded.samples["beta"], result.samples["beta"])
        loaded.plot_marginals().savefig(folder / "marginals.png")
        print(loaded.summary_dataframe())


if __name__ == "__main__":
    if sys.argv[1:] == ["--pins"]:
        print(*pins())
    else:
        with tempfile.TemporaryDirectory() as name:
            fit_save_and_load(Path(name))
