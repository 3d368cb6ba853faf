"""Each stated guarantee, in seeded simulation. Every trial has calibration rows of its own."""

import math

import pytest
import torch
from methods import COUNTS, HEAD, PENALTIES, SCORES, build, simulate

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")


def trials(predictor, n, count=1500, counts=COUNTS, pool=1500, seed=0):
    """`count` trials with n calibration rows each. A random split of any pool is exchangeable."""
    logits, labels, _ = simulate(pool, counts, seed)
    splits = tacp.random_splits(pool, trials=count, cal_fraction=n / pool, seed=seed)
    assert (splits.sum(1) == n).all()
    return tacp.run_trials(predictor, logits, labels, splits, head=HEAD if counts is COUNTS else None)


def assert_mean_within(values, low, high=math.inf):
    values = values[~values.isnan()].double()
    noise = 4 * values.std() / len(values) ** 0.5
    assert low - noise <= values.mean() <= high + noise


@pytest.mark.parametrize("score", ["LAC", "APS", "RAPS", "TopK", "SAPS", "Margin"])
@pytest.mark.parametrize("penalty", ["none", "TACP-fixed"])
def test_standard_covers_from_both_sides(score, penalty):
    # With 25 rows the bounds are 0.9 and 0.938, and scores without ties give 24/26 exactly.
    assert_mean_within(trials(build(score, penalty), 25).coverage, 24 / 26, 24 / 26)


def test_randomised_aps_covers_exactly_with_99_rows():
    assert_mean_within(trials(build("APS"), 99, count=4000).coverage, 0.9, 0.9)


def test_the_default_seed_biases_no_one():
    """With a confident, correct model APS is little but u, so one fixed list of draws would fix the coverage."""
    generator, predictor, thresholds = torch.Generator().manual_seed(0), build("APS", validate_args=False), []
    for _ in range(400):
        labels = torch.randint(2, (19,), generator=generator)
        logits = 30 * torch.eye(2)[labels] + 3 * torch.randn(19, 2, generator=generator)
        thresholds.append(predictor.calibrate(logits, labels).thresholds[0])
    thresholds = torch.stack(thresholds)
    assert_mean_within(thresholds, 0.9, 0.9)
    assert thresholds.std() == pytest.approx(math.sqrt(0.9 * 0.1 / 21), rel=0.2)  # of a Beta(18, 2)


@pytest.mark.parametrize(
    "parts",
    [
        lambda: (tacp.APS(), tacp.TACP(COUNTS)),
        lambda: (tacp.TopK(), tacp.TACP(COUNTS, randomized=True)),
        lambda: (tacp.LAC(), tacp.SoftTACP(COUNTS)),
        lambda: (tacp.PAS(COUNTS, gamma=None), None),
        lambda: (tacp.APS(temperature=None), None),
    ],
    ids=["TACP", "TACP-TopK", "SoftTACP", "PAS", "temperature"],
)
@pytest.mark.parametrize("budget", [None, 1.2])
def test_holdout_tuning_is_exact_with_few_rows(parts, budget):
    result = trials(tacp.ConformalPredictor(*parts(), size_budget=budget), 38, count=800, pool=400)
    assert_mean_within(result.coverage, 0.9, 0.9)  # 19 rows set the threshold, and 18/20 is 0.9
    assert len(torch.stack(list(result.tuned.values())).unique(dim=1).T) > 3


@pytest.mark.parametrize("penalty", ["none", "TACP"])
def test_partition_wise_covers_each_group(penalty):
    result = trials(tacp.ConformalPredictor(tacp.APS(), PENALTIES[penalty](), tacp.PartitionWise(HEAD)), 150)
    assert_mean_within(result.cov_head, 0.9, 0.93)
    assert_mean_within(result.cov_tail, 0.9, 0.94)


def test_classwise_covers_each_class_where_standard_does_not():
    for coverage in trials(build("LAC", quantile="Classwise"), 300).class_coverage.T[:-1]:
        assert_mean_within(coverage, 0.9)
    assert trials(build("LAC"), 300).class_coverage[:, 6].nanmean() < 0.7


