"""Exact TACP: its bands, its guarantee from both sides, and the figures of an independent implementation."""

import math
from fractions import Fraction

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from methods import COUNTS, gaussian, simulate

import tacp_torch as tacp
from tacp_torch.data import example_outputs
from tacp_torch.files import read_outputs
from tacp_torch.quantiles.order import largest_lam

quiet = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")


@given(st.lists(st.integers(0, 50), min_size=2, max_size=20).filter(any), st.integers(2, 8), st.integers(1, 10))
def test_bands_follow_their_definition(counts, bands, tenths):
    found = tacp.frequency_bands(counts, bands, eta=tenths / 10)
    assert found.tolist() == reference.bands_of(counts, bands, reference.head_of(counts, tenths / 10)).tolist()
    if bands == 2:
        assert torch.equal(found == 0, tacp.head_classes(counts, eta=tenths / 10))


@given(st.integers(0, 2**31), st.sampled_from([1.0, 1e-20, 1e-38, 1e20]))
def test_a_row_is_covered_at_the_lam_that_it_bears(seed, scale):
    generator = torch.Generator().manual_seed(seed)
    scores, threshold = (scale * torch.randn(2, 2000, generator=generator) ** 5).unbind()
    excess = torch.randint(4, (2000,), generator=generator) * torch.randint(1, 300, (2000,), generator=generator) / 2
    lam = largest_lam(scores, excess, threshold)
    assert torch.equal(lam >= 0, scores <= threshold)
    assert (scores + excess * lam.clamp(max=1e30) <= threshold)[lam >= 0].all()
    exact = (threshold.double() - scores.double()) / excess
    usual = (exact > 1e-25) & (exact < 1e30)
    torch.testing.assert_close(lam[usual].double(), exact[usual], rtol=1e-6, atol=0)


