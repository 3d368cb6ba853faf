"""A checkpoint's thresholds belong to its weights, or it has none."""

import copy
import pickle
import warnings
from argparse import Namespace
from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning_kit import (
    Net,
    assert_calibrated_for,
    assert_same_calibration,
    data,
    lac,
    lac_threshold,
    loader,
    trainer,
    tuned,
)

import tacp_torch as tacp
from tacp_torch.lightning.weights import checksums, first_change

needs_averaging = pytest.mark.skipif(not hasattr(pl.callbacks, "WeightAveraging"), reason="needs a newer Lightning")


def assert_consistent(path):
    assert_calibrated_for(tacp.load(path), Net.load_from_checkpoint(path))


def assert_no_predictor(path):
    with pytest.raises(ValueError, match="holds no saved predictor"):
        tacp.load(path)


def averaging():
    return pl.callbacks.WeightAveraging(avg_fn=torch.optim.swa_utils.get_ema_avg_fn(0.8))


@pytest.mark.parametrize(("order", "weights_only"), [(1, False), (-1, True)])
def test_monitoring_in_any_order(order, weights_only, tmp_path, device):
    watch = {"monitor": "conformal/avg_size", "mode": "max"}  # sets shrink, so the best is not the last
    saver, callback, model = ModelCheckpoint(tmp_path, save_weights_only=weights_only, **watch), lac(), Net()
    run = trainer(*[callback, saver, EarlyStopping(patience=2, **watch)][::order], device=device, max_epochs=20)
    run.fit(model, loader(), loader())
    assert run.current_epoch < 20
    best = tacp.load(saver.best_model_path)
    assert best.thresholds[0] != callback.predictor.thresholds[0]
    assert_consistent(saver.best_model_path)

    logged = run.test(model, loader(*data(seed=1)), ckpt_path="best", verbose=False)[0]
    assert_same_calibration(callback.predictor, best)
    sizes = best(model.eval()(data(seed=1)[0])).sum(1)
    assert logged["conformal/test_avg_size"] == pytest.approx(sizes.double().mean().item())


def test_the_module_and_its_state_are_left_alone(tmp_path):
    model, run = Net(), trainer(lac(), tacp.ConformalCallback(tuned(), name="tuned"))
    run.fit(model, loader(), loader())
    run.save_checkpoint(tmp_path / "a.ckpt")
    assert torch.load(tmp_path / "a.ckpt", weights_only=True)["state_dict"].keys() == Net().state_dict().keys()
    assert not any("forward" in vars(part) or part._forward_hooks for part in model.modules())
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_calibrated_for(tacp.load(tmp_path / "a.ckpt", name="conformal"), twin)
    assert_same_calibration(tacp.load(tmp_path / "a.ckpt", name="tuned"), run.callbacks[1].predictor)


class Witness:
    revived = 0

    def __init__(self):
        self.state = 1

    def __setstate__(self, state):
        Witness.revived += 1


def test_hyperparameters_of_any_type_are_not_unpickled(tmp_path):
    class Configured(Net):
        def __init__(self, root, options, witness):
            super().__init__()
            self.save_hyperparameters()

    model, saver = Configured(Path("data"), Namespace(lr=1), Witness()), ModelCheckpoint(tmp_path)
    trainer(lac(), saver).fit(model, loader(), loader())
    before = Witness.revived
    assert_calibrated_for(tacp.load(saver.best_model_path), model)
    assert Witness.revived == before


@needs_averaging
@pytest.mark.parametrize(("order", "weights_only"), [(1, False), (-1, False), (1, True)])
def test_weight_averaging(order, weights_only, tmp_path):
    saver, callback, model = ModelCheckpoint(tmp_path, save_weights_only=weights_only), lac(), Net()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer(*[callback, averaging()][::order], saver).fit(model, loader(), loader())
    assert_calibrated_for(callback.predictor, model)
    assert sum(item.category is tacp.ConformalWarning for item in caught) == weights_only
    if weights_only:  # Lightning then saves the unaveraged weights, which were never validated
        assert_no_predictor(saver.best_model_path)
    else:
        assert_consistent(saver.best_model_path)


@needs_averaging
def test_testing_a_checkpoint_after_weight_averaging(tmp_path):
    saver, model = ModelCheckpoint(tmp_path), Net()
    run = trainer(lac(), averaging(), saver)
    run.fit(model, loader(), loader())
    averaged = run.test(model, loader(), verbose=False)
    assert averaged[0]
    with pytest.warns(tacp.ConformalWarning, match="unaveraged weights"):
        assert run.test(model, loader(), ckpt_path="best", verbose=False) == [{}]
    assert trainer(lac()).test(Net(), loader(), ckpt_path=saver.best_model_path, verbose=False) == averaged


