"""A metric's values by class are not read by position when they come with an order of their own."""

from collections import Counter

import pytest
import torch

import tacp_torch as tacp

pd = pytest.importorskip("pandas")
BY_CLASS = [
    (tacp.ShotCoverage, [5, 500, 50]),
    (tacp.BandCoverage, [1, 0, 0]),
    (tacp.HeadCoverage, [False, True, False]),
    (tacp.TailCoverage, [False, True, False]),
    (tacp.CovGapHT, [False, True, False]),
]


@pytest.mark.parametrize(("metric", "values"), BY_CLASS)
def test_a_series_in_another_order_and_a_dict_are_refused(metric, values):
    with pytest.raises(ValueError, match="its index is not 0, 1, 2"):
        metric(pd.Series(values).iloc[::-1])
    with pytest.raises(TypeError, match="in class order, but is a Counter"):
        metric(Counter(dict(enumerate(values))))


@pytest.mark.parametrize("index", [None, ["ant", "bee", "cat"]])
@pytest.mark.parametrize(("metric", "values"), BY_CLASS)
def test_a_series_in_class_order_reads_like_a_list(metric, values, index):
    sets, labels = torch.tensor([[1, 0, 0], [0, 0, 0], [0, 0, 1]]).bool(), torch.arange(3)
    assert torch.equal(metric(pd.Series(values, index))(sets, labels), metric(values)(sets, labels))


def test_names_in_the_order_of_their_counts_get_a_warning():
    with pytest.warns(tacp.ConformalWarning, match="value_counts"):
        tacp.ShotCoverage(pd.Series(["cat"] * 3 + ["ant"] * 2 + ["bee"]).value_counts())
