"""What `test_properties.py` takes as given: the values that tuning picks, the metrics of trials, and own parts."""

import copy

import numpy as np
import pytest
import reference
import torch
from methods import COUNTS, HEAD, QUANTILES, build, simulate, uneven_splits

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")

TUNED = [
    ("LAC", "TACP", "Standard"),
    ("LAC", "SoftTACP", "TailAware"),
    ("APS", "TACP", "PartitionWise"),
    ("APS-plain", "SoftTACP", "Classwise"),
    ("APS-fitted", "none", "Standard"),
    ("APS-fitted", "TACP", "Clustered"),
    ("RAPS", "SoftTACP", "RC3P-II"),
    ("TopK", "TACP", "TailAware-4"),
    ("SAPS", "SoftTACP", "InterpQ"),
    ("Margin", "TACP", "RC3P-I"),
    ("PAS", "none", "LabelWeighted"),
    ("PAS", "TACP", "Standard"),
]


def check_against_reference(predictor, logits, labels, u, splits):
    plain = reference.Reference(predictor, logits, labels, u)
    result = tacp.run_trials(predictor, logits, labels, splits, u=u, head=HEAD)
    batched = copy.deepcopy(predictor).calibrate(logits, labels, u=u, mask=splits)
    batched_sets = batched(logits, u).cpu().numpy()
    for trial, mask in enumerate(splits):
        sets, thresholds, setting = plain.calibrate(mask)
        predictor.calibrate(logits[mask], labels[mask], u=u[mask])
        for name, value in zip(("temperature", "gamma", "lam", "k_r"), setting, strict=True):
            if name in predictor.tuned:
                assert predictor.tuned[name] == batched.tuned[name][trial] == result.tuned[name][trial] == value
        np.testing.assert_allclose(predictor.thresholds.cpu(), thresholds, rtol=1e-6, atol=1e-7)
        torch.testing.assert_close(batched.thresholds[trial], predictor.thresholds)
        np.testing.assert_array_equal(predictor(logits, u).cpu(), sets)
        np.testing.assert_array_equal(batched_sets[trial], sets)

        test = ~mask.cpu().numpy()
        covered, truth, sizes = sets[plain.true][test], plain.labels[test], sets[test].sum(-1)
        expected = {
            "coverage": covered.mean(),
            "avg_size": sizes.mean(),
            "cov_gap": reference.cov_gap(covered, truth, plain.alpha),
            "cov_head": covered[truth < 2].mean(),
            "cov_tail": covered[truth >= 2].mean(),
            "cov_gap_ht": reference.cov_gap_ht(covered, truth < 2),
            "empty_share": (sizes == 0).mean(),
            "singleton_share": (sizes == 1).mean(),
        }
        for name, value in expected.items():
            assert float(getattr(result, name)[trial]) == pytest.approx(float(value), abs=5e-5), name


@pytest.mark.parametrize(("score", "penalty", "quantile"), TUNED)
def test_equals_the_reference_alone_and_batched(score, penalty, quantile, device):
    data = simulate(240, dtype=torch.float64, device=device)
    check_against_reference(build(score, penalty, quantile, alpha=0.2), *data, uneven_splits(240, device=device))


@pytest.mark.parametrize(("score", "penalty", "quantile"), TUNED[::2])
def test_equals_the_reference_with_reuse_tied_logits_and_no_empty_sets(score, penalty, quantile, device):
    logits, labels, u = simulate(160, seed=1, dtype=torch.float64, device=device)
    logits[:, 3], logits[::2, 1] = logits[:, 2], logits[::2, 0]
    logits[::5, 7] = -torch.inf
    predictor = build(score, penalty, quantile, alpha=0.3, tuning="reuse", allow_empty=False)
    check_against_reference(predictor, logits, labels, u, uneven_splits(160, (0.4, 0.7), device))


@pytest.mark.parametrize("budget", [0.9, 1.05, 1.3])
@pytest.mark.parametrize(
    ("score", "penalty", "quantile"),
    [("PAS", "TACP", "InterpQ"), ("LAC", "TACP-fixed", "Standard"), ("APS-fitted", "SoftTACP", "RC3P-I")],
)
def test_equals_the_reference_under_a_size_budget(score, penalty, quantile, budget, device):
    data = simulate(300, seed=2, dtype=torch.float64, device=device)
    predictor = build(score, penalty, quantile, size_budget=budget)
    check_against_reference(predictor, *data, uneven_splits(300, device=device))