@pytest.mark.parametrize("tau", [0, 0.5, 0.99, 1])
def test_interp_q_covers_one_minus_two_alpha(tau):
    assert_mean_within(trials(tacp.ConformalPredictor(tacp.LAC(), None, tacp.InterpQ(tau)), 60).coverage, 0.8)


@pytest.mark.parametrize("score", ["LAC", "APS"])
@pytest.mark.parametrize("absent", ["count", "ignore"])
def test_label_weighted_covers_classes_on_average(score, absent):
    predictor = tacp.ConformalPredictor(SCORES[score](), None, tacp.LabelWeighted(absent=absent))
    result = trials(predictor, 500, counts=[100 / (rank + 1) for rank in range(20)], count=400, pool=3000)
    assert_mean_within(result.mean_class_coverage, 0.9, 0.93)


def test_clustered_covers_each_cluster():
    logits, labels, u = simulate(1600, [40, 30, 20, 15, 10, 10])
    splits = tacp.random_splits(1600, trials=600)
    predictor = tacp.ConformalPredictor(tacp.APS(), None, tacp.Clustered(num_clusters=2))
    thresholds = predictor.calibrate(logits, labels, u=u, mask=splits).thresholds
    covered = predictor(logits, u)[:, torch.arange(1600), labels]
    for label in (0, 5):
        rows = (thresholds[:, labels] == thresholds[:, label, None]) & ~splits
        assert_mean_within((covered & rows).sum(1) / rows.sum(1), 0.9, 0.94)


@pytest.mark.parametrize("quantile", [tacp.Clustered, tacp.RC3P])
def test_clustered_and_rc3p_under_cover_on_a_long_tail_and_say_so(quantile):
    predictor = tacp.ConformalPredictor(tacp.LAC(), None, quantile())
    result = trials(predictor, 1500, counts=[100 / (rank + 1) for rank in range(500)], count=30, pool=3000)
    assert_mean_within(result.coverage, 0, 0.89)
    assert "no marginal" in predictor.guarantee or "no finite-sample" in predictor.guarantee


@pytest.mark.parametrize("score", ["LAC", "APS", "RAPS", "TopK"])
@pytest.mark.parametrize("penalty", [tacp.TACP, tacp.SoftTACP])
def test_a_fixed_penalty_never_lowers_the_threshold(score, penalty):
    logits, labels, u = simulate(300)
    splits = tacp.random_splits(300, trials=50)
    plain = build(score).calibrate(logits, labels, u=u, mask=splits).thresholds
    for lam, k_r in [(0.001, 3), (0.1, 1), (5, 1)]:
        predictor = tacp.ConformalPredictor(SCORES[score](), penalty(COUNTS, lam=lam, k_r=k_r))
        thresholds = predictor.calibrate(logits, labels, u=u, mask=splits).thresholds
        assert (thresholds >= plain).all()
    assert (thresholds > plain).any()


def test_test_rows_never_reach_tuning():
    logits, labels, _ = simulate(400)
    mask = tacp.random_splits(400, trials=1)
    predictor = build("PAS", "TACP", size_budget=1.2)
    before = predictor.calibrate(logits, labels, mask=mask).thresholds
    logits[~mask[0]], labels[~mask[0]] = simulate(200, seed=9)[0], 6
    assert torch.equal(predictor.calibrate(logits, labels, mask=mask).thresholds, before)


def test_the_guarantee_names_the_combination():
    assert "at least 95%" in build("APS", alpha=0.05).guarantee
    assert "at most 90% + 1/(n + 1)" in build("APS", "TACP").guarantee
    assert "at most" not in build("APS-plain").guarantee
    assert "at most" not in build("APS", allow_empty=False).guarantee
    assert "approximately" in build("APS", "TACP", tuning="reuse").guarantee
    assert "approximately" not in build("APS", "TACP-fixed", tuning="reuse").guarantee
    assert "approximately" in build("APS", quantile="RC3P-II").guarantee
    assert "at least 80%" in build("LAC", quantile="InterpQ").guarantee
    assert "every class" in build("LAC", quantile="Classwise").guarantee
