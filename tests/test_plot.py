import io

import numpy as np
import pytest

import gpuwedge as gw
from tests.conftest import need


@pytest.fixture
def ax():
    return need("matplotlib.figure").Figure().subplots()


@pytest.fixture
def data(rng):
    return rng.normal(size=(90, 6)) * np.where(np.arange(90) < 40, 1, 2)[:, None]


@pytest.fixture
def result(data):
    return gw.two_sample_test(data[:40], data[40:], rng=0)


@pytest.mark.parametrize("name", ["original", "weighted", "generalized", "maxtype"])
def test_the_null_plot_shows_the_observed_value_and_a_density(ax, result, name):
    assert gw.plot.null_distribution(result, statistic=name, ax=ax) is ax
    curve, observed = ax.lines
    assert observed.get_xdata()[0] == result.tests[name].statistic
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(1, abs=0.03)
    assert sum(bar.get_width() * bar.get_height() for bar in ax.patches) == pytest.approx(1)


def test_the_tighter_first_sample_is_up_in_the_plane(ax, result):
    weighted, difference = gw.plot.plane(result, ax=ax).collections[-1].get_offsets()[0]
    assert weighted == result.tests["weighted"].statistic
    assert difference == result.tests["maxtype"].statistic > 3


def test_pvalues_against_k(ax, result):
    sweep = gw.sweep_k(result.graph, np.arange(90) < 40)
    line = gw.plot.pvalues_by_k(sweep, ax=ax).lines[1]
    assert list(line.get_ydata()) == [each.pvalue for each in sweep.results.values()]
    with pytest.raises(TypeError, match="SweepResult"):
        gw.plot.pvalues_by_k(result, ax=ax)


@pytest.mark.parametrize("columns", [None, 1, 2, 6])
def test_the_graph_marks_the_edges_between_the_samples(ax, result, data, columns):
    gw.plot.graph(result, columns and data[:, :columns], color="local_scores", ax=ax)
    _, between, nodes = ax.collections
    assert len(between.get_segments()) == result.counts["R"].value
    assert sorted(nodes.get_array()) == sorted(result.local_scores)
    assert np.ptp(nodes.get_offsets(), axis=0).min() > 0


def test_a_large_graph_is_thinned_and_says_so(ax, rng):
    x, y = rng.normal(size=(2, 1500, 3))
    gw.plot.graph(gw.two_sample_test(x, y, n_resamples=0), (x, y), ax=ax)
    assert "2,500 of 14,995 edges" in ax.get_title()


def test_labels_are_never_markup(result):
    need("matplotlib")
    names = [r"$\frac{$", "_hidden"]
    named = gw.edge_count_test(result.graph, np.repeat(names, [40, 50]))
    figure = gw.plot.report(named)
    figure.savefig(io.BytesIO())  # as mathematics, the first label would not parse
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()][1:] == names


def test_the_table_of_several_samples(ax, data):
    result = gw.k_sample_test(data, np.arange(90) // 30, rng=0)
    assert np.array_equal(gw.plot.z_table(result, ax=ax).images[0].get_array(), result.z)
