import io
import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcdar_jax as smc
from smcdar_jax.results.plots import plot_spectrum
from smcdar_jax.results.plots.binning import choose_bins
from smcdar_jax.results.records import SurrogateFit
from tests.made_up_results import make_result, make_unfinished

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(autouse=True)
def leaves_the_style_alone():
    matplotlib.use("agg")
    before = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


def drawn_text(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return " ".join(text.get_text() for text in figure.findobj(matplotlib.text.Text))


def test_marginals_show_the_names_asked_for():
    result = make_result()
    figure = result.plot_marginals(["L[1,0]", "ar"])
    assert [axes.get_xlabel() for axes in figure.axes] == ["L[1,0]", "ar[0]", "ar[1]"]
    low, high = figure.axes[1].get_xlim()
    assert 0.3 < low < result.samples["ar"][:, 0].min() < high < 0.7
    assert len(result.plot_marginals("sigma").axes) == 1
    for names in "sgima", ["ma"], [], 3:
        with pytest.raises(smc.SmcError, match="Use 'sigma', 'ar', 'L'"):
            result.plot_marginals(names)


def test_pairs_put_each_scalar_on_its_own_axis():
    result = make_result()
    scatter = result.plot_pairs(["sigma", "ar[1]"]).axes[1]
    assert (scatter.get_xlabel(), scatter.get_ylabel()) == ("sigma", "ar[1]")
    expected = result.to_dataframe()[["sigma", "ar[1]"]]
    np.testing.assert_array_equal(scatter.lines[0].get_xydata(), expected)
    assert len(result.plot_pairs("sigma").axes) == 1


def test_too_many_pairs_are_cut_with_a_note():
    draws = np.random.default_rng(0).normal(size=(50, 30))
    figure = make_result(particles={"beta": draws}).plot_pairs()
    assert len(figure.axes) == 36
    assert "Showing 8 of 30" in figure.get_supxlabel()


def test_odd_draws_and_names_are_drawn_and_explained():
    generator = np.random.default_rng(0)
    particles = {
        "$\\bad{$": np.full(1000, 2.5),
        "tail": generator.standard_cauchy(1000),
        "flag": generator.random(1000) < 0.3,
        "lost": np.full(1000, np.nan),
    }
    result = make_result(particles=particles, status="approximate")
    for figure in result.plot_marginals(), result.plot_pairs():
        text = drawn_text(figure)
        for words in "$\\bad{$", "constant", "off the axis", "no finite values", "APPROXIMATE":
            assert words in text


def test_bins_resolve_modes_keep_a_rare_one_and_drop_thin_tails():
    generator = np.random.default_rng(0)
    noise = generator.normal(size=2000)
    assert np.diff(choose_bins(noise + 40 * (np.arange(2000) % 2)).edges).max() < 1
    assert choose_bins(noise + 500 * (np.arange(2000) < 30)).edges[-1] > 500
    assert np.ptp(choose_bins(generator.standard_cauchy(2000)).edges) < 150
    assert choose_bins(np.exp(3 * noise)).kind == "log"


@given(st.lists(st.floats(-1e100, 1e100), min_size=1, max_size=30))
def test_bins_rise_and_hold_most_of_any_sample(values):
    edges = choose_bins(np.array(values)).edges
    assert (np.diff(edges) > 0).all()
    assert np.histogram(values, edges)[0].sum() >= len(values) - 2


def test_the_run_shows_both_stages_of_the_screen_and_every_full_evaluation():
    result = make_result()
    figure = result.plot_run()
    temperature, acceptance, _, cost = figure.axes
    assert temperature.lines[0].get_ydata().tolist() == [0, 0.003, 0.2, 1]
    assert [line.get_ydata()[0] for line in acceptance.lines] == [0.4, 0.75, 0.3]
    full = [bars for bars in cost.containers if bars.get_label().startswith("likelihood")]
    assert sum(bars.datavalues.sum() for bars in full) == result.num_full_evaluations
    assert "3,100 full" in drawn_text(figure)
    text = drawn_text(make_unfinished().plot_run())
    assert "UNFINISHED" in text and "no stage was completed" in text


def test_the_surrogate_is_compared_up_to_a_constant():
    full = np.linspace(-105, -100, 20)
    fit = SurrogateFit(full, raw=np.append(2 * full[:-1], -np.inf), calibrated=full + 1e4)
    figure = make_result(surrogate_fit=fit).plot_surrogate()
    before, after = (axes.lines[0].get_xydata().T for axes in figure.axes)
    np.testing.assert_allclose(before[1], 2 * before[0], atol=1e-9)
    np.testing.assert_allclose(after[1], after[0], atol=1e-9)
    assert "1 of 20 not finite" in drawn_text(figure)
    learned = make_result(surrogate_fit=SurrogateFit(full, None, full)).plot_surrogate()
    assert [axes.get_title() for axes in learned.axes] == ["Learned surrogate"]
    with pytest.raises(smc.SmcError, match="no surrogate"):
        make_result(surrogate_fit=None).plot_surrogate()


def test_the_spectrum_has_the_median_and_the_band():
    frequencies = np.linspace(0, 3, 200)
    spectra = np.outer(np.linspace(1, 2, 41), 1 + frequencies)
    figure = plot_spectrum(frequencies, np.append(np.ones(199), 0), spectra)
    axes = figure.axes[0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), 1.5 * (1 + frequencies[1:]))
    x, y = axes.collections[1].get_paths()[0].vertices.T
    assert set(np.round(y / (1 + x), 9)) == {1.025, 1.975}
    assert "95% band" in drawn_text(figure)
    with pytest.raises(smc.SmcError, match=r"\(200, 41\)"):
        plot_spectrum(frequencies, frequencies, spectra.T)


def test_a_notebook_shows_each_figure_once():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    cells = [
        "from tests.made_up_results import make_result; result = make_result()",
        "result.plot_marginals('sigma')",
        "figure = result.plot_marginals('sigma')",
        "result.plot_marginals('sigma')\nresult.plot_pairs('sigma')",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    nbclient.NotebookClient(notebook).execute(cwd=Path(__file__).parents[1], env=environment)
    shown = [sum("image/png" in out.get("data", {}) for out in c.outputs) for c in notebook.cells]
    assert shown == [0, 1, 1, 2]
