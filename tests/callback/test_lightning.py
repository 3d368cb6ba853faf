"""What the callback calibrates and logs in one process."""

import copy
import pickle
import runpy
import sys
import warnings
from types import SimpleNamespace

import lightning.pytorch as pl
import pytest
import torch
from lightning_kit import (
    COUNTS,
    Echo,
    K,
    Net,
    Steps,
    assert_calibrated_for,
    assert_same_calibration,
    calibrating_half,
    data,
    lac,
    lac_threshold,
    loader,
    outputs,
    trainer,
    tuned,
    validate,
)

import tacp_torch as tacp
from tacp_torch.lightning import trainer as trainer_module

HEAD = torch.tensor([True, True, False, False, False])


def by_hand(sets, labels, head=HEAD):
    covered = sets[range(len(labels)), labels].double()
    in_head, in_tail = covered[head[labels]].mean().item(), covered[~head[labels]].mean().item()
    gaps = [abs(covered[labels == k].mean().item() - 0.9) for k in labels.unique()]
    return {
        "coverage": covered.mean().item(),
        "avg_size": sets.sum().item() / len(sets),
        "cov_gap": 100 * sum(gaps) / len(gaps),
        "cov_head": in_head,
        "cov_tail": in_tail,
        "cov_gap_ht": 100 * abs(in_head - in_tail),
    }


def accuracy(logits, labels):
    return sum(row.index(max(row)) == y for row, y in zip(logits.tolist(), labels.tolist(), strict=True)) / len(labels)


def named(metrics, start="conformal/", end=""):
    return {f"{start}{name}{end}": value for name, value in metrics.items()}


METHODS = {
    "plain": lambda: tacp.ConformalPredictor(tacp.LAC()),
    "tuned": lambda: tacp.ConformalPredictor(tacp.LAC(), tacp.TACP(COUNTS)),
    "budget": lambda: tacp.ConformalPredictor(tacp.PAS(COUNTS, gamma=None), size_budget=1.2),
    "rc3p": lambda: tacp.ConformalPredictor(tacp.APS(randomized=False), quantile=tacp.RC3P()),
    "never_empty": lambda: tacp.ConformalPredictor(tacp.APS(randomized=False), allow_empty=False),
}


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_metrics_are_of_held_out_rows_and_the_predictor_of_all(method, device):
    (logits, labels), (other, other_labels), half = (
        outputs(601),
        outputs(200, seed=1),
        calibrating_half(outputs(601)[1]),
    )
    callback = tacp.ConformalCallback(method(), head=HEAD)
    logged = validate(callback, Echo(), [loader(logits, labels, batch_size=200), loader(other, other_labels)], device)
    whole = method().calibrate(logits.to(device), labels)
    assert_same_calibration(callback.predictor, whole)
    expected = named(by_hand(method().calibrate(logits[half], labels[half])(logits[~half]), labels[~half]))
    expected |= named(by_hand(whole(other), other_labels), end="/dataloader_idx_1")
    expected["conformal/avg_size"] = whole(logits).sum().item() / 601
    expected["conformal/accuracy"] = accuracy(logits, labels)
    expected["conformal/accuracy/dataloader_idx_1"] = accuracy(other, other_labels)
    assert {name: value for name, value in logged.items() if "band" not in name} == pytest.approx(expected, abs=1e-4)


def test_head_metrics_appear_only_where_a_head_is_known():
    names = "accuracy", "coverage", "avg_size", "cov_gap"
    assert set(validate(lac(), Net(), loader())) == {f"conformal/{name}" for name in names}
    assert "other/cov_gap_ht" in validate(tacp.ConformalCallback(tuned(), name="other"), Net(), loader())


@pytest.mark.parametrize("batch_size", [7, 500])
def test_draws_and_tuning_do_not_depend_on_the_batch_size(batch_size, device):
    callback = tacp.ConformalCallback(tuned())
    validate(callback, Echo(), loader(*outputs(), batch_size=batch_size), device)
    assert_same_calibration(callback.predictor, tuned().calibrate(*(part.to(device) for part in outputs())))


