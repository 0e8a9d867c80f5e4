import json
import os
import sys
from dataclasses import fields
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import smcdar_jax as smc
from smcdar_jax.errors import InputError, MissingExtraError
from smcdar_jax.results.files.output import check_writable
from smcdar_jax.results.files.result_record import from_record, to_record
from tests.made_up_results import make_awkward, make_emulated, make_result, make_unfinished
from tests.monte_carlo import assert_within_error

MAKERS = [make_result, make_awkward, make_emulated, make_unfinished]


def exactly(value):
    """Something that compares equal only if order, types, shapes and bits all match."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, dict):
        return [(key, exactly(item)) for key, item in value.items()]
    if hasattr(value, "__dataclass_fields__"):
        return exactly({field.name: getattr(value, field.name) for field in fields(value)})
    return repr(value)


@pytest.fixture
def saved(tmp_path):
    make_result().save(tmp_path / "run.nc")
    return tmp_path / "run.nc"


@pytest.mark.parametrize("make", MAKERS)
def test_a_record_gives_back_everything_through_strict_json(make):
    meta, arrays = to_record(make())
    again = from_record(json.loads(json.dumps(meta, allow_nan=False)), arrays)
    assert exactly(again) == exactly(make())


@pytest.mark.parametrize("make", MAKERS)
def test_a_file_gives_back_everything_and_xarray_opens_it(make, tmp_path):
    result, path = make(), tmp_path / "größe 1.nc"
    result.save(path)
    assert exactly(smc.load(str(path))) == exactly(result)
    with xr.open_datatree(path) as tree:
        assert len(tree.data_vars) == sum(draws.size > 0 for draws in result.particles.values())
        assert tree.attrs["status"] == result.status
        assert ("warning" in tree.attrs) == (result.status != "complete")
    assert os.listdir(tmp_path) == [path.name]


@settings(max_examples=12)
@given(st.lists(st.text(max_size=5), min_size=1, max_size=3, unique=True))
def test_any_names_survive(tmp_path_factory, names):
    path = tmp_path_factory.mktemp("names") / "run.nc"
    particles = {name: np.full((3, 2), i) for i, name in enumerate(names)}
    make_result(particles=particles, stages=(), log_likelihood=None, surrogate_fit=None).save(path)
    assert exactly(smc.load(path).particles) == exactly(particles)


def test_plain_xarray_sees_the_posterior_and_the_stages(saved):
    with xr.open_dataset(saved) as posterior:
        assert posterior["ar"].dims == ("chain", "draw", "ar_dim_0")
        np.testing.assert_array_equal(posterior["ar"][0], make_result().samples["ar"])
        assert posterior.attrs["log_evidence"] == -123.456
        make_result(seed=1).save(saved)  # an open reader does not block a new save
    with xr.open_dataset(saved, group="stages") as stages:
        assert stages["temperature"].values.tolist() == [0, 0.003, 0.2, 1]
    assert smc.load(saved).seed == 1


def test_a_file_of_format_version_1_still_opens():
    result = smc.load(Path(__file__).parent / "data" / "result_format_1.nc")
    assert list(result.samples) == ["a/b", "ar", "ma", "flag"]
    assert result.samples["ar"].tolist() == [[0, 0.25], [0.5, 0.75], [1, 1.25]]
    assert result.samples["flag"].dtype == bool
    assert (result.seed, result.log_evidence) == (2**100, -123.456)
    assert [stage.temperature for stage in result.stages] == [0.2, 1]


def test_a_file_of_format_version_2_still_opens():
    result = smc.load(Path(__file__).parent / "data" / "result_format_2.nc")
    assert (result.status, result.emulation_test.error) == ("emulated", 0.125)
    assert result.outputs["a/b"][1].tolist() == [1 / 7, 2 / 7]
    assert result.evaluations.outputs["a/b"][1].tolist() == [0, 2]
    assert (result.periods, result.coords["site"][1]) == ({"phase": (0, 1)}, "<south>")


def test_a_newer_file_says_so(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["smcdar_format_version"] = 3
    with pytest.raises(InputError, match=r"version 3.*Upgrade"):
        smc.load(saved)


def test_damage_is_found(saved):
    content = saved.read_bytes()
    draw = content.index(make_result().samples["sigma"][7].tobytes())
    for damaged in (
        content[:20],
        content[:-100],
        content[:draw] + bytes(8) + content[draw + 8 :],
        content.replace(b"-123.456", b"-723.456"),
    ):
        saved.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            smc.load(saved)


def test_loading_never_reads_the_heap_on_which_hdf5_can_hang(saved):
    content = saved.read_bytes()
    assert b"GCOL" in content
    saved.write_bytes(content.replace(b"GCOL", b"????"))
    assert exactly(smc.load(saved)) == exactly(make_result())


def test_a_record_larger_than_an_hdf5_header_is_saved(tmp_path):
    result = make_result(stages=make_result().stages * 250)
    result.save(tmp_path / "run.nc")
    assert smc.load(tmp_path / "run.nc").stages == result.stages


def test_foreign_and_missing_files_are_refused(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("x,y\n1,2\n")
    xr.Dataset({"x": ("n", [1.0])}).to_netcdf(tmp_path / "other", engine="h5netcdf")
    for name in "empty", "text", "other":
        with pytest.raises(InputError, match="not a saved result"):
            smc.load(tmp_path / name)
    for path in tmp_path / "absent", tmp_path:
        with pytest.raises(InputError, match="Cannot read"):
            smc.load(path)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space"):
        make_result(seed=1).save(saved)
    assert smc.load(saved).seed == 0
    assert os.listdir(saved.parent) == [saved.name]


def test_saving_goes_through_a_link_and_keeps_the_mode(saved):
    saved.chmod(0o640)
    (link := saved.with_name("link.nc")).symlink_to(saved)
    make_result(seed=1).save(link)
    assert link.is_symlink() and smc.load(saved).seed == 1
    assert saved.stat().st_mode & 0o777 == 0o640


def test_an_unwritable_path_is_found_early_and_nothing_is_left(tmp_path):
    for path, message in [
        (tmp_path, "is a folder"),
        (f"{tmp_path}/new/", "is a folder"),
        (tmp_path / "absent" / "run.nc", "does not exist"),
        (tmp_path / ("n" * 300), "too long"),
        ("", "Expected the path"),
        (None, "Expected the path"),
    ]:
        with pytest.raises(InputError, match=message):
            check_writable(path)
    check_writable(tmp_path / "run.nc")
    assert not os.listdir(tmp_path)


def test_arviz_summarises_and_plots_one_run_and_several():
    az = pytest.importorskip("arviz")
    result = make_result()
    table = az.summary(result.to_arviz(), round_to="none")
    assert len(table) == 7
    assert table.loc["ar[1]", "mean"] == pytest.approx(result.samples["ar"][:, 1].mean())
    combined = smc.combine([result, make_result(seed=1, size=500)]).to_arviz()
    assert combined.posterior["ar"].shape == (2, 400, 2)
    az.plot_trace(combined, var_names=["sigma"])
    assert any(axes.lines for axes in plt.gcf().axes)
    plt.close("all")


@pytest.mark.parametrize("is_copied", [True, False])
def test_arviz_sees_what_related_draws_are_worth(is_copied, tmp_path):
    az = pytest.importorskip("arviz")
    generator = np.random.default_rng(0)
    families = generator.permutation(np.arange(2000).repeat(4))
    draws = generator.normal(size=(2000, 20))[families]
    # Relatives have a correlation of 1 or 1/2, so four are worth 1 or 4 / (1 + 3/2).
    draws += 0 if is_copied else generator.normal(size=draws.shape)
    known = None if is_copied else families
    make_result(size=8000, particles={"x": draws}, families=known).save(tmp_path / "run.nc")
    data = smc.load(tmp_path / "run.nc").to_arviz()
    worth = az.ess(data, method="mean")["x"].values
    # Sokal's variance of an autocorrelation time that is summed over some seven lags.
    error = (2 * (2 * 7 + 1) / 8000) ** 0.5
    assert_within_error(np.log(worth / (2000 if is_copied else 3200)) / error, 1)
    assert az.rhat(data)["x"].max() < 1.01


def test_arviz_sees_that_a_run_rests_on_few_families():
    az = pytest.importorskip("arviz")
    model = smc.Model({"x": dist.Normal(0, 1).expand([6])}, lambda p: -200 * (p["x"] ** 2).sum())
    stuck = smc.Method.preset("mh", max_cycles=1, step_sizes=0.05)
    with pytest.warns(smc.SmcWarning):
        result = smc.sample(model, 403, method=stuck, progress=False)
    data = result.to_arviz()
    rows = data["sample_stats"]["row"].values
    assert rows.shape == (4, 100) and len(np.unique(rows)) == 400
    np.testing.assert_array_equal(data["posterior"]["x"], result.samples["x"][rows])
    totals = data["sample_stats"]["total_log_likelihood"]
    np.testing.assert_array_equal(totals, result.log_likelihood[rows])
    assert az.rhat(data)["x"].max() > 1.1


def test_arviz_takes_awkward_names_and_carries_the_status():
    az = pytest.importorskip("arviz")
    data = make_awkward().to_arviz()
    table = az.summary(
        data, var_names=["draw_", "z_b", "z_b_", "flag"], kind="stats", round_to="none"
    )
    assert table["mean"].tolist() == pytest.approx([2 + 5 / 14, 1 + 5 / 14, 5 / 14, 0.5])
    approximate = make_result(status="approximate", log_likelihood=None).to_arviz()
    for attributes in approximate.attrs, approximate.posterior.attrs:
        assert "APPROXIMATE" in attributes["warning"]


def test_arviz_is_refused_an_unfinished_run_and_names_its_extra(monkeypatch):
    with pytest.raises(InputError, match="unfinished"):
        make_unfinished().to_arviz()
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[arviz\]"'):
        make_result().to_arviz()
