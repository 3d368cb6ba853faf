"""Calibration and prediction on cases worked by hand, and the ways in which they are known to go wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from methods import COUNTS, QUANTILES, SCORES, build, simulate

import tacp_torch as tacp
from tacp_torch import ConformalPredictor, ConformalWarning

quiet = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")


def ranked(ranks, classes=20, device="cpu"):
    """Logits and labels whose true labels have these ranks. With u = 0 they are TopK's scores too."""
    labels = torch.as_tensor(ranks, device=device) - 1
    return -torch.arange(classes, device=device).float().expand(len(labels), -1), labels


def coverage(predictor, logits, labels):
    return float(
        predictor(logits, generator=torch.Generator().manual_seed(0)).gather(1, labels[:, None]).float().mean()
    )


@pytest.mark.parametrize(
    ("n", "alpha", "expected"), [(20, 0.1, 19), (9, 0.7, 3), (9, 1 - 0.9, 9), (19, 0.05, 19), (14, 1 / 3, 10)]
)
def test_the_threshold_is_the_exact_order_statistic(n, alpha, expected, device):
    logits, labels = ranked(range(n, 0, -1), device=device)
    predictor = ConformalPredictor(tacp.TopK(), alpha=alpha).calibrate(logits, labels, u=0.0)
    assert predictor.thresholds.tolist() == [expected] * 20
    assert predictor(logits[0], 0.0).sum() == expected  # a score equal to the threshold is in


def test_too_few_rows_give_full_sets_and_a_warning(device):
    with pytest.warns(ConformalWarning, match="9 rows"):
        predictor = build("APS").calibrate(*ranked([1] * 8, device=device))
    assert predictor.thresholds.isposinf().all()
    assert predictor(torch.tensor([0.0] + [-torch.inf] * 19, device=device)).all()


@quiet
@pytest.mark.parametrize(
    "quantile", [name for name in QUANTILES if not name.startswith(("PartitionWise", "TailAware"))]
)
def test_absent_classes_keep_their_columns(quantile, device):
    logits, labels = torch.randn(60, 5, device=device), torch.tensor([0, 1, 3] * 20)
    predictor = build("APS", quantile=quantile).calibrate(logits, labels)
    assert predictor(logits).shape == (60, 5)
    if quantile == "Classwise":
        assert predictor.thresholds.isposinf().tolist() == [False, False, True, False, True]


def test_classwise_warns_once_for_all_short_classes(device):
    logits, labels = torch.randn(17, 3, device=device), torch.tensor([1] * 8 + [2] * 9)
    with pytest.warns(ConformalWarning, match="2 of the classes had fewer than the 9 rows") as caught:
        predictor = build("LAC", quantile="Classwise").calibrate(logits, labels)
    assert [warning.filename for warning in caught] == [__file__]
    assert predictor.thresholds.tolist() == [torch.inf, torch.inf, tacp.LAC()(logits)[8:, 2].max().item()]


@quiet
@pytest.mark.parametrize("quantile", QUANTILES)
@pytest.mark.parametrize("labels", [[3], [0] * 30 + [5]])
def test_a_single_row_of_a_class_is_no_crash(quantile, labels, device):
    logits = simulate(len(labels), device=device)[0]
    predictor = build("APS-fitted", "SoftTACP", quantile, size_budget=2).calibrate(logits, torch.tensor(labels))
    assert not predictor.thresholds.isnan().any()


@pytest.mark.parametrize("label", [0, 5])
def test_tuning_without_head_or_tail_takes_the_weakest_setting(label, device):
    predictor = ConformalPredictor(tacp.APS(), tacp.TACP(COUNTS))
    with pytest.warns(ConformalWarning, match="lack head or tail"):
        predictor.calibrate(simulate(50, device=device)[0], torch.full((50,), label))
    assert (predictor.tuned["lam"].item(), predictor.tuned["k_r"].item()) == (0, 15)
    assert "tuned lam=0, k_r=15" in repr(predictor)


