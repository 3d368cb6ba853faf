"""What pooling, scaling, the floor, unknown rows and the cap promise, each beside what fails without it."""

import math
from fractions import Fraction

import numpy as np
import pytest
import reference_tails
import torch
from fixed_rows import scaling_rows_by_place
from methods import gaussian

import tacp_torch as tacp
from tacp_torch import ConformalPredictor
from tacp_torch.data import example_outputs

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")


def trials(predictor, logits, labels, *, count=100, cal_fraction=0.5):
    splits = tacp.random_splits(len(labels), trials=count, cal_fraction=cal_fraction, seed=predictor.seed)
    return tacp.run_trials(predictor, logits, labels, splits)


def group_coverage(result, groups):
    """`[T, groups]`"""
    by_group = torch.stack([result.by_class[:, groups == group].sum(1) for group in groups.unique()], 1)
    return by_group[..., 1] / by_group.sum(-1)


def reaches(coverages, level):
    """Whether the mean over trials is at least `level`, give or take three standard errors."""
    return bool((coverages.mean(0) + 3 * coverages.std(0) / math.sqrt(len(coverages)) >= level).all())


def unequal_classes(rows, random):
    """Simulated scores of six classes that differ in frequency, centre and spread."""
    labels = random.choice(6, rows, p=[0.45, 0.25, 0.15, 0.1, 0.04, 0.01])
    centre, spread = np.array([[0, 1, -1, 3, 6, -4], [1, 0.3, 2, 1, 3, 0.1]])
    return centre[labels] + spread[labels] * random.standard_exponential(rows), labels


def test_the_reference_pools_by_hand():
    """The mean is 3, the shifts −1 and 1, and Q = 2 is the largest of the residuals −2, 0, 0 and 2."""
    z, labels = np.array([0.0, 2, 4, 6]), np.array([0, 0, 1, 1])
    found = reference_tails.partial_pooling(z, labels, np.zeros(3), Fraction(1, 5), strength=2)
    assert found.tolist() == pytest.approx([3 + 6 / 3.6, 3 + 14 / 3.6, 3 + 6 / 1.6])


@pytest.mark.parametrize("strength", [0.5, 8, 100])
@pytest.mark.parametrize("alpha", [0.05, 0.2, 0.5, 0.8])
def test_pooling_equals_the_reference_and_holds_full_conformal_sets(alpha, strength):
    random, groups, level = np.random.default_rng(0), np.array([0, 1, 0, 1, 0, 1]), Fraction(str(alpha))
    for rows in (5, 12, 25, 45):
        z, labels = unequal_classes(rows, random)
        found = tacp.PartialPooling(groups, strength=strength)(torch.tensor(z), torch.tensor(labels), alpha=alpha)
        np.testing.assert_allclose(
            found, reference_tails.partial_pooling(z, labels, groups, level, strength), atol=1e-9
        )
        for label, limit in enumerate(found.tolist()):
            own = groups[labels] == groups[label]
            for new in limit + np.geomspace(1e-7, 100, 12) if limit < math.inf else ():
                assert not reference_tails.full_conformal_admits(z[own], labels[own], new, label, level, strength)


@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.3, 0.5])
@pytest.mark.parametrize("rows", [20, 39, 100])
def test_pooling_covers_each_group(rows, alpha):
    """Each row in turn is new to the others. A method that treats rows alike covers 1 − α of them in every sample."""
    random, others = np.random.default_rng(rows), ~torch.eye(rows + 1, dtype=torch.bool)
    predictor = ConformalPredictor(tacp.LAC(), None, tacp.PartialPooling([0] * 6 + [1]), alpha=alpha, inputs="probs")
    for _ in range(10):
        z, labels = map(torch.tensor, unequal_classes(rows + 1, random))
        probs = torch.zeros(rows + 1, 7, dtype=torch.float64).scatter(1, labels[:, None], (-5 - z[:, None]).exp())
        probs[:, -1] = 1 - probs.sum(-1)
        assert tacp.run_trials(predictor, probs, labels, others).coverage.mean() >= 1 - alpha - 1e-6


def test_pooling_evens_out_the_classes_of_a_band():
    logits, labels, counts = gaussian(20, 5, 2.0, rows=12_000)
    logits, bands = logits + torch.tensor([1.0, -1.0]).repeat(10), tacp.frequency_bands(counts, bands=2)
    plain, pooled = (
        trials(ConformalPredictor(tacp.LAC(), None, kind(bands)), logits, labels, cal_fraction=0.2)
        for kind in (tacp.PartitionWise, tacp.PartialPooling)
    )
    assert reaches(group_coverage(pooled, bands), 0.9)
    assert pooled.summary()["cov_gap_rms"][0] < 0.6 * plain.summary()["cov_gap_rms"][0]