@pytest.mark.skipif(not hasattr(pl.callbacks, "EMAWeightAveraging"), reason="needs a newer Lightning")
@pytest.mark.parametrize("change", ["averaging", "pruning"])
def test_weights_that_change_as_an_epoch_ends(change, tmp_path):
    def fit(**options):
        saver = ModelCheckpoint(tmp_path, monitor="conformal/avg_size", **options)
        if change == "averaging":
            other = pl.callbacks.EMAWeightAveraging(decay=0.5, update_starting_at_epoch=1)
        else:
            other = pl.callbacks.ModelPruning("l1_unstructured", amount=0.1, use_lottery_ticket_hypothesis=False)
        trainer(lac(), other, saver, max_epochs=4).fit(Net(), loader(), loader())
        return saver.best_model_path

    with pytest.warns(tacp.ConformalWarning, match="save_on_train_epoch_end=False"):
        assert_no_predictor(fit())
    assert_consistent(fit(save_on_train_epoch_end=False))


def test_checkpoints_between_validations_hold_no_thresholds_and_resume(tmp_path):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    with pytest.warns(tacp.ConformalWarning, match="saved without the predictor") as caught:
        trainer(lac(), saver).fit(Net(), loader(), loader())
    assert sum(item.category is tacp.ConformalWarning for item in caught) == 1
    for step in (2, 4, 6, 8):
        assert_no_predictor(tmp_path / f"step={step}.ckpt")
    for step in (4, 6):
        callback, model = lac(), Net()
        trainer(callback, max_epochs=3).fit(model, loader(), loader(), ckpt_path=tmp_path / f"step={step}.ckpt")
        assert_calibrated_for(callback.predictor, model)

    run = trainer(lac())
    run.validate(Net(), loader(), ckpt_path=tmp_path / "step=6.ckpt", verbose=False)
    run.save_checkpoint(tmp_path / "served.ckpt", weights_only=True)
    assert_consistent(tmp_path / "served.ckpt")


@pytest.mark.parametrize("interval", [1.0, 0.5])
def test_every_checkpoint_of_a_resumed_run_is_consistent(interval, tmp_path):
    def fit(folder, epochs, start=None):
        callback, model = lac(), Net()
        saver = ModelCheckpoint(tmp_path / folder, "{step}", monitor="conformal/avg_size", save_top_k=-1)
        run = trainer(callback, saver, max_epochs=epochs, val_check_interval=interval)
        run.fit(model, loader(), loader(), ckpt_path=start)
        assert_calibrated_for(callback.predictor, model)

    fit("first", 2)
    for start in sorted((tmp_path / "first").iterdir())[-2:]:
        fit(start.stem, 3, start)
    fit("finished", 2, tmp_path / "first" / "step=8.ckpt")
    for path in tmp_path.glob("*/*.ckpt"):
        assert_consistent(path)


def test_a_validation_that_resumes_midway_does_not_calibrate_on_a_part(tmp_path):
    class Interrupted(Net):
        def validation_step(self, batch, batch_idx):
            if self.current_epoch == 1 and batch_idx == 2:
                self.trainer.save_checkpoint(tmp_path / "midway.ckpt")
            return self(batch[0])

    sizes, callback = [], lac()

    class Watching(Net):
        def on_validation_end(self):
            sizes.append(len(callback.predictor.calibration.labels))

    with pytest.warns(tacp.ConformalWarning, match="saved without"):
        trainer(lac()).fit(Interrupted(), loader(), loader())
    with pytest.warns(tacp.ConformalWarning, match="middle of a validation"):
        trainer(callback, max_epochs=3).fit(Watching(), loader(), loader(), ckpt_path=tmp_path / "midway.ckpt")
    assert sizes == [0, 120]


