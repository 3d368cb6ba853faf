"""Bands, unknown classes, capped sets and a fitted scaling in the callback."""

import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning_kit import (
    COUNTS,
    Echo,
    K,
    assert_same_calibration,
    calibrating_half,
    kinds_of_warning,
    lac,
    lac_threshold,
    loader,
    module_with,
    outputs,
    trainer,
    validate,
)
from torch.nn.functional import cross_entropy as ce

import tacp_torch as tacp

BANDS = torch.tensor([0, 0, 1, 1, 2])
Z, KNOWN = outputs(900)
Y = KNOWN.where(torch.arange(900) % 30 > 0, -1)
NAMES = ("ant", "bee", "cat", "dog", "eel")


def plain(**options):
    return tacp.ConformalPredictor(tacp.LAC(), **options)


def pooled(**options):
    return tacp.ConformalPredictor(tacp.PAS(COUNTS), None, tacp.PartialPooling(BANDS), unknown_index=-1, **options)


def floored(**options):
    return tacp.ConformalPredictor(tacp.PAS(COUNTS), None, tacp.CoverageFloor(BANDS, 0.7), unknown_index=-1, **options)


def scaled(rows=100):
    return floored(scaling=tacp.ClassScaling(COUNTS, rows=rows))


def covers(sets, labels):
    return np.array([label >= 0 and row[label] for row, label in zip(sets.tolist(), labels.tolist(), strict=True)])


def by_hand(sets, labels):
    covered, known = covers(sets, labels), (labels >= 0).numpy()
    each = {f"cov_band_{band}": covered[known & (BANDS[labels] == band).numpy()].mean() for band in range(3)}
    return {
        **each,
        "cov_worst_band": min(each.values()),
        "cov_head": covered[labels == 0].mean(),  # which is half of the training set
        "cov_tail": covered[labels > 0].mean(),
        "coverage": covered.mean(),
        "avg_size": sets.sum().item() / len(sets),
    }


def assert_logged(logged, expected, start="conformal/", end=""):
    assert {name: float(logged[f"{start}{name}{end}"]) for name in expected} == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("method", [pooled, floored, lambda: floored(max_size=4, alpha=0.2), scaled])
def test_each_method_calibrates_logs_and_is_restored(method, device, tmp_path):
    callback, other = tacp.ConformalCallback(method(), class_names=NAMES), (Z[:300].flip(0) * 0.9, Y[:300].flip(0))
    run = trainer(callback, device=device)
    logged = run.validate(Echo(), [loader(Z, Y, batch_size=250), loader(*other, batch_size=250)], verbose=False)[0]
    whole = method().calibrate(Z.to(device), Y)
    assert_same_calibration(callback.predictor, whole)
    assert_logged(logged, {"avg_size": whole(Z).sum().item() / 900, "accuracy": (Z.argmax(1) == Y).sum().item() / 900})
    assert_logged(logged, by_hand(whole(other[0]), other[1]), end="/dataloader_idx_1")

    run.save_checkpoint(path := tmp_path / "saved.ckpt")
    again = tacp.ConformalCallback(method())
    tested = trainer(again, device=device).test(Echo(), loader(*other, batch_size=250), path, verbose=False)[0]
    assert_logged(tested, by_hand(whole(other[0]), other[1]), "conformal/test_")
    assert tacp.load(path).calibration.row_summary is not None  # which an audit without labels needs
    assert again.predictor.class_names == tacp.load(path).class_names == NAMES


@pytest.mark.parametrize("method", [pooled, floored])
def test_bands_are_measured_on_the_half_that_set_no_threshold(method):
    half = calibrating_half(Y)
    expected = by_hand(method().calibrate(Z[half], Y[half])(Z[~half]), Y[~half])
    del expected["avg_size"]
    assert_logged(validate(tacp.ConformalCallback(method()), Echo(), loader(Z, Y, batch_size=300)), expected)


def test_a_band_without_rows_is_not_the_worst():
    rows = (Y >= 0) & (Y < 4)
    with pytest.warns(tacp.ConformalWarning):
        logged = validate(tacp.ConformalCallback(pooled()), Echo(), loader(Z[rows], Y[rows], batch_size=300))
    assert np.isnan(logged["conformal/cov_band_2"])
    assert logged["conformal/cov_worst_band"] == min(logged["conformal/cov_band_0"], logged["conformal/cov_band_1"])


def test_the_scaling_is_fitted_once_and_its_rows_are_not_counted():
    """Half of the rows would be too few to fit it, and so would the first loader's."""
    callback, half = tacp.ConformalCallback(scaled(600)), calibrating_half(Y)
    logged = validate(callback, Echo(), loader(Z, Y, batch_size=300))
    left, logits = callback.predictor.calibration.used[0], callback.predictor.probabilities(Z).log()
    sets = floored().calibrate(logits[half & left], Y[half & left])(logits[~half & left])
    assert_logged(logged, {"coverage": covers(sets, Y[~half & left]).mean()})

    callback = tacp.ConformalCallback(scaled(600), calibration_loader=1)
    logged = validate(callback, Echo(), [loader(Z[:300], Y[:300], batch_size=300), loader(Z, Y, batch_size=300)])
    assert_logged(logged, {"avg_size": floored().calibrate(logits[:300], Y[:300])(logits[:300]).sum().item() / 300})