def test_the_floor_lifts_the_rarest_band_for_less_than_the_full_guarantee_costs():
    logits, labels, counts = gaussian(30, 50, 2.0)
    bands = tacp.frequency_bands(counts, bands=4)
    plain, floored, full = (
        trials(ConformalPredictor(tacp.LAC(), None, quantile), logits, labels)
        for quantile in (None, tacp.CoverageFloor(bands, 0.8), tacp.PartitionWise(bands))
    )
    assert group_coverage(plain, bands).mean(0)[-1] < 0.7
    assert reaches(group_coverage(floored, bands), 0.8)
    assert reaches(floored.coverage, 0.9)
    assert plain.avg_size.mean() < floored.avg_size.mean() < full.avg_size.mean()


def test_scaling_shrinks_the_sets_of_a_distorted_model():
    logits, labels, counts = gaussian(30, 50, 2.0)
    logits = (logits + 1.5 * torch.tensor(counts).log()) / 30
    plain, scaled = (
        trials(ConformalPredictor(tacp.LAC(), scaling=scaling), logits, labels)
        for scaling in (None, tacp.ClassScaling(counts))
    )
    assert reaches(scaled.coverage, 0.9)
    assert scaled.avg_size.mean() < 0.8 * plain.avg_size.mean()


def test_scaling_stays_exact_because_its_rows_are_set_aside():
    """Fitted on the very rows that then set the threshold, it makes their scores look too good."""
    logits, labels, counts = gaussian(10, 10, 0.7, rows=4000)
    found = {"aside": [], "reused": []}
    for rows in torch.arange(3000).view(-1, 19 + 11):
        for way, own in (("aside", rows), ("reused", rows[:19])):
            scaling = tacp.ClassScaling(counts, rows=11)
            if way == "reused":
                scaling.fit(logits[own], labels[own])
            predictor = ConformalPredictor(tacp.LAC(), alpha=0.5, scaling=scaling).calibrate(logits[own], labels[own])
            found[way].append(predictor(logits[3000:])[range(1000), labels[3000:]].float().mean())
    assert reaches(torch.stack(found["aside"]), 0.5)
    assert not reaches(torch.stack(found["reused"]), 0.5)


@pytest.fixture(scope="module")
def with_unknown():
    """The model lacks the three rarest classes, which have about 5% of the rows."""
    logits, labels, counts = gaussian(20, 6, 2.0)
    return logits[:, :17], labels.masked_fill(labels >= 17, -1), tacp.frequency_bands(counts[:17], bands=3)


@pytest.mark.parametrize("floor", [False, True])
def test_unknown_rows_count_towards_the_promise_for_all_rows(with_unknown, floor):
    logits, labels, bands = with_unknown
    quantile, known = tacp.CoverageFloor(bands, 0.7) if floor else None, labels >= 0
    ignoring = ConformalPredictor(tacp.LAC(), None, quantile).calibrate(logits, labels, ignore_index=-1)
    assert (ignoring(logits)[range(len(labels)), labels] & known).float().mean() < 0.88
    result = trials(ConformalPredictor(tacp.LAC(), None, quantile, unknown_index=-1), logits, labels)
    assert reaches(result.coverage, 0.9)
    assert result.coverage.mean() < 0.905


def test_other_quantiles_keep_their_promise_for_known_classes(with_unknown):
    logits, labels, bands = with_unknown
    predictor = ConformalPredictor(tacp.LAC(), None, tacp.PartitionWise(bands), unknown_index=-1)
    result = trials(predictor, logits, labels)
    assert reaches(group_coverage(result, bands), 0.9)
    assert result.coverage.mean().item() == pytest.approx(0.9 * (labels >= 0).float().mean().item(), abs=0.005)
    assert "known" in predictor.calibrate(logits, labels).guarantee


@pytest.mark.parametrize(("score", "cap"), [("LAC", 8), ("APS", 8), ("PAS", 9)])
def test_the_cap_keeps_the_promise_that_trimming_afterwards_breaks(score, cap):
    logits, labels, counts = gaussian(30, 10, 2.0)
    score, u = tacp.PAS(counts) if score == "PAS" else getattr(tacp, score)(), torch.full((len(labels),), 0.5)
    lowest = score(logits, u).argsort(-1).argsort(-1) < cap
    trimmed = ConformalPredictor(score).calibrate(logits, labels, u=u)(logits, u) & lowest
    assert trimmed[range(len(labels)), labels].float().mean() < 0.895

    capped = ConformalPredictor(score, max_size=cap)
    assert reaches(trials(capped, logits, labels).coverage, 0.9)
    sets = capped.calibrate(logits, labels, u=u)(logits, u)
    assert sets.sum(-1).max() == cap
    assert not (sets & ~lowest).any()


