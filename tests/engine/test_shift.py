"""Deployment unlike calibration: a target mix, weights, groups and confidence, against slow references."""

import copy
import json
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import reference
import torch
from methods import build, gaussian, simulate, uneven_splits

import tacp_torch as tacp
from tacp_torch import ConformalPredictor, ConformalWarning
from tacp_torch.quantiles.confidence import confident_indices, confident_rows
from tacp_torch.saving import from_bytes, to_bytes

quiet = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
SITES = torch.tensor([-3, 7, 2**50])


def extras(rows, device="cpu"):
    generator = torch.Generator().manual_seed(5)
    weights = torch.randn(rows, generator=generator, dtype=torch.float64).exp()
    weights[::11] = 0
    return weights.to(device), SITES[torch.randint(3, (rows,), generator=generator)].to(device)


def format_of(predictor):
    content = to_bytes(predictor)
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    return json.loads(header["__metadata__"]["tacp_torch"])["format"]


def check_trials(predictor, data, splits, sets, **given):
    """`run_trials` counts the very `sets` `[T, N, K]`."""
    logits, labels, u = data
    result, test = tacp.run_trials(predictor, logits, labels, splits, u=u, **given), ~splits
    assert torch.equal(
        (result.by_size.sum(-1) * torch.arange(9, device=test.device)).sum(-1), (sets.sum(-1) * test).sum(-1)
    )
    assert torch.equal(result.by_class[..., 1].sum(-1), (sets[:, range(len(labels)), labels] & test).sum(-1))
    return result


@quiet
@pytest.mark.parametrize("parts", [("APS-fitted", "TACP", "Clustered"), ("PAS", "SoftTACP", "Standard")])
def test_groups_equal_the_reference_within_each_group(parts, device):
    data = logits, labels, u = simulate(360, dtype=torch.float64, device=device)
    groups, splits = extras(360, device)[1], uneven_splits(360, (0.5, 0.8), device)
    predictor = build(*parts, alpha=0.2, size_budget=1.3 if parts[0] == "PAS" else None)
    sets = predictor.calibrate(logits, labels, u=u, mask=splits, groups=groups)(logits, u, groups=groups)
    result, plain = check_trials(predictor, data, splits, sets, groups=groups), reference.Reference(predictor, *data)
    assert result.group_ids.tolist() == predictor.group_ids.tolist() == SITES.tolist()
    for trial, mask in enumerate(splits):
        for place, site in enumerate(SITES.tolist()):
            expected, thresholds, _ = plain.calibrate(mask & (groups == site))
            rows, test = (groups == site).cpu(), ((groups == site) & ~mask).cpu()
            np.testing.assert_array_equal(sets[trial].cpu()[rows], expected[rows])
            np.testing.assert_allclose(predictor.thresholds[trial, place].cpu(), thresholds, rtol=1e-6, atol=1e-7)
            assert float(result.group_coverage[trial, place]) == pytest.approx(expected[plain.true][test].mean())
    assert torch.equal(predictor.with_alpha(0.2).thresholds, predictor.thresholds)
    assert predictor(logits[:0], groups=groups[:0]).shape == (2, 0, 8)


@pytest.mark.parametrize("absent", ["count", "ignore"])
@pytest.mark.parametrize("seed", range(5))
def test_a_target_equals_the_reference(seed, absent):
    target, generator = [1, 0, 3, 2, 5, 1, 1, 1], torch.Generator().manual_seed(seed)
    scores, labels = (
        torch.rand(90, generator=generator, dtype=torch.float64),
        torch.randint(7, (90,), generator=generator),
    )
    total = sum(target[y] for y in (set(labels.tolist()) if absent == "ignore" else range(8)))
    weights = [Fraction(target[y], total * int((labels == y).sum())) for y in labels.tolist()]
    order = scores.argsort().tolist()
    reached = np.cumsum([weights[row] for row in order]) >= Fraction(3, 4) + max(weights)
    found = tacp.LabelWeighted(target=target, absent=absent)(scores, labels, alpha=0.25)
    assert found.tolist() == [float(scores[order[reached.argmax()]]) if reached.any() else math.inf] * 8


@pytest.mark.parametrize(
    ("alpha", "confidence"), [(0.1, 0.95), (0.5, 0.75), (0.01, 0.999), (0.8, 0.3), (0.05, 1 - 1e-7)]
)
def test_the_confident_index_is_that_of_exact_arithmetic(alpha, confidence):
    table, p, risk = confident_indices(alpha, confidence, 4096), 1 - Fraction(str(alpha)), 1 - Fraction(str(confidence))
    for n in [*range(70), 300, 701, 1500]:
        k, tail = n + 1, 0
        while k > 1 and (tail := tail + math.comb(n, k - 1) * p ** (k - 1) * (1 - p) ** (n - k + 1)) <= risk:
            k -= 1
        assert table[n] == k, n
    assert np.flatnonzero(table <= np.arange(4096))[0] == confident_rows(alpha, confidence)