def test_too_few_rows_for_the_scaling_stop_all_but_a_trial_run():
    with pytest.raises(ValueError, match="takes 100 rows to fit"):
        trainer(tacp.ConformalCallback(scaled())).fit(Echo(), loader(), loader(Z[:64], Y[:64]))
    run = trainer(tacp.ConformalCallback(scaled()), fast_dev_run=True)
    assert "out-of-reach" in kinds_of_warning(run.fit, Echo(), loader(), loader(Z, Y))
    assert "conformal/coverage" in run.callback_metrics


def test_logits_beyond_the_limit_are_refused_unless_the_scaling_is_fitted(monkeypatch):
    monkeypatch.setattr("tacp_torch.ops.memory._LEAST_OUTPUT_LIMIT", 10_000)
    monkeypatch.setattr("tacp_torch.ops.memory.budget", lambda *_: 1000)
    with pytest.raises(MemoryError, match="Fit the scaling on other rows first"):
        validate(tacp.ConformalCallback(scaled()), Echo(), loader(Z, Y, batch_size=300))
    predictor = plain(scaling=tacp.ClassScaling(COUNTS).fit(*outputs(300, seed=1)))
    validate(tacp.ConformalCallback(predictor), Echo(), loader(Z, KNOWN, batch_size=300))
    assert predictor.calibration.used.sum() == 900


STEPS = {  # the label of unknown classes, and how the step keeps it from its loss
    "ignored": (-1, lambda z, y: ce(z, y, ignore_index=-1)),
    "masked": (-1, lambda z, y: ce(z[y >= 0], y[y >= 0])),
    "relabelled": (-1, lambda z, y: ce(z, y.where(y >= 0, -100))),
    "the default of the loss": (-100, ce),
    "one past the classes": (K, lambda z, y: ce(z, y, ignore_index=K)),
    "only ranked": (-1, lambda z, y: z[y >= 0].argmax(1).sum()),
}


@pytest.mark.parametrize(("unknown", "loss"), STEPS.values(), ids=STEPS)
@pytest.mark.parametrize("checks", [True, False])
def test_unknown_rows_count_although_the_loss_cannot_score_them(unknown, loss, checks):
    predictor = plain(unknown_index=unknown, validate_args=checks)
    model = module_with(lambda m, b: loss(m(b[0]), b[1]), lambda m, x: x)
    validate(tacp.ConformalCallback(predictor), model, loader(Z, Y.where(Y >= 0, unknown), batch_size=300))
    scores = (1 - Z.softmax(1)[range(900), KNOWN]).where(Y >= 0, np.inf)
    assert predictor.thresholds[0].item() == pytest.approx(scores.sort().values[810].item(), abs=1e-6)  # the 811th


def test_a_masked_loss_beside_unknown_rows_stops_with_advice_that_works():
    def step(module, batch):
        return ce(module(batch[0])[batch[2]], batch[1][batch[2]], ignore_index=-1)

    mask, predictor = torch.arange(900) % 4 > 0, plain(unknown_index=-1)
    model, batches = module_with(step, lambda m, x: x), loader(Z, Y, mask, batch_size=300)
    with pytest.raises(ValueError, match=r"which rows of unknown classes count.*labels.where\(mask, -100\)"):
        validate(tacp.ConformalCallback(predictor), model, batches)
    validate(tacp.ConformalCallback(predictor, get_labels=lambda m, b, out: b[1].where(b[2], -100)), model, batches)
    assert_same_calibration(predictor, plain(unknown_index=-1).calibrate(Z[mask], Y[mask]))


def test_unknown_rows_can_be_ignored_only_if_the_predictor_does_not_count_them():
    with pytest.raises(ValueError, match="`ignore_index` and `unknown_index` are both -1"):
        tacp.ConformalCallback(plain(unknown_index=-1), ignore_index=-1)
    predictor = plain()
    validate(tacp.ConformalCallback(predictor, ignore_index=-1), Echo(), loader(Z, Y, batch_size=300))
    assert predictor.thresholds[0].item() == pytest.approx(lac_threshold(Z[Y >= 0], Y[Y >= 0]), abs=1e-6)


class Learning(Echo):
    """It is worse than chance for two epochs."""

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return batch[0] if self.current_epoch >= 2 else -batch[0]