def test_rows_sorted_by_class_are_covered_in_validation_and_test():
    logits, labels = outputs(8000)
    order, run = labels.argsort(), trainer(tacp.ConformalCallback(tuned()))
    logged = run.validate(Echo(), loader(logits[order], labels[order], batch_size=4000), verbose=False)[0]
    assert logged["conformal/coverage"] == pytest.approx(0.9, abs=0.025)  # three standard deviations
    logged = run.test(Echo(), loader(*outputs(8000, seed=1), batch_size=4000), verbose=False)[0]
    assert logged["conformal/test_coverage"] == pytest.approx(0.9, abs=0.018)


def test_whole_rows_are_bounded_and_coverage_stays_exact(monkeypatch):
    batches, kept = loader(*outputs(4000), batch_size=200), []
    unbounded = validate(lac(), Echo(), batches)
    monkeypatch.setattr("tacp_torch.engine.fitting.sample.SAMPLE_ENTRIES", 600 * K)
    callback = lac()

    class Watching(Echo):
        def on_validation_batch_end(self, *args):
            kept.append(
                sum(len(sample.values) for sample in callback._epoch.collectors[0].accumulator.reservoir.pieces)
            )

    bounded = validate(callback, Watching(), batches)
    assert max(kept) <= 750
    assert bounded["conformal/coverage"] == unbounded["conformal/coverage"]
    assert bounded["conformal/avg_size"] == pytest.approx(unbounded["conformal/avg_size"], rel=0.1)


@pytest.mark.parametrize("options", [{"num_sanity_val_steps": 0}, {"val_check_interval": 0.5}])
def test_nothing_carries_over(options, device):
    callback, model = lac(), Net()
    trainer(callback, device=device, **options).fit(model, loader(), loader())
    assert_calibrated_for(callback.predictor, model)
    assert len(callback.predictor.calibration.labels) == 120


def test_the_sanity_check_neither_calibrates_nor_logs():
    callback = lac()

    class Checking(Net):
        def on_train_start(self):
            assert not callback.predictor.is_calibrated
            assert not self.trainer.callback_metrics

    trainer(callback, max_epochs=1).fit(Checking(), loader(), loader())


class NoisyWithoutLogits(Net):
    def forward(self, x):
        return self.net(x) + 0.01 * torch.randn(len(x), K, device=x.device)

    def validation_step(self, batch, batch_idx):
        pass


@pytest.mark.parametrize("kind", [Net, NoisyWithoutLogits])
def test_a_seeded_run_is_unchanged(kind, device):
    def run(*callbacks):
        torch.manual_seed(1)
        model, fitting = kind(), trainer(*callbacks, device=device)
        fitting.fit(model, loader(shuffle=True), loader())
        fitting.test(model, loader(), verbose=False)
        fitting.predict(model, loader())
        return model.state_dict(), torch.get_rng_state()

    torch.testing.assert_close(run(tacp.ConformalCallback(tuned(), predict_sets=True)), run(), rtol=0, atol=0)


def test_validate_then_load_state_dict_then_fit():
    callback, model = lac(), Net()
    run = trainer(callback)
    run.validate(model, loader(), verbose=False)
    model.load_state_dict(Net().state_dict())
    callback.predictor.load_state_dict(copy.deepcopy(callback.predictor.state_dict()))
    run.fit(model, loader(), loader())
    assert_calibrated_for(callback.predictor, model)
    assert_calibrated_for(pickle.loads(pickle.dumps(callback)).predictor, model)


@pytest.mark.parametrize("precision", ["bf16-true", "bf16-mixed"])
def test_bfloat16_does_not_round_the_threshold(precision, tmp_path, device):
    logits, labels = torch.tensor([[0.0, 7.0]]).repeat(300, 1), torch.zeros(300, dtype=torch.long)
    callback = lac()
    run = trainer(callback, pl.callbacks.ModelCheckpoint(tmp_path), device=device, precision=precision, max_epochs=1)
    run.fit(Echo(), loader(), loader(logits, labels, batch_size=100))
    for predictor in (callback.predictor, tacp.load(run.checkpoint_callback.best_model_path)):
        assert predictor.thresholds[0].item() == pytest.approx(lac_threshold(logits, labels), abs=1e-7)  # 0.99909
        assert predictor(torch.tensor([0.0, 7.5])).tolist() == [False, True]


