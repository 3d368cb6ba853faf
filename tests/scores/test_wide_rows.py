"""Rows of many classes, in many trials that all differ."""

import copy
import math

import pytest
import torch
from methods import simulate

import tacp_torch as tacp
from tacp_torch.ops import placement

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
COUNTS = [3000 // rank for rank in range(1, 305)]
QUANTILES = {
    "Standard": tacp.Standard,
    "bands": lambda: tacp.PartitionWise(tacp.frequency_bands(COUNTS)),
    "TailAware": lambda: tacp.TailAware(COUNTS),
    "Classwise": tacp.Classwise,
}


def awkward(rows, device="cpu"):
    """Ordinary, tied, masked and overconfident rows."""
    logits, labels, u = simulate(rows, COUNTS, device=device)
    logits[1::4], logits[3::4] = logits[1::4].round(), 12 * logits[3::4]
    logits[2::4, 200:] = -math.inf
    return logits, labels, u


@pytest.mark.parametrize(
    ("parts", "quantile"),
    [((tacp.APS, None), "Classwise"), ((tacp.LAC, tacp.TACP), "Standard"), ((tacp.RAPS, tacp.SoftTACP), "TailAware")],
)
def test_every_way_of_counting_counts_the_sets_that_are_built(parts, quantile, monkeypatch):
    (logits, labels, u), splits = awkward(500), tacp.random_splits(500, trials=12)

    def method(**options):
        penalty = parts[1] and parts[1](COUNTS, k_r=[0, 2])
        return tacp.ConformalPredictor(parts[0](), penalty, QUANTILES[quantile](), alpha=0.2, **options)

    sets = method().calibrate(logits, labels, u=u, mask=splits)(logits, u)
    expected = torch.stack([own[~mask].sum(-1).bincount(minlength=305) for own, mask in zip(sets, splits, strict=True)])
    for shortcuts, checks, megabytes in [(True, True, 256), (True, False, 1), (False, True, 256), (False, False, 4)]:
        monkeypatch.setattr(placement, "SHORTCUTS", shortcuts)
        with tacp.memory_budget(megabytes):
            result = tacp.run_trials(method(validate_args=checks), logits, labels, splits, u=u)
        assert torch.equal(result.by_size.sum(-1), expected)


@pytest.fixture(
    scope="module",
    params=[("Standard", tacp.SoftTACP), ("bands", tacp.TACP), ("TailAware", tacp.TACP)],
    ids=lambda parts: f"{parts[0]}-{parts[1].__name__}",
)
def finely_tuned(request):
    """An uncalibrated predictor, its rows and splits, and how many of each trial's sets have each size."""
    quantile, kind = request.param
    (logits, labels, u), splits = simulate(200, COUNTS), tacp.random_splits(200, trials=40)
    penalty = kind(COUNTS, lam=[0.0002 * 1.15**step for step in range(60)], k_r=[0, 1])
    predictor = tacp.ConformalPredictor(tacp.APS(), penalty, QUANTILES[quantile](), alpha=0.2, aim="size")
    sets = copy.deepcopy(predictor).calibrate(logits, labels, u=u, mask=splits)(logits, u)
    expected = torch.stack([own[~mask].sum(-1).bincount(minlength=305) for own, mask in zip(sets, splits, strict=True)])
    return predictor, (logits, labels, u, splits), expected


@pytest.mark.parametrize("megabytes", [2, 256])
def test_trials_that_each_have_their_own_lam_count_the_sets_that_are_built(finely_tuned, megabytes):
    predictor, (logits, labels, u, splits), expected = finely_tuned
    with tacp.memory_budget(megabytes):
        result = tacp.run_trials(predictor, logits, labels, splits, u=u)
    assert len(result.tuned["lam"].unique()) > 1
    assert torch.equal(result.by_size.sum(-1), expected)