def test_confidence_takes_the_279th_of_300():
    logits, labels = -torch.arange(300.0).expand(300, -1), torch.arange(300)
    predictor = ConformalPredictor(tacp.TopK(), confidence=0.95, validate_args=False).calibrate(logits, labels, u=0.0)
    assert predictor.thresholds[0] == 279
    assert predictor.guarantee.startswith("With a probability of at least 95% over the calibration rows: marginal")
    with pytest.warns(ConformalWarning, match="29 rows that alpha=0.1 with confidence=0.95 needs"):
        assert build("APS", confidence=0.95).calibrate(*simulate(28)[:2]).thresholds.isinf().all()


@quiet
@pytest.mark.parametrize("quantile", ["Standard", "TailAware"])
def test_confidence_holds_where_half_of_plain_calibrations_fall_short(quantile):
    logits, labels, _ = simulate(40_000)
    splits = tacp.random_splits(40_000, trials=300, cal_fraction=0.01)
    results = [
        tacp.run_trials(build("APS", quantile=quantile, confidence=c), logits, labels, splits) for c in (None, 0.9)
    ]
    plain, confident = (r.coverage if quantile == "Standard" else r.cov_head for r in results)
    assert (plain < 0.9).float().mean() > 0.35
    assert 0.03 < (confident < 0.9).float().mean() < 0.14


def test_weights_and_groups_restore_the_coverage_that_plain_calibration_loses():
    logits, labels, _ = simulate(12_000, [1] * 8, signal=2.0)
    generator, noisy = torch.Generator().manual_seed(1), torch.arange(12_000) % 2
    logits = logits + 4 * noisy[:, None] * torch.randn(logits.shape, generator=generator)
    splits = torch.rand(200, 12_000, generator=generator) < torch.where(noisy == 1, 0.01, 0.05)  # a sixth is noisy
    odds = torch.where(noisy == 1, 0.99 / 0.01, 0.95 / 0.05)
    plain = tacp.run_trials(build("LAC"), logits, labels, splits, report_groups=noisy)
    assert plain.coverage.mean() < 0.83
    assert plain.group_coverage.mean(0)[1] < 0.7
    assert 0.897 < tacp.run_trials(build("LAC"), logits, labels, splits, weights=odds).coverage.mean() < 0.915
    grouped = tacp.run_trials(build("LAC"), logits, labels, splits, groups=noisy)
    assert grouped.group_coverage.mean(0).tolist() == pytest.approx([0.902, 0.908], abs=0.008)
    assert "Group 1 coverage (%)" in repr(grouped)


def test_a_target_restores_the_coverage_under_another_mix():
    logits, labels, counts = gaussian(10, 10, 1.5, rows=20_000)
    target, splits = torch.tensor(counts[::-1]) / sum(counts), tacp.random_splits(20_000, trials=100, cal_fraction=0.1)
    plain, shifted = (ConformalPredictor(tacp.LAC(), None, q) for q in (None, tacp.LabelWeighted(target=target)))
    plain, shifted = (
        (tacp.run_trials(p, logits, labels, splits).class_coverage @ target).mean() for p in (plain, shifted)
    )
    assert plain < 0.8
    assert 0.897 < shifted < 0.915


@quiet
@pytest.mark.parametrize("rows", [9, 19, 200])
@pytest.mark.parametrize("parts", [("APS", "TACP", "Standard"), ("LAC", "none", "Classwise")])
def test_equal_weights_one_group_and_a_uniform_target_change_nothing(parts, rows, device):
    logits, labels, u = simulate(rows, device=device)
    plain = build(*parts).calibrate(logits, labels)
    for given in (
        {"weights": torch.full((rows,), 0.3)},
        {"groups": torch.full((rows,), 4)},
        {"weights": 7.1, "groups": 0},
    ):
        predictor = build(*parts).calibrate(logits, labels, **given)
        assert torch.equal(predictor(logits, u, **given), plain(logits, u))
        assert torch.equal(predictor.thresholds.flatten(), plain.thresholds)
        assert format_of(predictor) == 2
        assert format_of(predictor.calibrate(logits, labels)) == 1
    uniform, none = (
        ConformalPredictor(tacp.APS(), None, tacp.LabelWeighted(target=t, absent="ignore")) for t in ([3] * 8, None)
    )
    assert torch.equal(uniform.calibrate(logits, labels).thresholds, none.calibrate(logits, labels).thresholds)
    assert (format_of(uniform), format_of(none), format_of(build("APS", confidence=0.9))) == (2, 1, 2)
    assert b"target" not in to_bytes(none)
    assert b"confidence" not in to_bytes(none)