def test_a_separate_calibration_loader_has_no_say_in_the_metrics():
    callback, model, rows = lac(calibration_loader=1), Net(), data(90, seed=1)
    assert validate(callback, model, [loader(), loader(*rows)]) == validate(lac(), model, loader())
    assert_calibrated_for(callback.predictor, model, rows)
    with pytest.raises(ValueError, match="numbered 0 to 0"):
        validate(callback, model, loader())


def test_test_and_predict_use_the_stored_thresholds(device):
    callback, rows = lac(head=HEAD, predict_sets=True), outputs(100, seed=1)
    run = trainer(callback, device=device)
    run.validate(Echo(), loader(*outputs()), verbose=False)
    sets = 1 - rows[0].double().softmax(-1) <= lac_threshold(*outputs())
    metrics = by_hand(sets, rows[1]) | {"accuracy": accuracy(*rows)}
    expected = named(metrics, "conformal/test_") | named(metrics, "conformal/test_", "/dataloader_idx_1")
    assert run.test(Echo(), [loader(*rows)] * 2, verbose=False)[0] == pytest.approx(expected, abs=1e-4)
    assert torch.equal(torch.cat(run.predict(Echo(), loader(rows[0]))).cpu(), sets)
    callback.predict_sets = False
    assert torch.equal(torch.cat(run.predict(Echo(), loader(rows[0]))).cpu(), rows[0])


def test_test_and_predict_refuse_thresholds_of_other_weights():
    model, run = Net(), trainer(lac(predict_sets=True))
    for cause in ("not calibrated", r"`net\.3\.weight` differs"):
        with pytest.warns(tacp.ConformalWarning, match=cause):
            assert run.test(model, loader(), verbose=False) == [{}]
        with pytest.raises(RuntimeError, match=cause):
            run.predict(model, loader())
        run.validate(model, loader(), verbose=False)
        model.net[3].weight.data = model.net[3].weight.data.flip(0)


def test_a_predictor_remembers_its_weights_in_another_callback():
    model, callback = Net(), lac()
    trainer(callback).fit(model, loader(), loader())
    for predictor in (callback.predictor, copy.deepcopy(callback.predictor)):
        with pytest.warns(tacp.ConformalWarning, match="other weights"):
            assert trainer(tacp.ConformalCallback(predictor)).test(Net(), loader(), verbose=False) == [{}]
        assert trainer(tacp.ConformalCallback(predictor)).test(model, loader(), verbose=False)[0]


@pytest.mark.parametrize(("options", "rows"), [({"limit_val_batches": 3}, 96), ({"fast_dev_run": True}, 32)])
def test_a_shortened_validation_calibrates_on_its_first_batches(options, rows):
    callback, model, (features, labels) = lac(), Net(), data(seed=1)
    trainer(callback, **options).fit(model, loader(), loader(features, labels))
    assert_calibrated_for(callback.predictor, model, (features[:rows], labels[:rows]))


@pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
def test_the_tuner_leaves_no_trace(tmp_path):
    callback, model = lac(), Net()
    model.lr, run = 0.1, trainer(callback, default_root_dir=tmp_path)
    pl.tuner.Tuner(run).lr_find(model, loader(), loader(), num_training=20)
    assert not callback.predictor.is_calibrated
    run.fit(model, loader(), loader(shuffle=True))
    assert_calibrated_for(callback.predictor, model)


@pytest.mark.parametrize("kind", ["FSDPStrategy", "ModelParallelStrategy", "SingleDeviceXLAStrategy"])
def test_sharded_and_xla_strategies_are_refused(kind):
    class Own(getattr(pl.strategies, kind)):
        def __init__(self):  # which would want the strategy's own packages
            pass

    callback = lac()
    with pytest.raises(ValueError, match="under DDP, but the strategy is Own"):
        callback.setup(SimpleNamespace(strategy=Own(), fit_loop=None, callbacks=[callback]), Net(), "fit")