@pytest.mark.parametrize("options", [{"unknown_index": -1, "alpha": 0.02}, {"max_size": 1}], ids=str)
def test_a_promise_out_of_reach_is_refused_with_the_coverage_that_can_be_had(with_unknown, options):
    logits, labels, _ = with_unknown
    rows = labels >= (-1 if "unknown_index" in options else 0)
    with pytest.raises(ValueError, match=r"\d%"):
        ConformalPredictor(tacp.LAC(), **options).calibrate(logits[rows], labels[rows])


# Coverage of the rarest of six bands, CovGapRMS and AvgSize, from an independent float64 implementation on 300 splits.
DATA_SETS = ("embedded", "cifar100lt_resnet32", "tokens1000", "simplequestions")
FIGURES = {
    "LAC": [(58, 35.7, 6.0), (75, 12.4, 10.1), (69, 19.0, 38.7), (22, 27.0, 3.7)],
    "LAC, scaled": [(69, 25.8, 5.0), (71, 19.9, 8.7), (66, 18.9, 34.1), (30, 24.4, 3.5)],
    "PAS": [(89, 4.1, 9.5), (86, 7.3, 13.2), (91, 11.1, 85), (69, 14.2, 6.3)],
    "PAS, floor of 0.7": [(89, 4.1, 9.5), (86, 7.3, 13.2), (91, 11.1, 85), (71, 14.1, 7.1)],
    "PAS, floor of 0.8": [(89, 4.1, 9.5), (86, 7.3, 13.2), (91, 11.1, 85), (80, 13.8, 19.5)],
    "PAS, bands": [(90, 4.3, 10.2), (90, 6.0, 15.4), (90, 11.9, 83), (90, 10.8, 63)],
    "PAS, pooled": [(90, 2.3, 12.1), (90, 4.4, 15.5), (90, 9.6, 84), (90, 9.5, 63)],
    "PAS, pooled, scaled": [(90, 2.6, 9.1), (90, 4.1, 13.9), (90, 9.4, 75), (91, 9.4, 58)],
}


@pytest.fixture(scope="module", params=DATA_SETS)
def real(request):
    if request.param == "embedded":
        data = example_outputs()
        return request.param, data.logits, data.labels, data.class_counts
    arrays = np.load(request.getfixturevalue("data_dir") / f"{request.param}.npz")
    logits, labels, counts = (torch.tensor(arrays[key]) for key in ("logits", "labels", "class_counts"))
    known = (labels >= 0) & (labels < len(counts))
    return request.param, logits[known], labels[known], counts


def figures_of(method, logits, labels, counts, seed=0, count=100):
    bands = tacp.frequency_bands(counts, bands=6)
    score, *words = method.split(", ")
    quantiles = {
        "floor of 0.7": lambda: tacp.CoverageFloor(bands, 0.7),
        "floor of 0.8": lambda: tacp.CoverageFloor(bands, 0.8),
        "bands": lambda: tacp.PartitionWise(bands),
        "pooled": lambda: tacp.PartialPooling(bands),
    }
    quantile = next((quantiles[word]() for word in words if word in quantiles), None)
    options = {"scaling": tacp.ClassScaling(counts)} if "scaled" in words else {}
    predictor = ConformalPredictor(
        tacp.PAS(counts) if score == "PAS" else tacp.LAC(), None, quantile, seed=seed, **options
    )
    result = trials(predictor, logits, labels, count=count)
    rarest = 100 * group_coverage(result, bands)[:, -1].mean().item()
    return rarest, float(result.summary()["cov_gap_rms"][0]), result.avg_size.mean().item()


@pytest.mark.parametrize("method", FIGURES)
def test_the_reference_figures(real, method):
    """The trials of one run share one fit of the scaling, so it takes several runs to average out its luck."""
    (name, *data), scaled = real, "scaled" in method
    runs = 5 if scaled else 1
    rarest, gap, size = np.mean([figures_of(method, *data, seed, 100 // runs) for seed in range(runs)], 0)
    expected = FIGURES[method][DATA_SETS.index(name)]
    assert rarest == pytest.approx(expected[0], abs=3 if scaled else 1.5)
    assert gap == pytest.approx(expected[1], abs=0.6, rel=0.1 * scaled)
    assert size == pytest.approx(expected[2], rel=0.1 if scaled or name == "simplequestions" else 0.05)


@scaling_rows_by_place()
def test_scaling_undoes_a_cosine_heads_small_logits():
    data = example_outputs()
    usual, small = ((data.logits.float() / factor, data.labels, data.class_counts) for factor in (1, 30))
    assert figures_of("PAS, pooled, scaled", *small) == pytest.approx(
        figures_of("PAS, pooled, scaled", *usual), rel=0.01
    )
    assert figures_of("PAS, bands", *small)[2] == pytest.approx(66, rel=0.05)