def outcomes(predictor, logits, labels, u, splits):
    result = tacp.run_trials(predictor, logits, labels, splits, u=u)
    predictor.calibrate(logits, labels, u=u, mask=splits)
    return [result.by_class, result.by_size, predictor.thresholds, predictor(logits, u)]


@pytest.mark.parametrize(("score", "penalty", "quantile"), TUNED[2::4])
def test_seeded_draws_and_sets_do_not_depend_on_batches_or_precision(score, penalty, quantile, device, tmp_path):
    logits, labels, u = simulate(150, seed=4, dtype=torch.bfloat16, device=device)
    before = [tensor.clone() for tensor in (logits, labels, u)]
    predictor = build(score, penalty, quantile).calibrate(logits, labels)
    sets = predictor(logits, u)
    assert sets.device == logits.device
    assert all(map(torch.equal, before, (logits, labels, u)))

    calibrator = tacp.Calibrator(build(score, penalty, quantile))
    for batch in zip(logits.float().split([1, 0, 64, 85]), labels.split([1, 0, 64, 85]), strict=True):
        calibrator.update(*batch)
    torch.testing.assert_close(calibrator.finish().thresholds, predictor.thresholds)
    assert torch.equal(torch.stack([predictor(logits[row], u[row]) for row in range(20)]), sets[:20])
    assert torch.equal(predictor(logits.double().view(3, 50, -1), u.view(3, 50)), sets.view(3, 50, -1))
    assert predictor(logits[:0]).shape == (0, len(COUNTS))

    predictor.half().save(tmp_path / "predictor")
    assert torch.equal(tacp.load(tmp_path / "predictor")(logits, u), sets)


class Surprise(tacp.Score):
    """Orders labels as LAC does."""

    def compute(self, rows):
        return -rows.logits.log_softmax(-1)


class PlainAPS(tacp.Score):
    def compute(self, rows):
        return rows.at_rank(rows.sorted_probs.cumsum(-1)) - (1 - rows.u) * rows.probs


class FirstTwo(tacp.Penalty):
    def compute(self, ranks, labels, u, k_r):
        return (labels < 2) * (ranks - k_r + u).clamp(min=0)


@pytest.mark.parametrize("quantile", ["Standard", "RC3P-I", "TailAware"])
def test_own_classes_work_like_the_built_in_ones(quantile, device):
    logits, labels, u = simulate(400, dtype=torch.float64, device=device)
    splits = uneven_splits(400, device=device)
    score, penalty = PlainAPS(temperature=[0.5, 1.0, 1.2, 2.0]), FirstTwo(lam=0.07, k_r=1, randomized=True)
    own = outcomes(tacp.ConformalPredictor(score, penalty, QUANTILES[quantile]()), logits, labels, u, splits)
    torch.testing.assert_close(own, outcomes(build("APS-fitted", "TACP-fixed", quantile), logits, labels, u, splits))


def test_own_classes_need_only_compute():
    logits, labels, _ = simulate(400)
    own = tacp.ConformalPredictor(Surprise()).calibrate(logits, labels)
    fresh = simulate(400, seed=1)[0]
    assert torch.equal(own(fresh), build("LAC").calibrate(logits, labels)(fresh))
    tuned = tacp.ConformalPredictor(Surprise(), FirstTwo(), tacp.InterpQ(0.5)).calibrate(logits, labels)
    assert set(tuned.tuned) == {"lam", "k_r"}
    assert tuned.thresholds[0] < torch.inf == tuned.thresholds[-1]  # no upper bound to stand in


def test_a_subclass_of_a_built_in_gets_no_shortcut_that_ignores_its_formula():
    class Reversed(tacp.APS):
        def compute(self, rows):
            return -super().compute(rows)

    class Everywhere(tacp.TACP):
        def compute(self, ranks, labels, u, k_r):
            return (ranks - k_r).clamp(min=0)

    logits, labels, u = simulate(200, dtype=torch.float64)
    for parts in ([Reversed()], [tacp.APS(), Everywhere(COUNTS, lam=0.1, k_r=1)]):
        predictor = tacp.ConformalPredictor(*parts).calibrate(logits[:100], labels[:100])
        expected = parts[0](logits, u) + (
            torch.tensor(0.1 * (reference.ranks_of(logits.numpy()) - 1)) if parts[1:] else 0
        )
        assert torch.equal(predictor(logits[100:], u[100:]), (expected <= predictor.thresholds)[100:])
    torch.testing.assert_close(Reversed()(logits, u), 2 - tacp.APS()(logits, u))