def simulated_bands(logits, labels, predictor, trials=1500, rows=120):
    """Each band's coverage on the rest of a large pool, less its exact value for that many rows, and the λs."""
    splits = tacp.random_splits(len(labels), trials=trials, cal_fraction=rows / len(labels))
    result = tacp.run_trials(predictor, logits, labels, splits)
    summary = predictor.calibrate(logits, labels, mask=splits).band_summary()
    counts = torch.zeros(trials, summary.rows.shape[1], 2).index_add_(1, summary.band_of_class, result.by_class.float())
    exact = ((9 * (summary.rows + 1) + 9) // 10 / (summary.rows + 1)).clamp(max=1)
    surplus = counts[..., 1] / counts.sum(-1) - exact
    return surplus.mean(0), surplus.std(0) / math.sqrt(trials), summary.lam


@quiet
@pytest.mark.parametrize("bands", [2, 4])
@pytest.mark.parametrize(("step", "model", "k_r"), [(2, "adjusted", 3), (3, (12, 20, 1.0), 1), (4, (12, 20, 3.0), 3)])
def test_each_band_is_covered_exactly(step, model, k_r, bands):
    logits, labels, counts = gaussian(*((12, 20, 1.5) if model == "adjusted" else model), rows=4000)
    if model == "adjusted":  # it favours the tail
        logits = logits - 2 * torch.tensor(counts).log()
    predictor = tacp.ConformalPredictor(tacp.LAC(), None, tacp.TailAware(counts, bands=bands, k_r=k_r))
    surplus, error, lam = simulated_bands(logits, labels, predictor)
    reached = {2: lam[:, 0] == 0, 3: (lam[:, 0] > 0) & lam[:, 0].isfinite(), 4: lam[:, 0].isinf()}
    assert reached[step].float().mean() > 0.5
    assert (surplus.abs() <= 4 * error).all()
    assert error.max() < 0.002


@quiet
@pytest.mark.parametrize(
    "score", [tacp.LAC(), tacp.APS(randomized=False), tacp.TopK(randomized=False), tacp.RAPS()], ids=str
)
@pytest.mark.parametrize("change", [torch.round, lambda logits: 4 * logits], ids=["ties", "times-4"])
def test_ties_and_overconfidence_never_cost_coverage(score, change):
    logits, labels, counts = gaussian(12, 20, 2.0, rows=3000)
    predictor = tacp.ConformalPredictor(score, None, tacp.TailAware(counts, bands=3, k_r=1))
    surplus, error, _ = simulated_bands(change(logits), labels, predictor, trials=600)
    assert (surplus >= -4 * error).all()


def test_the_summary_and_the_scores_tell_what_the_sets_do():
    logits, labels, u = simulate(900, dtype=torch.float64)
    predictor = tacp.ConformalPredictor(tacp.APS(), None, tacp.TailAware(COUNTS, bands=3, k_r=1))
    summary, band = (
        predictor.calibrate(logits, labels, u=u).band_summary(),
        reference.bands_of(COUNTS, 3, reference.head_of(COUNTS, 0.5)),
    )
    scores, ranks = tacp.APS()(logits, u).numpy(), reference.ranks_of(logits.numpy())
    true = (range(900), labels.numpy())
    k_r = predictor.quantile.k_r
    limits, lams, _ = reference.tail_aware(band, k_r, scores[true], labels.numpy(), ranks[true], Fraction(1, 10))
    assert summary.rows.tolist() == np.bincount(band[labels]).tolist()
    np.testing.assert_allclose(summary.thresholds[band], limits)
    np.testing.assert_allclose(summary.lam[band], lams)
    assert summary.lam[0] > 0
    fresh = simulate(900, seed=1, dtype=torch.float64)[0]
    assert torch.equal(predictor(fresh, u), predictor.scores(fresh, u) <= predictor.thresholds)
    assert "in each of the 3 bands" in predictor.guarantee
    with pytest.raises(TypeError, match="Standard has no bands"):
        tacp.ConformalPredictor(tacp.APS()).calibrate(logits, labels).band_summary()


def test_a_short_band_is_named():
    with pytest.warns(tacp.ConformalWarning, match="2 of the bands had fewer than the 9 rows.*`bands=`"):
        tacp.ConformalPredictor(tacp.APS(), None, tacp.TailAware(COUNTS, bands=6)).calibrate(*simulate(90)[:2])


# CovGap-HT, CovGap and AvgSize from an independent float64 implementation, over 500 splits.
FIGURES = {
    "embedded": [(1.41, 12.8, 11.9), (1.38, 18.3, 6.9), (1.37, 19.6, 6.3), (1.43, 8.4, 14.2), (1.42, 8.2, 10.4)],
    "cifar100lt_resnet32": [(1.46, 10.8, 13.6), (1.38, 11.6, 12.4), (1.42, 11, 11), (1.54, 8.3, 16), (1.52, 8.2, 15.5)],
    "tokens1000": [(1.04, 17.8, 86.4), (1.04, 18.4, 81.4), (1.04, 18.2, 65.7), (1.02, 15.6, 90.3), (1.07, 15.5, 82.8)],
}


@pytest.mark.parametrize("name", FIGURES)
def test_real_logits_give_the_reference_figures(name, request):
    data = (
        example_outputs() if name == "embedded" else read_outputs(request.getfixturevalue("data_dir") / f"{name}.npz")
    )
    counts, pool = data.class_counts, tacp.Pool(data.logits, data.labels)
    methods = [
        *((score, tacp.TailAware(counts)) for score in (tacp.APS(), tacp.RAPS(), tacp.LAC())),
        (tacp.APS(), tacp.TailAware(counts, bands=6)),
        (tacp.PAS(counts), tacp.PartitionWise(tacp.frequency_bands(counts))),
    ]
    splits = tacp.random_splits(len(data.labels), trials=200)
    for (score, quantile), (head_tail, by_class, size) in zip(methods, FIGURES[name], strict=True):
        found = pool.run(tacp.ConformalPredictor(score, None, quantile), splits, head=tacp.head_classes(counts))
        assert (found.cov_gap_ht.mean(), found.cov_gap.mean()) == pytest.approx((head_tail, by_class), abs=0.3)
        assert found.avg_size.mean() == pytest.approx(size, rel=0.04)  # the draws u are other ones