def test_rare_validations_and_a_checkpoint_every_epoch(tmp_path):
    def fit(folder, start=None):
        callback, model = lac(), Net()
        model.net[2].p = 0  # a resumed run has other dropout masks
        every = ModelCheckpoint(tmp_path / folder, "{epoch}", save_top_k=-1, save_on_train_epoch_end=True)
        best = ModelCheckpoint(tmp_path / folder, "best", monitor="conformal/avg_size")
        run = trainer(callback, every, best, max_epochs=8, check_val_every_n_epoch=4)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run.fit(model, loader(*data(32)), loader(), ckpt_path=start)
        messages = [str(item.message) for item in caught if item.category is tacp.ConformalWarning]
        assert len(messages) <= 1
        assert all("Training can resume" in message for message in messages)
        assert_consistent(best.best_model_path)
        assert_consistent(tmp_path / folder / "epoch=7.ckpt")
        return callback.predictor

    whole = fit("whole")
    assert_no_predictor(tmp_path / "whole" / "epoch=5.ckpt")
    assert_consistent(tmp_path / "whole" / "epoch=3.ckpt")
    for epoch in (2, 3, 5):
        assert_same_calibration(fit(f"from{epoch}", tmp_path / "whole" / f"epoch={epoch}.ckpt"), whole)


def test_a_reused_callback_warns_in_each_run(tmp_path):
    callback = lac()
    for folder in "ab":
        with pytest.warns(tacp.ConformalWarning, match="saved without"):
            trainer(callback, ModelCheckpoint(tmp_path / folder, every_n_train_steps=3)).fit(Net(), loader(), loader())


def test_a_trainer_that_never_ran_setup_checks_the_weights_as_they_are_saved(tmp_path):
    class Swapping(Net):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["state_dict"] = Net().state_dict()

    model, callback = Swapping(), lac()
    trainer(callback).fit(model, loader(), loader())
    parent = trainer(callback)  # as under `ddp_spawn`
    parent.strategy.connect(model)
    with pytest.warns(tacp.ConformalWarning, match="saved without"):
        parent.save_checkpoint(tmp_path / "a.ckpt")
    assert_no_predictor(tmp_path / "a.ckpt")


def test_training_past_the_last_validation(tmp_path):
    run = trainer(lac(), max_epochs=3, check_val_every_n_epoch=2)
    with pytest.warns(tacp.ConformalWarning, match=r"Training has ended, but .* other weights"):
        run.fit(Net(), loader(), loader())
    with pytest.warns(tacp.ConformalWarning, match="saved without"):
        run.save_checkpoint(tmp_path / "a.ckpt")
    assert_no_predictor(tmp_path / "a.ckpt")


def test_a_calibration_from_outside_holds_until_the_weights_move(tmp_path):
    model, callback = Net(), lac()
    callback.predictor.calibrate(model.eval()(data()[0]), data()[1])
    assert trainer(callback).test(model, loader(), verbose=False)[0]
    saver = ModelCheckpoint(tmp_path)
    run = trainer(tacp.ConformalCallback(callback.predictor), saver, limit_val_batches=0)
    with pytest.warns(tacp.ConformalWarning):
        run.fit(model.train(), loader())
    assert_no_predictor(saver.best_model_path)
    callback.predictor.calibrate(model.eval()(data()[0]), data()[1])
    run.save_checkpoint(tmp_path / "a.ckpt")
    assert_consistent(tmp_path / "a.ckpt")


def test_another_methods_thresholds_are_not_restored(tmp_path):
    saver, callback = ModelCheckpoint(tmp_path), lac()
    trainer(tacp.ConformalCallback(tacp.ConformalPredictor(tacp.LAC(), alpha=0.3)), saver).fit(
        Net(), loader(), loader()
    )
    with pytest.warns(tacp.ConformalWarning, match=r"not restored|No conformal test metrics"):
        assert trainer(callback).test(Net(), loader(), ckpt_path=saver.best_model_path, verbose=False) == [{}]
    model = Net()
    trainer(callback).validate(model, loader(), ckpt_path=saver.best_model_path, verbose=False)
    assert callback.predictor.thresholds[0].item() == pytest.approx(lac_threshold(model.eval()(data()[0]), data()[1]))


def test_checksums_follow_values_not_types_or_names():
    weight = torch.arange(12.0).view(3, 4)
    old = checksums({"w": weight, "n": torch.tensor(3)})
    assert first_change(old, checksums({"w": weight.bfloat16()})) is None
    assert first_change(old, checksums({"w": weight.T.contiguous().T})) is None
    assert first_change(old, checksums({"renamed": weight, "n": torch.tensor(3)})) is None
    assert first_change(old, checksums({"renamed": weight + 1, "n": torch.tensor(3)})) == "renamed"
    for changed in (-weight, weight.flip(0), weight.nextafter(weight + 1)):
        assert first_change(old, checksums({"w": changed})) == "w"
