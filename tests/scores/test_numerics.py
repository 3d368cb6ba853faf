"""Float32 must give float64's sets, also where scores crowd against 1."""

import numpy as np
import pytest
import reference
import torch
from methods import PENALTIES, SCORES, simulate

import tacp_torch as tacp

CROWDING = {
    "LAC": lambda counts: tacp.LAC(),
    "APS": lambda counts: tacp.APS(),
    "APS-plain": lambda counts: tacp.APS(randomized=False),
    "RAPS": lambda counts: tacp.RAPS(),
    "RAPS-plain": lambda counts: tacp.RAPS(randomized=False),
    "SAPS": lambda counts: tacp.SAPS(),
    "Margin": lambda counts: tacp.Margin(),
    "PAS": tacp.PAS,
}
ADDED = {
    "none": lambda counts: None,
    "TACP": lambda counts: tacp.TACP(counts, lam=0.01, k_r=10),
    "SoftTACP": lambda counts: tacp.SoftTACP(counts, lam=0.1, k_r=5),
}


@pytest.fixture(scope="module", params=["simulated", "real"])
def pool(request):
    if request.param == "real":
        file = np.load(request.getfixturevalue("data_dir") / "cifar100lt_resnet32.npz")
        logits, labels, counts = torch.tensor(file["logits"]), torch.tensor(file["labels"]), file["class_counts"]
    else:
        counts = [int(500 * 0.92**rank) for rank in range(50)]
        logits, labels, _ = simulate(3000, counts)
        logits = 2 * logits
    ranks = (logits[:, None, :] >= logits[:, :, None]).sum(-1).numpy()
    return logits.float(), labels.long(), counts, ranks


@pytest.mark.parametrize("penalty", ADDED)
@pytest.mark.parametrize("score", CROWDING)
def test_overconfident_logits_give_the_float64_answer(pool, score, penalty, device):
    logits, labels, counts, ranks = pool
    logits, u = (logits * 4).to(device), torch.rand(len(labels), generator=torch.Generator().manual_seed(0))
    predictor = tacp.ConformalPredictor(CROWDING[score](counts), ADDED[penalty](counts), alpha=0.05)
    splits = tacp.random_splits(len(labels), trials=2)
    result = tacp.run_trials(predictor, logits, labels, splits, u=u)
    plain = reference.Reference(predictor, logits, labels, u, ranks)
    for trial, mask in enumerate(splits):
        sets, test = plain.calibrate(mask)[0], ~mask.numpy()
        assert result.avg_size[trial].item() == pytest.approx(sets[test].sum(-1).mean(), rel=0.02)
        assert result.coverage[trial] >= sets[plain.true][test].mean() - 0.001


@pytest.mark.parametrize("score", [tacp.LAC, tacp.APS, tacp.TopK])
def test_real_probabilities_full_of_ties_keep_the_coverage(data_dir, score, device):
    file = np.load(data_dir / "cifar100_softmax_fp16.npz")
    probs, labels = torch.tensor(file["softmax"], device=device), torch.tensor(file["labels"]).long()
    predictor, splits = tacp.ConformalPredictor(score(), inputs="probs"), tacp.random_splits(10000, trials=50)
    u = torch.rand(10000, generator=torch.Generator().manual_seed(0))
    result = tacp.run_trials(predictor, probs, labels, splits, u=u)
    assert result.coverage.mean().item() == pytest.approx(0.9, abs=0.003)
    sets = predictor.calibrate(probs, labels, u=u, mask=splits[0])(probs, u)
    assert sets[~splits[0]].sum(1).bincount(minlength=101).tolist() == result.by_size[0].sum(-1).tolist()


def test_low_precision_never_reaches_thresholds_or_counts(device):
    logits, labels, u = simulate(3000, device=device)

    def run():
        parts = SCORES["PAS"](), PENALTIES["SoftTACP"](), tacp.Clustered(num_clusters=2)
        predictor = tacp.ConformalPredictor(*parts, size_budget=2).to(torch.get_default_dtype())
        result = tacp.run_trials(predictor, logits, labels, tacp.random_splits(3000, trials=3))
        predictor.calibrate(logits, labels).to(torch.get_default_dtype())
        return [predictor.thresholds, predictor(logits, u), result.cov_gap, result.avg_size]

    expected = run()
    torch.set_default_dtype(torch.bfloat16)
    try:
        with torch.autocast(device.type, dtype=torch.bfloat16):
            found = run()
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
