"""The plots hold the numbers that they claim to show."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.colors import to_hex

import tacp_torch as tacp
from tacp_torch import plots
from tacp_torch.data import simulated_outputs

DATA = simulated_outputs(rows=600, num_classes=10)
OPTIONS = {"class_counts": DATA.class_counts, "trials": 3}


@pytest.fixture
def ax():
    return plots.new_figure()[1][0]


def result(*, alpha=0.1, eta=0.5):
    head = None if eta is None else tacp.head_classes(DATA.class_counts, eta=eta)
    predictor = tacp.ConformalPredictor(tacp.LAC(), alpha=alpha)
    return tacp.run_trials(predictor, DATA.logits, DATA.labels, tacp.random_splits(600, trials=3), head=head)


def test_the_distribution_is_sorted_and_split_at_the_head(ax):
    assert plots.plot_class_distribution([10, 40, 30, 20], eta=0.7, ax=ax) is ax
    assert [patch.get_data().values.tolist() for patch in ax.patches] == [[40, 30], [20, 10]]
    assert ax.patches[0].get_label() == "Head: 2 of the classes, 70% of the examples"


def test_class_coverage_skips_absent_classes_and_keeps_those_never_trained_on(ax):
    by_class = torch.tensor([[[1, 3], [0, 0], [1, 1]], [[0, 4], [0, 0], [0, 0]]])  # missed, covered
    made = tacp.TrialResult(0.2, by_class, torch.ones(2, 6, 2), torch.ones(2), {})
    plots.plot_class_coverage({"made": made}, [50, 4, 0], ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), [[50, 87.5], [2, 50]])
    assert ax.lines[-1].get_ydata()[0] == 80


def test_class_coverage_takes_what_the_metric_computes():
    _, (by_index, by_count, empty) = plots.new_figure(columns=3)
    found = tacp.ClassCoverage(3)(torch.tensor([[1, 0, 0], [0, 0, 0], [0, 0, 1]]).bool(), torch.tensor([0, 0, 2]))
    plots.plot_class_coverage(found, ax=by_index)
    np.testing.assert_equal(by_index.lines[0].get_xydata(), [[0, 50], [1, np.nan], [2, 100]])
    plots.plot_class_coverage({"served": found.numpy()}, [50, 9, 4], alpha=0.25, ax=by_count)
    np.testing.assert_allclose(by_count.collections[0].get_offsets(), [[50, 50], [4, 100]])
    assert by_count.lines[-1].get_ydata()[0] == 75
    assert not len(plots.plot_class_coverage(found * np.nan, [50, 9, 4], ax=empty).collections[0].get_offsets())
    for wrong in (tacp.ClassCoverage(3), found[0], 100 * found):
        with pytest.raises((TypeError, ValueError), match=r"compute\(\)"):
            plots.plot_class_coverage(wrong)


def test_sweeps_draw_the_head_solid_and_the_tail_dashed():
    _, (first, second, third) = plots.new_figure(columns=3)
    by_alpha, by_eta = [result(alpha=0.2), result()], [result(eta=0.3), result(eta=0.7)]
    plots.plot_coverage_by_alpha({"LAC": by_alpha}, ax=first)
    plots.plot_coverage_by_eta({"LAC": by_eta}, [0.3, 0.7], ax=second)
    for ax, results, xs in ((first, by_alpha, [80, 90]), (second, by_eta, [0.3, 0.7])):
        for line, name, style in zip(ax.lines, ("cov_head", "cov_tail"), ("-", "--"), strict=False):
            ys = [100 * float(getattr(one, name).mean()) for one in results]
            np.testing.assert_allclose(line.get_xydata().T, [xs, ys], rtol=1e-6)
            assert line.get_linestyle() == style
    plots.plot_gap_by_eta({"LAC": by_eta}, [0.3, 0.7], ax=third)
    np.testing.assert_allclose(third.lines[0].get_ydata(), [float(one.cov_gap_ht.mean()) for one in by_eta], rtol=1e-6)


def test_bars_stand_at_their_methods(ax):
    found = tacp.compare(DATA.logits, DATA.labels, scores="lac,aps", methods="standard,partition-wise", **OPTIONS)
    plots.plot_gaps(found, figure="avg_size", ax=ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    bars = [(names[round(bar.get_center()[1])], bar.get_width()) for bar in ax.patches[:4]]
    assert sorted(bars) == sorted((entry.label, entry.mean("avg_size")) for entry in found.entries)


def test_the_frontier_shows_every_entry_and_stars_the_recommended(ax):
    found = tacp.frontier(DATA.logits, DATA.labels, scores="lac", methods="pas,rc3p", **OPTIONS)
    drawn = {marks.get_label(): marks for marks in plots.plot_frontier(found, ax=ax).collections}
    best = found.recommendation.entry
    assert drawn.pop("Recommended").get_offsets().tolist() == [[best.mean("avg_size"), best.mean("cov_gap")]]
    assert sum(len(marks.get_offsets()) for marks in drawn.values()) == len(found.entries)
    assert drawn["RC3P"].get_facecolor()[0, :3].tolist() == [1, 1, 1]


def test_the_frontier_of_all_methods_gives_each_family_its_own_mark(ax):
    found = tacp.frontier(DATA.logits, DATA.labels, scores="lac", methods="all", floor=0.7, **OPTIONS)
    families = {marks.get_label(): marks for marks in plots.plot_frontier(found, ax=ax).collections}
    del families["Recommended"]
    assert {"Standard", "Partial pooling", "Coverage floor"} <= set(families)
    assert sum(len(marks.get_offsets()) for marks in families.values()) == len(found.entries)
    assert len({marks.get_paths()[0].vertices.tobytes() for marks in families.values()}) == len(families)
    assert len({to_hex(marks.get_edgecolor()[0]) for marks in families.values()}) == len(families)


def test_a_colour_means_the_same_in_every_panel():
    found = tacp.compare(DATA.logits, DATA.labels, scores="all", methods="standard,tacp,stacp,pas", **OPTIONS)
    bars, *_, classes = plots.comparison_figure(found).axes
    lines = {to_hex(line.get_color()) for line in classes.lines[:-1]}
    assert len(lines) == 4
    assert not lines & {to_hex(bar.get_facecolor()) for bar in bars.patches}

    found = tacp.frontier(DATA.logits, DATA.labels, scores="lac", methods="partition-wise-bands", **OPTIONS)
    left, right = plots.comparison_figure(found).axes
    families = {marks.get_label(): to_hex(marks.get_edgecolor()[0]) for marks in left.collections}
    assert [to_hex(line.get_color()) for line in right.lines[:2]] == [families["Standard"], families["Partition-Wise"]]


def test_a_figure_is_saved_whatever_its_title(tmp_path):
    found = tacp.compare(DATA.logits, DATA.labels, scores="lac", methods="classwise", **OPTIONS)
    plots.save_figure(plots.comparison_figure(found, title=r"run$\frac$_1.npz"), tmp_path / "o.PNG")
    assert (tmp_path / "o.PNG").read_bytes().startswith(b"\x89PNG")


def test_without_axes_a_plot_opens_its_own_figure():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = plots.plot_class_distribution([3, 1]).figure
    assert plt.gcf() is figure
    plt.close(figure)


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    page, names = (Path(__file__).parents[2] / "docs" / "compare.md").read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["front"].recommendation.entry.name in (tmp_path / "frontier.svg").read_text(encoding="utf-8")


def test_mistakes_are_named(ax):
    with pytest.raises(ValueError, match="no head"):
        plots.plot_coverage_by_alpha({"LAC": [result(eta=None)]}, ax=ax)
    with pytest.raises(ValueError, match="1 results for 2 values"):
        plots.plot_gap_by_eta({"LAC": [result()]}, [0.1, 0.2], ax=ax)
    with pytest.raises(ValueError, match="has 2 entries"):
        plots.plot_class_coverage({"LAC": result()}, [2, 1], ax=ax)
    with pytest.raises(ValueError, match="dict by name"):
        plots.plot_class_coverage({}, DATA.class_counts, ax=ax)


def test_the_command_and_the_plots_import_no_optional_package():
    code = "import sys, tacp_torch.cli.work.compare\n"
    code += "assert not {'matplotlib', 'torchvision', 'lightning'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