def test_other_warnings_name_their_cause():
    logits, labels, _ = simulate(60)
    with pytest.warns(ConformalWarning, match="all classes are null"):
        ConformalPredictor(tacp.LAC(), None, tacp.Clustered()).calibrate(logits, labels)
    with pytest.warns(ConformalWarning, match='absent="ignore"'):
        ConformalPredictor(tacp.LAC(), None, tacp.LabelWeighted()).calibrate(logits, labels)
    with pytest.warns(ConformalWarning, match="No setting fits"):
        assert build("LAC", "TACP", size_budget=0.1).calibrate(logits, labels).tuned["lam"] == 0
    with pytest.warns(ConformalWarning, match="has no effect"):
        build("LAC", size_budget=2)
    with pytest.warns(ConformalWarning, match='inputs="probs"') as caught:
        build("LAC").calibrate(logits.softmax(-1), labels)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        build("LAC", quantile="Classwise", validate_args=False).calibrate(logits.softmax(-1), labels)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ties_share_the_worst_rank(dtype, device):
    logits = torch.tensor([[0, -torch.inf, -torch.inf], [0, 0, 0], [0, -200, -300]], dtype=dtype, device=device)
    u = torch.full((3,), 0.25)
    assert tacp.TopK()(logits, u).tolist() == [[1.25, 3.25, 3.25], [3.25] * 3, [1.25, 2.25, 3.25]]
    expected = torch.tensor([[0.25, 1, 1], [0.75] * 3, [0.25, 1, 1]], dtype=dtype, device=device)
    torch.testing.assert_close(tacp.APS()(logits, u), expected)


@pytest.mark.parametrize("score", SCORES)
def test_probabilities_with_zeros_act_as_their_logits(score, device):
    logits, labels, u = simulate(200, dtype=torch.float64, device=device)
    logits[::3, 4:6] = -torch.inf
    from_probs = build(score, inputs="probs").calibrate(logits.softmax(-1)[:100], labels[:100])
    from_logits = build(score).calibrate(logits[:100], labels[:100])
    torch.testing.assert_close(from_probs.thresholds, from_logits.thresholds)
    assert torch.equal(from_probs(logits.softmax(-1)[100:], u[100:]), from_logits(logits[100:], u[100:]))


