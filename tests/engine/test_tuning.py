"""Tuning on models unlike the paper's, its aims, and its warnings."""

import math
import warnings

import numpy as np
import pytest
import reference
import torch
from methods import COUNTS, GAUSSIAN, gaussian, simulate, uneven_splits

import tacp_torch as tacp
from tacp_torch import ConformalPredictor, ConformalWarning
from tacp_torch.data import example_outputs
from tacp_torch.files import read_outputs
from tacp_torch.saving import from_bytes, to_bytes

quiet = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")


@pytest.fixture(params=[*GAUSSIAN, "embedded", "cifar100lt_resnet32", "tokens1000"])
def model(request):
    if request.param in GAUSSIAN:
        return gaussian(*GAUSSIAN[request.param])
    if request.param == "embedded":
        data = example_outputs()
    else:
        data = read_outputs(request.getfixturevalue("data_dir") / f"{request.param}.npz")
    return data.logits, data.labels, data.class_counts


def test_tuned_tacp_keeps_up_with_partition_wise_in_silence(model):
    logits, labels, counts = model
    pool, splits = tacp.Pool(logits, labels), tacp.random_splits(len(labels), trials=100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tuned = pool.run(ConformalPredictor(tacp.LAC(), tacp.TACP(counts)), splits)
    groups = pool.run(ConformalPredictor(tacp.LAC(), None, tacp.PartitionWise(tacp.head_classes(counts))), splits)
    assert tuned.cov_gap_ht.mean() <= 2 * groups.cov_gap_ht.mean()
    assert tuned.avg_size.mean() <= 1.25 * groups.avg_size.mean()


@pytest.mark.parametrize("name", GAUSSIAN)
def test_tuned_soft_tacp_halves_the_class_gap(name):
    logits, labels, counts = gaussian(*GAUSSIAN[name])
    pool, splits = tacp.Pool(logits, labels), tacp.random_splits(len(labels), trials=40)
    plain, tuned = (pool.run(ConformalPredictor(tacp.LAC(), p), splits) for p in (None, tacp.SoftTACP(counts)))
    assert tuned.summary()["cov_gap_rms"][0] < 0.55 * plain.summary()["cov_gap_rms"][0]
    assert tuned.avg_size.mean() < 1.5 * plain.avg_size.mean()


@pytest.mark.parametrize("k_r", [0, 1])
def test_the_solved_lam_is_that_of_the_reference_alone_and_batched(k_r, device):
    logits, labels, u = simulate(600, dtype=torch.float64, device=device)
    predictor = ConformalPredictor(tacp.LAC(), tacp.TACP(COUNTS, k_r=k_r), tuning="reuse")
    plain, splits = reference.Reference(predictor, logits, labels, u), uneven_splits(600, device=device)
    batched = tacp.run_trials(predictor, logits, labels, splits).lam
    for mask, lam in zip(splits, batched, strict=True):
        rows = mask.cpu().numpy()
        true = (plain.scores(1, 0, 0, 0)[plain.true][rows], plain.labels[rows], plain.ranks[plain.true][rows])
        bands = 1 - reference.head_of(COUNTS, 0.5)
        assert float(lam) == pytest.approx(reference.tail_aware(bands, k_r, *true, plain.alpha)[1][0])
        assert predictor.calibrate(logits[mask], labels[mask]).tuned["lam"] == lam


@quiet
def test_a_model_that_favours_the_tail_gets_no_penalty_and_given_grids_are_obeyed():
    logits, labels, counts = gaussian(12, 20, 1.5, rows=2000)
    logits = logits - 2 * torch.tensor(counts).log()
    assert ConformalPredictor(tacp.LAC(), tacp.TACP(counts)).calibrate(logits, labels).tuned["lam"] == 0
    given = ConformalPredictor(tacp.LAC(), tacp.TACP(counts, lam=[0.25, 0.5], k_r=[2, 4])).calibrate(logits, labels)
    assert (given.tuned["lam"], given.tuned["k_r"]) == (0.25, 4)


def test_an_open_gap_and_large_sets_are_warned_of():
    logits, labels, counts = gaussian(*GAUSSIAN["binary"])
    with pytest.warns(ConformalWarning, match=r"left most of the head-tail gap open.*TailAware") as caught:
        ConformalPredictor(tacp.LAC(), tacp.TACP(counts, k_r=[1, 2])).calibrate(logits, labels)
    assert [item.message.kind for item in caught] == ["open-gap"]
    with pytest.warns(ConformalWarning, match=r"left most of the gap between classes.*for_long_tail"):
        ConformalPredictor(tacp.LAC(), tacp.SoftTACP(counts, k_r=1)).calibrate(logits, labels)
    data = example_outputs()
    with pytest.warns(ConformalWarning, match="large sets.*size_budget"):
        ConformalPredictor(tacp.PAS(data.class_counts, gamma=[0, 2.5])).calibrate(data.logits, data.labels)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ConformalPredictor(tacp.PAS(data.class_counts, gamma=None), size_budget=4).calibrate(data.logits, data.labels)


@quiet
@pytest.mark.parametrize("kind", [tacp.RAPS, tacp.SAPS])
def test_a_grid_for_the_scores_lam_takes_the_smallest_sets(kind, device):
    logits, labels, u = simulate(500, dtype=torch.float64, device=device)
    grid, splits = [0.002, 0.03, 0.4], uneven_splits(500, device=device)
    options = {"k_reg": 1} if kind is tacp.RAPS else {}
    predictor = ConformalPredictor(kind(lam=grid, **options), tuning="reuse").calibrate(
        logits, labels, u=u, mask=splits
    )
    for trial, mask in enumerate(splits):
        plain = [reference.Reference(ConformalPredictor(kind(lam=lam, **options)), logits, labels, u) for lam in grid]
        sets = [one.calibrate(mask)[0] for one in plain]
        best = int(np.argmin([own[mask.cpu()].sum() for own in sets]))
        assert predictor.tuned["lam"][trial] == grid[best]
        np.testing.assert_array_equal(predictor(logits, u)[trial].cpu(), sets[best])
    both = ConformalPredictor(kind(lam=None), tacp.TACP(COUNTS)).calibrate(logits, labels)
    assert list(both.tuned) == ["score_lam", "lam", "k_r"]
    assert torch.equal(from_bytes(to_bytes(both))(logits, u), both(logits, u))


@quiet
def test_each_aim_wins_on_its_own_figure():
    data = example_outputs()
    pool, splits, counts = (
        tacp.Pool(data.logits, data.labels),
        tacp.random_splits(len(data.labels), trials=20),
        data.class_counts,
    )
    score, head = tacp.PAS(counts, gamma=None), tacp.head_classes(counts)
    figures = {"class": "cov_gap", "head-tail": "cov_gap_ht", "size": "avg_size"}
    results = {aim: pool.run(ConformalPredictor(score, aim=aim), splits, head=head) for aim in figures}
    for aim, figure in figures.items():
        assert min(results, key=lambda other: getattr(results[other], figure).mean()) == aim
    with pytest.raises(ValueError, match="knows the training counts"):
        ConformalPredictor(tacp.RAPS(lam=None), aim="head-tail")


def test_cov_gap_rms_has_no_sampling_noise():
    generator, truth = torch.Generator().manual_seed(0), torch.tensor([0.9] * 300 + [0.7] * 100)
    covered = (torch.rand(200, 400, 5, generator=generator) < truth[:, None]).sum(-1)
    by_class = torch.stack([5 - covered, covered], -1)
    result = tacp.TrialResult(0.1, by_class, by_class, {})
    assert result.summary()["cov_gap_rms"][0] == pytest.approx(100 * math.sqrt(0.2**2 / 4), abs=0.3)
    labels = torch.arange(400).repeat_interleave(5)
    sets = (torch.arange(5) < covered[0, :, None]).flatten()[:, None].expand(-1, 400)
    assert tacp.CovGapRMS(400, 0.1)(sets, labels) == result.cov_gap_rms[0]