def test_a_warning_about_the_data_comes_once():
    predictor = tacp.ConformalPredictor(tacp.LAC(), quantile=tacp.Classwise())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer(tacp.ConformalCallback(predictor), max_epochs=3).fit(Net(), loader(), loader(*data(60)))
    assert sum(item.category is tacp.ConformalWarning for item in caught) == 1


def test_one_row_and_no_rows():
    callback = lac()
    with pytest.warns(tacp.ConformalWarning, match="no labelled rows"):
        assert validate(callback, Echo(), loader(torch.zeros(4, K), torch.full((4,), -100))) == {}
    with pytest.warns(tacp.ConformalWarning):
        validate(callback, Echo(), loader(*outputs(1)))
    assert callback.predictor.thresholds.isinf().all()


def test_bad_logits_leave_the_calibration_and_the_module_intact():
    callback, model, (features, labels) = lac(), Net(), data()
    validate(callback, model, loader())
    features[100] = torch.nan
    with pytest.raises(ValueError, match=r"Row 100 .* nan"):
        validate(callback, model, loader(features, labels))
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        validate(callback, model, loader(features[:, :2], labels))
    assert not any("forward" in vars(part) for part in model.modules())
    assert_calibrated_for(callback.predictor, model)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tacp.ConformalCallback(tacp.APS()), "must be a ConformalPredictor"),
        (lambda: tacp.ConformalCallback(tuned(), head=[True, False]), r"bool \[5\]"),
        (lambda: lac(head=COUNTS), "head_classes"),
        (lambda: lac(name=""), "prefix"),
        (lambda: lac(get_logits=0.5), "function of"),
        (lambda: lac(ignore_index=[1]), "one integer"),
        (lambda: lac(calibration_loader=-1), "calibration_loader"),
        (lambda: validate(lac(head=[True, False]), Net(), loader()), "`head` must be bool \\[5"),
        (lambda: trainer(lac(), lac()).validate(Net(), loader()), "same name|more than one"),
        (lambda: trainer(a := lac(), tacp.ConformalCallback(a.predictor, name="b")).test(Net(), loader()), "share"),
        (lambda: trainer(*(lac(name=n, predict_sets=True) for n in "ab")).predict(Net(), loader()), "only one"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        build()


def test_the_pytorch_lightning_trainer_accepts_it(tmp_path):
    legacy = pytest.importorskip("pytorch_lightning")

    class LegacyNet(Steps, legacy.LightningModule):
        pass

    model, saver = LegacyNet(), legacy.callbacks.ModelCheckpoint(tmp_path, save_weights_only=True)
    trainer(lac(), saver, package=legacy).fit(model, loader(), loader())
    assert_calibrated_for(tacp.load(saver.best_model_path), model)


@pytest.mark.parametrize("kept", ["lightning.pytorch", "pytorch_lightning", None])
def test_either_package_will_do_and_with_none_the_error_says_what_to_install(kept, monkeypatch):
    expected = kept and pytest.importorskip(kept).Callback
    for name in {"lightning.pytorch", "pytorch_lightning"} - {kept}:
        monkeypatch.setitem(sys.modules, name, None)
        monkeypatch.setitem(sys.modules, name.partition(".")[0], None)
    if kept is None:
        with pytest.raises(ImportError, match="pip install lightning"):
            runpy.run_path(trainer_module.__file__)
    else:
        assert runpy.run_path(trainer_module.__file__)["Callback"].__bases__ == (expected,)


def test_a_folder_named_lightning_is_not_taken_for_the_package(tmp_path, monkeypatch):
    legacy = pytest.importorskip("pytorch_lightning")
    (tmp_path / "lightning").mkdir()
    (tmp_path / "lightning" / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("lightning", "lightning.pytorch"):
        monkeypatch.delitem(sys.modules, name)
    assert runpy.run_path(trainer_module.__file__)["Callback"].__bases__ == (legacy.Callback,)
