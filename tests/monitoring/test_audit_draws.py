"""The draws of an audit belong to its rows, so that the errors of many audits average out."""

import pytest
import torch
from methods import build, gaussian, simulate

import tacp_torch as tacp
from tacp_torch.monitoring.draws import draws_from_contents

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")


@pytest.mark.parametrize("labelled", [False, True])
def test_sorted_rows_that_repeat_get_other_draws_in_each_data_set(labelled):
    lists = []
    for first in range(200, 600):
        labels = (torch.arange(800) >= first).long()
        values = torch.zeros(800, 2) if labelled else torch.eye(2)[labels]
        lists.append(draws_from_contents(values, labels if labelled else None, 0))
    u = torch.stack(lists)
    assert (u.mean(0) - 0.5).abs().max() < 0.07  # five standard errors
    assert (u > 0.99).sum(1).float().var() == pytest.approx(800 * 0.01 * 0.99, rel=0.3)


def test_the_same_rows_and_seed_give_the_same_audit():
    predictor = build("APS").calibrate(*simulate(500)[:2])
    logits, labels, _ = simulate(500, seed=1)
    assert tacp.audit(predictor, logits, labels) == tacp.audit(predictor, logits.clone(), labels.clone())
    assert tacp.audit(predictor, logits, labels).sizes != tacp.audit(predictor, logits, labels, seed=1).sizes


def test_an_accurate_model_at_a_small_alpha_seldom_raises_an_alarm():
    """Its misses are nearly all the draws' doing. At a rate of 5%, more than 6 alarms in 40 have a chance of 0.3%."""
    alarms = 0
    for seed in range(40):
        logits, labels, _ = gaussian(10, 50, 4.0, seed=seed)
        predictor = build("APS", alpha=0.01, validate_args=False).calibrate(logits[1000:], labels[1000:])
        alarms += not tacp.audit(predictor, logits[:1000], labels[:1000]).ok
    assert alarms <= 6