def spoiled(tensor, value):
    tensor = tensor.clone()
    tensor[7] = value
    return tensor


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: (spoiled(x, torch.nan), y), "Row 7 of `logits` holds nan"),
        (lambda x, y: (spoiled(x, torch.inf), y), "Row 7 of `logits` holds inf"),
        (lambda x, y: (spoiled(x, -torch.inf), y), "Row 7 of `logits` is -inf throughout"),
        (lambda x, y: (x, spoiled(y, 8)), "`labels` must lie in 0 to 7, but row 7 has 8"),
        (lambda x, y: (x, spoiled(y, -100)), "row 7 has -100"),
        (lambda x, y: (x, y.float()), r"labels.long\(\)"),
        (lambda x, y: (x, torch.eye(8, device=y.device)[y]), r"labels.argmax\(-1\)"),
        (lambda x, y: (x, y[:, None]), "squeeze"),
        (lambda x, y: (x, y[1:]), r"shape \[60\]"),
        (lambda x, y: (x[:, 1:], y), "7 classes .* 8 are expected.*class_counts"),
        (lambda x, y: (x[:0], y[:0]), "no calibration rows"),
        (lambda x, y: (x[:, 0], y), r"torch.stack\(\[torch.zeros_like\(z\), z\], -1\)"),
        (lambda x, y: (x[:, :1], y), "two columns"),
        (lambda x, y: ({"logits": x}, y), "must be a tensor"),
    ],
)
def test_bad_rows_are_named_and_the_old_calibration_stands(spoil, message, device):
    logits, labels, u = simulate(60, device=device)
    predictor = build("APS", "TACP").calibrate(logits, labels)
    before = predictor(logits, u)
    with pytest.raises((ValueError, TypeError), match=message):
        predictor.calibrate(*spoil(logits, labels))
    with pytest.raises((ValueError, TypeError), match=message.replace("calibration ", "")):
        tacp.run_trials(predictor, *spoil(logits, labels), tacp.random_splits(60))
    assert torch.equal(predictor(logits, u), before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build("APS", alpha=1), r"`alpha` must be a number in \(0, 1\), but got 1.*0.1 asks for 90%"),
        (lambda: build("APS", alpha=0), "`alpha`"),
        (lambda: build("APS", alpha=float("nan")), "`alpha`"),
        (lambda: build("APS", tuning="both"), "'holdout' or 'reuse'"),
        (lambda: ConformalPredictor(tacp.APS(), tacp.Classwise()), "is a quantile, not a penalty.*`quantile=`"),
        (lambda: ConformalPredictor(tacp.TACP(COUNTS)), "`penalty=`"),
        (lambda: ConformalPredictor(tacp.APS), "Build it first"),
        (lambda: ConformalPredictor("aps"), r"such as APS\(\)"),
        (lambda: ConformalPredictor(tacp.PAS([1, 2]), tacp.TACP(COUNTS)), "PAS for 2 and TACP for 8"),
        (lambda: tacp.TACP([3, -1]), "class 1 has -1"),
        (lambda: tacp.TACP({0: 3, 1: 2}), "Pass a list or tensor"),
        (lambda: tacp.TACP(COUNTS, lam=[]), "empty"),
        (lambda: tacp.TACP(COUNTS, lam=-1), "`lam`"),
        (lambda: tacp.RAPS(lam="big"), "one number"),
        (lambda: tacp.LAC(temperature=0), "`temperature`"),
        (lambda: tacp.PartitionWise([0.5, 1.0]), "bool or integer"),
        (lambda: tacp.PAS(COUNTS, gamma=None)(torch.zeros(8)), "left to tuning"),
        (lambda: build("APS")(torch.zeros(8)), "not calibrated"),
        (lambda: setattr(build("APS"), "alpha", 0.2), "is fixed"),
        (lambda: build("APS", inputs="probs").calibrate(*simulate(20)[:2]), 'use `inputs="logits"`'),
        (lambda: build("APS").calibrate(*simulate(20)[:2], u=torch.rand(20, 8)), "one draw per example"),
        (lambda: build("APS").calibrate(*simulate(20)[:2], u=torch.randn(20)), r"lie in \[0, 1\]"),
        (lambda: build("APS").calibrate(*simulate(20)[:2], mask=torch.ones(2, 20)), "must be bool"),
        (lambda: build("APS").calibrate(*simulate(20)[:2], mask=torch.zeros(2, 20) > 0), "no calibration rows"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError, RuntimeError, AttributeError), match=message):
        call()


@quiet
@pytest.mark.parametrize("parts", [("APS",), ("LAC",), ("TopK", "TACP"), ("PAS", "SoftTACP", "RC3P-II")])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_broken_row_is_an_error_or_the_full_set(parts, value, device):
    logits, labels, u = simulate(900, device=device)
    predictor = build(*parts).calibrate(logits, labels)
    expected = predictor(logits, u)
    logits[3, 2], logits[4], expected[3:5] = value, -torch.inf, True
    with pytest.raises(ValueError, match="Row 3"):
        predictor(logits)
    predictor.validate_args = False
    assert torch.equal(predictor(logits, u), expected)


def test_empty_sets_are_filled_only_on_request(device):
    probs, labels = torch.tensor([[0.8, 0.1, 0.1]] * 9, device=device), torch.zeros(9, dtype=torch.long)
    for allow_empty in (True, False):
        predictor = ConformalPredictor(tacp.LAC(), inputs="probs", allow_empty=allow_empty).calibrate(probs, labels)
        assert predictor.thresholds[0].item() == pytest.approx(0.2)
        assert predictor(probs.new_tensor([0.4, 0.35, 0.25])).tolist() == [not allow_empty, False, False]


def test_rows_sorted_by_class_and_eval_mode_keep_the_coverage(device):
    logits, labels, _ = simulate(8000, device=device)
    predictor = ConformalPredictor(tacp.APS(), tacp.SoftTACP(COUNTS, lam=[0.001, 0.002], k_r=5))
    predictor.calibrate(logits[labels.argsort()], labels.sort().values).eval()
    assert coverage(predictor, *simulate(20000, seed=1, device=device)[:2]) == pytest.approx(0.9, abs=0.015)
    assert not torch.equal(predictor(logits), predictor(logits))


