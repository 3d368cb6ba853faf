"""Every metric does what torchmetrics promises of its own."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection, MetricTracker
from torchmetrics.wrappers import ClasswiseWrapper

import tacp_torch as tacp
from tacp_torch.plots import new_figure

HEAD = [True, False, False, False]
ARGUMENTS = {
    **dict.fromkeys(["Coverage", "AvgSize", "EmptyShare", "SingletonShare"], ()),
    **dict.fromkeys(["ClassCoverage", "MeanClassCoverage"], (4,)),
    **dict.fromkeys(["CovGap", "CovGapRMS", "UnderCovGap", "UnderCoveredShare"], (4, 0.3)),
    **dict.fromkeys(["HeadCoverage", "TailCoverage", "CovGapHT"], (HEAD,)),
    "BandCoverage": ([0, 1, 1, 2],),
    "ShotCoverage": ([500, 257, 50, 5],),
    "GroupCoverage": (2,),
    "SizeStratifiedViolation": (0.1,),
}
every_metric = pytest.mark.parametrize("name", ARGUMENTS)


def build(name):
    return getattr(tacp, name)(*ARGUMENTS[name])


def batch(name, seed=0):
    generator = torch.Generator().manual_seed(seed)
    sets, labels = torch.rand(3001, 4, generator=generator) < 0.4, torch.randint(4, (3001,), generator=generator)
    return (sets, labels, labels % 2) if name == "GroupCoverage" else (sets, labels)


def after_two_batches(name):
    metric = build(name)
    metric.update(*batch(name))
    metric.update(*batch(name, 1))
    return metric.compute()


def test_no_metric_is_left_out():
    assert set(ARGUMENTS) == {name for name in dir(tacp) if getattr(tacp, name).__module__.endswith("metrics.classes")}


@every_metric
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_no_change_of_precision_changes_a_result(name, dtype):
    def in_a_module(metric):
        return torch.nn.Sequential(metric).type(dtype)[0]

    for convert in (lambda metric: metric.set_dtype(dtype), lambda metric: metric.to(dtype), in_a_module):
        metric = convert(build(name))
        metric.update(*batch(name))
        convert(metric).update(*batch(name, 1))
        assert torch.equal(metric.compute(), after_two_batches(name))
        assert torch.equal(convert(metric).compute(), after_two_batches(name))
        metric.reset()
        assert metric.counts.dtype == torch.long
    assert (build(name).set_dtype(dtype).dtype, in_a_module(build(name)).dtype) == (dtype, torch.float32)


@every_metric
def test_a_state_can_be_cloned_stored_and_merged(name):
    first, loaded, merged = build(name), build(name), build(name)
    first.update(*batch(name))
    first.persistent(True)
    loaded.load_state_dict(first.state_dict())
    merged.merge_state(first)
    for twin in (first.clone(), pickle.loads(pickle.dumps(first)), loaded, merged):
        twin.update(*batch(name, 1))
        assert torch.equal(twin.compute(), after_two_batches(name))


def test_what_release_0_2_stored_still_loads():
    metric = tacp.Coverage(ignore_index=-100)
    metric.load_state_dict({"sum_for_Coverage_dim_minus1_ignore_minus100_checks_True": torch.tensor([[2], [3]])})
    del vars(metric)["unknown_index"]
    metric = pickle.loads(pickle.dumps(metric))
    metric.update(torch.ones(2, 2).bool(), torch.tensor([0, -100]))
    assert metric.compute() == 0.75


@every_metric
@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:This property will be removed")
def test_a_module_that_holds_one_can_be_scripted(name):
    module = torch.nn.ReLU()
    module.metric = build(name)
    assert torch.jit.script(module)(torch.tensor(-1.0)) == 0


@every_metric
def test_a_tracker_follows_it_and_plot_draws_its_values(name):
    tracker, (figure, (single, listed, stacked)) = MetricTracker(build(name), None), new_figure(columns=3)
    steps = []
    for seed in range(3):
        tracker.increment()
        steps.append(tracker(*batch(name, seed)))
    table = torch.stack(steps)
    assert torch.equal(tracker.compute_all(), table)
    if table.ndim == 1:
        smaller_is_better = any(word in name for word in ("Gap", "Size", "Empty", "Under"))
        assert tracker.best_metric() == (table.min() if smaller_is_better else table.max())

    metric = tracker[-1]
    assert metric.plot(ax=single) == (figure, single)
    np.testing.assert_equal(single.lines[0].get_ydata(), steps[-1].flatten().numpy())
    for values, ax in ((steps, listed), (table, stacked)):
        metric.plot(values, ax)
        np.testing.assert_equal([line.get_ydata() for line in ax.lines], table.view(3, -1).T.numpy())
        assert ax.get_ylim()[0] < table.min() <= table.max() < ax.get_ylim()[1]


def test_a_collection_plots_and_is_tracked():
    names = ["Coverage", "AvgSize", "BandCoverage", "CovGapHT"]
    tracker = MetricTracker(MetricCollection([build(name) for name in names]).set_dtype(torch.bfloat16), None)
    tracker.increment()
    for seed in range(2):
        tracker.update(*batch("", seed))
    for name, values in tracker.compute_all().items():
        assert torch.equal(values[0], after_two_batches(name))
    drawn = tracker[-1].plot()
    assert sorted(ax.get_ylabel() for _, ax in drawn) == sorted(names)
    plt.close("all")


def test_a_result_without_rows_is_drawn_empty():
    ax = tacp.AvgSize().plot(torch.tensor(torch.nan), new_figure()[1][0])[1]
    assert np.isfinite(ax.get_ylim()).all()


def test_bands_can_be_logged_by_name():
    wrapped = ClasswiseWrapper(tacp.BandCoverage([0, 1]), labels=["common", "rare"])
    found = wrapped(torch.tensor([[True, False]] * 2), torch.tensor([0, 1]))
    assert found == {"bandcoverage_common": 1, "bandcoverage_rare": 0}
