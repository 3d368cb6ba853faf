"""Calibrating again on rows whose label was confirmed only if it was in the served set."""

import copy

import pytest
import torch

import tacp_torch as tacp
from tacp_torch.data import example_outputs, simulated_outputs
from tacp_torch.support.warning import collected_warnings

DATA = example_outputs()
COUNTS = DATA.class_counts
ORDER = torch.randperm(len(DATA.labels), generator=torch.Generator().manual_seed(0))
Z, Y, SITES = DATA.logits[ORDER], DATA.labels[ORDER], ORDER % 2
OLD, NEW = torch.arange(2000), torch.arange(2000, 3500)
METHODS = {
    "pooled": (tacp.for_long_tail(COUNTS), {}),
    "scaled": (tacp.for_long_tail(COUNTS, scaling=tacp.ClassScaling(COUNTS)), {}),
    "classwise": (tacp.ConformalPredictor(tacp.LAC(), None, tacp.Classwise()), {}),
    "tuned by site": (tacp.ConformalPredictor(tacp.APS(), tacp.TACP(COUNTS, lam=[0, 0.01], k_r=3)), {"groups": SITES}),
}


def again(route, predictor, rows, by_row):
    given = {name: each[rows] for name, each in by_row.items()}
    with collected_warnings() as found:
        if route == "calibrate":
            predictor.calibrate(Z[rows], Y[rows], **given)
        else:
            calibrator = tacp.Calibrator(predictor, resume=route == "resume")
            calibrator.update(Z[rows], Y[rows], **given)
            calibrator.finish()
    return "picked-labels" in [warning.kind for warning in found]


@pytest.mark.parametrize("name", METHODS)
def test_picked_rows_get_a_warning_on_every_route_and_fair_rows_none(name):
    served, by_row = METHODS[name]
    assert not again("calibrate", served, OLD, by_row)
    confirmed = served(Z, generator=torch.Generator().manual_seed(0), **by_row).gather(1, Y[:, None])[:, 0]
    for route in ("calibrate", "batches", "resume"):
        assert again(route, copy.deepcopy(served), NEW[confirmed[NEW]], by_row)
        assert not again(route, copy.deepcopy(served), NEW, by_row)


@pytest.mark.parametrize("shifted_by", ["target", "weights"])
def test_fair_rows_get_no_warning_where_deployment_is_harder_than_calibration(shifted_by):
    """The sets then miss far under α of the rows as they come, old or new."""
    data = simulated_outputs(rows=20_000, num_classes=12, mu=10, signal=2.0)
    target = data.class_counts.flip(0)
    quantile = tacp.LabelWeighted(target=target) if shifted_by == "target" else None
    predictor = tacp.ConformalPredictor(tacp.LAC(), None, quantile)
    with collected_warnings() as found:
        for logits, labels in zip(data.logits.chunk(2), data.labels.chunk(2), strict=True):
            weights = (target / data.class_counts)[labels] if shifted_by == "weights" else None
            predictor.calibrate(logits, labels, weights=weights)
    assert "picked-labels" not in [warning.kind for warning in found]