def test_a_promise_out_of_reach_does_not_end_a_fit(tmp_path):
    callback, rows = tacp.ConformalCallback(plain(max_size=3)), loader(Z, KNOWN, batch_size=300)
    best = ModelCheckpoint(tmp_path, monitor="conformal/avg_size")
    run = trainer(callback, best, EarlyStopping("conformal/avg_size"), max_epochs=3)
    assert kinds_of_warning(run.fit, Learning(), loader(), rows) == ["out-of-reach"]
    assert_same_calibration(tacp.load(best.best_model_path), plain(max_size=3).calibrate(Z, KNOWN))

    run = trainer(tacp.ConformalCallback(plain(max_size=3)))
    with pytest.warns(tacp.ConformalWarning) as caught:
        run.fit(Learning(), loader(), rows)
    assert "the predictor is not calibrated. Bring the promise within reach" in str(caught[-1].message)
    reach = ((-Z).topk(3).indices == KNOWN[:, None]).sum().item() / 900
    assert_logged(run.callback_metrics, {"avg_size": 3, "coverage": reach})
    with pytest.raises(tacp.OutOfReachError):
        validate(tacp.ConformalCallback(plain(max_size=3)), Learning(), rows)


def test_every_loader_logs_the_largest_sets_while_the_calibration_loader_is_out_of_reach():
    good, bad = loader(-Z, KNOWN, batch_size=300), loader(Z, KNOWN, batch_size=300)
    callback = tacp.ConformalCallback(plain(max_size=3), calibration_loader=1)
    run = trainer(callback, EarlyStopping("conformal/avg_size/dataloader_idx_2"))
    assert kinds_of_warning(run.fit, Learning(), loader(), [good, bad, good])[0] == "out-of-reach"
    reach = (Z.topk(3).indices == KNOWN[:, None]).sum().item() / 900
    for end in ("", "/dataloader_idx_2"):
        assert_logged(run.callback_metrics, {"avg_size": 3, "coverage": reach}, end=end)


def test_class_names_that_do_not_fit_stop_at_the_first_batch():
    run = trainer(lac(class_names=NAMES[:4]))
    with pytest.raises(ValueError, match="4 `class_names` for 5 classes"):
        run.fit(Echo(), loader(), loader(Z, KNOWN))
    assert run.global_step == 0


def test_large_sets_and_zero_counts_are_said_once_in_a_run():
    generator = torch.Generator().manual_seed(0)
    counts = torch.tensor([500.0] * 4 + [1.0] * 95 + [0.0])
    labels = torch.multinomial(counts + 0.3, 3000, replacement=True, generator=generator).index_fill(0, BANDS, 99)
    logits = torch.randn(3000, 100, generator=generator) + 9 * (labels[:, None] % 4 == torch.arange(100))
    predictor = tacp.ConformalPredictor(tacp.PAS(counts, gamma=0.1), None, tacp.PartitionWise(counts > 1))
    run = trainer(tacp.ConformalCallback(predictor), max_epochs=3)
    kinds = kinds_of_warning(run.fit, Echo(), loader(), loader(logits, labels, batch_size=3000))
    assert kinds == ["unseen-classes", "costly-bands"]


def test_the_logged_size_is_the_served_one_on_a_deep_tail(data_dir):
    stored = np.load(data_dir / "simplequestions.npz")
    logits, labels = torch.from_numpy(stored["logits"]).float(), torch.from_numpy(stored["labels"]).long()
    predictor = tacp.for_long_tail(stored["class_counts"], unknown_index=-1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tacp.ConformalWarning)
        logged = validate(tacp.ConformalCallback(predictor), Echo(), loader(logits[::2], labels[::2], batch_size=2000))
    assert logged["conformal/avg_size"] == pytest.approx(predictor(logits[1::2]).sum().item() / 5422, rel=0.05)


def test_the_picture_goes_to_loggers_that_take_figures(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    board = type("TensorBoardLogger", (CSVLogger,), {"experiment": mock.Mock()})(tmp_path)
    callback = tacp.ConformalCallback(floored(), log_figure=True)
    run = trainer(callback, logger=[CSVLogger(tmp_path), board])
    run.fit(model := Echo(), loader(), loader(Z, Y, batch_size=300))
    run.test(model, loader(Z, Y, batch_size=300), verbose=False)
    names, figures, steps = zip(*(call.args for call in board.experiment.add_figure.call_args_list), strict=True)
    assert (names, steps) == (("conformal/class_coverage",) * 2 + ("conformal/test_class_coverage",), (4, 8, 8))
    covered = covers(callback.predictor(Z), Y)
    expected = [(count, 100 * covered[label == Y].mean()) for label, count in enumerate(COUNTS)]
    np.testing.assert_allclose(figures[-1].axes[0].collections[0].get_offsets(), expected, rtol=1e-5)

    with pytest.warns(tacp.ConformalWarning, match="`log_figure` has no effect"):
        validate(callback, Echo(), loader(Z, Y, batch_size=300))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="plot"):
        validate(callback, Echo(), loader(Z, Y))