def test_calibration_is_seeded_and_leaves_the_global_generator_alone():
    logits, labels, _ = simulate(200)
    state = torch.get_rng_state()
    first, again, other = (build("APS", "TACP", seed=seed).calibrate(logits, labels).thresholds for seed in (0, 0, 1))
    generator = torch.Generator().manual_seed(0)
    drawn = [build("APS", "TACP").calibrate(logits, labels, generator=generator).thresholds for _ in range(2)]
    tacp.run_trials(build("APS", "TACP"), logits, labels, tacp.random_splits(200))
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first, again)
    assert len({float(thresholds[0]) for thresholds in (first, other, *drawn)}) == 4


def test_nothing_keeps_the_graph(device):
    logits, labels, _ = simulate(60, device=device)
    logits = logits.requires_grad_() * 2
    predictor = build("PAS", "TACP", size_budget=3).calibrate(logits, labels)
    assert not any(t.requires_grad for t in (*predictor.buffers(), predictor.scores(logits), tacp.APS()(logits)))


def test_classes_may_lie_in_another_dimension(device):
    logits, labels, u = simulate(120, device=device)
    pixels, mask = logits.view(5, 4, 6, 8).movedim(-1, 1), tacp.random_splits(120, trials=2)
    flat = build("APS", "TACP").calibrate(logits, labels, mask=mask)
    predictor = build("APS", "TACP", class_dim=1).calibrate(pixels, labels.view(5, 4, 6), mask=mask.view(2, 5, 4, 6))
    assert torch.equal(predictor(pixels, u.view(5, 4, 6)), flat(logits, u).view(2, 5, 4, 6, 8).movedim(-1, 2))


def test_thresholds_and_scores_are_in_published_units_and_read_only():
    logits, labels, u = simulate(100, dtype=torch.float64)
    predictor = build("RAPS", "TACP-fixed").calibrate(logits, labels)
    ranks = (logits[:, None, :] >= logits[:, :, None]).sum(-1).double()
    torch.testing.assert_close(predictor.scores(logits, u), predictor.score(logits, u) + predictor.penalty(ranks, u))
    predictor.thresholds.zero_()
    assert torch.equal(predictor(logits, u), predictor.scores(logits, u) <= predictor.thresholds)


def test_a_size_budget_samples_the_same_rows_whatever_the_batches(monkeypatch):
    monkeypatch.setattr("tacp_torch.engine.fitting.sample.SAMPLE_ENTRIES", 8 * 300)
    logits, labels, _ = simulate(3000)
    samples = []
    for size in (3000, 170):
        calibrator = tacp.Calibrator(build("PAS", size_budget=1.2))
        for batch in zip(logits.split(size), labels.split(size), strict=True):
            calibrator.update(*batch)
            assert sum(len(sample.ids) for sample in calibrator._rows.reservoir.pieces) <= 1.25 * 300
        sample = calibrator.scores().sample
        assert torch.equal(sample.values, logits[sample.ids])
        samples.append(sample.ids.sort().values)
    assert torch.equal(*samples)
    assert len(samples[0]) == 300
    assert 1300 < samples[0].float().mean() < 1700


def test_arrays_series_and_float32_scalars_mean_what_they_say(tmp_path):
    logits, labels = ranked(range(1, 100), classes=100)
    for alpha, expected in [(torch.tensor(0.01), 99), (np.float32(0.7), 30)]:
        backwards = np.ascontiguousarray(logits.numpy(), ">f4")[::-1]
        predictor = ConformalPredictor(tacp.TopK(), alpha=alpha).calibrate(backwards, pd.Series(labels), u=0.0)
        predictor.save(tmp_path / "predictor")
        assert tacp.load(tmp_path / "predictor").with_alpha(alpha).thresholds[0] == expected
    counts = pd.Series([2] * 70 + [0] * 10 + [1] * 20).value_counts()
    with pytest.raises(ValueError, match="reindex"):
        tacp.head_classes(counts)
    assert tacp.head_classes(counts.sort_index()).tolist() == [False, False, True]