@quiet
def test_batches_files_pickles_and_states_keep_weights_and_groups():
    (logits, labels, u), (weights, groups) = simulate(600), extras(600)
    given = {"weights": weights, "groups": groups}
    predictor = build("APS", "TACP").calibrate(logits, labels, **given)
    calibrator, fresh = tacp.Calibrator(build("APS", "TACP")), build("APS", "TACP")
    for part in torch.arange(600).split(70):
        calibrator.update(logits[part], labels[part], weights=weights[part], groups=groups[part])
    fresh.load_state_dict(predictor.state_dict())
    twins = [calibrator.finish(), fresh, from_bytes(to_bytes(predictor)), pickle.loads(pickle.dumps(predictor))]
    with tacp.memory_budget(0.05):
        for twin in (*twins, copy.deepcopy(predictor).half()):
            assert torch.equal(twin(logits, u, **given), predictor(logits, u, **given))
    assert "ratios of their new to their old" in fresh.guarantee
    assert fresh.guarantee.startswith("Within each of the 3 groups of rows")
    assert predictor.tuned["lam"].shape == (3,)
    with pytest.raises(RuntimeError, match="extra tensors"):
        fresh.load_state_dict({k: v for k, v in predictor.state_dict().items() if "weights" not in k}, strict=False)
    with pytest.raises(ValueError, match="Only some batches have `weights`"):
        calibrator.update(logits, labels, groups=groups)


def test_mistakes_are_errors_or_with_checks_off_the_full_set():
    (logits, labels, u), (weights, groups) = simulate(900), extras(900)
    predictor = build("LAC").calibrate(logits, labels, weights=weights, groups=groups)
    bad, unseen = weights.clone(), groups.clone()
    bad[3], bad[4], unseen[5] = -1, math.nan, 8
    for call, message in [
        (lambda: predictor(logits, groups=groups), "Pass `weights=`"),
        (lambda: predictor(logits, weights=weights), "Pass `groups=`"),
        (lambda: predictor(logits, weights=bad, groups=groups), "row 3 has -1"),
        (lambda: predictor(logits, weights=weights, groups=unseen), "Group 8 had no calibration rows"),
        (lambda: predictor(logits, weights=weights[:8], groups=groups), "one entry for each row"),
        (lambda: predictor.calibrate(logits, labels, weights=bad), "not negative"),
        (lambda: predictor.calibrate(logits, labels, groups=weights), "must be integers"),
        (lambda: predictor.calibrate(logits, labels, groups=["a"] * 900), "Number the groups"),
        (lambda: build("LAC").calibrate(logits, labels)(logits, weights=weights), "had no `weights`"),
        (lambda: build("LAC", quantile="RC3P-I").calibrate(logits, labels, weights=weights), "no guarantee is known"),
        (
            lambda: build("LAC", confidence=0.9).calibrate(logits, labels, weights=weights),
            "cannot go with `confidence`",
        ),
        (lambda: build("PAS", tuning="reuse").calibrate(logits, labels, weights=weights), "no guarantee is known"),
        (lambda: build("LAC", quantile="InterpQ", confidence=0.9), "no such guarantee is known"),
        (lambda: build("PAS", tuning="reuse", confidence=0.9), "no guarantee is known"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    expected = predictor(logits, u, weights=weights, groups=groups)
    predictor.validate_args, expected[3:6] = False, True
    assert torch.equal(predictor(logits, u, weights=bad, groups=unseen), expected)


def test_few_effective_rows_and_small_groups_are_warned_of():
    logits, labels, _ = simulate(500)
    with pytest.warns(ConformalWarning, match="only 5 effective calibration rows"):
        build("LAC").calibrate(logits, labels, weights=(torch.arange(500) < 5) * 1e6 + 1)
    with pytest.warns(ConformalWarning, match="In at least one group of rows, fewer than the 9 rows"):
        build("LAC").calibrate(logits, labels, groups=torch.arange(500) < 5)


@quiet
def test_smoothed_p_values_are_uniform_despite_ties_and_few_rows():
    logits, labels, _ = simulate(3000)
    splits, generator = tacp.random_splits(3000, trials=300, cal_fraction=0.003), torch.Generator().manual_seed(0)
    predictor = ConformalPredictor(tacp.TopK(randomized=False)).calibrate(logits, labels, mask=splits)
    plain, smoothed = (predictor.p_values(logits, smoothed=s, generator=generator) for s in (False, True))
    assert (smoothed <= plain).all()
    for level in (0.05, 0.3, 0.7):
        assert (smoothed[:, range(3000), labels] <= level).float().mean() == pytest.approx(level, abs=0.025)
    assert (plain[:, range(3000), labels] <= 0.7).float().mean() < 0.55


def test_p_values_sort_once_and_follow_a_new_calibration(monkeypatch):
    logits, labels, _ = simulate(300)
    predictor = build("LAC").calibrate(logits[:100], labels[:100])
    predictor.p_values(logits)
    expected = build("LAC").calibrate(logits, labels).p_values(logits)
    assert torch.equal(predictor.calibrate(logits, labels).p_values(logits), expected)
    monkeypatch.setattr(torch.Tensor, "sort", None)
    assert torch.equal(predictor.p_values(logits), expected)
