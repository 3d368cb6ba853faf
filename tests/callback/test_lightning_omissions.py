"""The callback says what it left out, and holds names that reach it twice to one order."""

import logging

import pytest
import torch
from lightning_kit import Echo, K, kinds_of_warning, lac, loader, outputs, trainer, validate
from torch.utils.data import DataLoader, Subset, TensorDataset

import tacp_torch as tacp

Z, Y = outputs(320)
NAMES = ["ant", "bee", "cat", "dog", "elk"]


def test_the_summary_counts_ignored_rows_and_batches(caplog):
    with caplog.at_level(logging.INFO):
        validate(lac(), Echo(), loader(Z, Y.where(torch.arange(320) >= 7, -100)), limit_val_batches=4)
    assert "read 121 rows" in caplog.text
    assert "Left out: 7 rows" in caplog.text
    assert "only the first 4 batches of 10." in caplog.text


@pytest.mark.parametrize(("in_order", "limit", "warns"), [(True, 8, True), (True, 1.0, False), (False, 8, False)])
def test_a_limit_on_a_sorted_loader_gets_a_warning(in_order, limit, warns):
    order = Y.argsort() if in_order else torch.arange(320)
    run = trainer(lac(), limit_val_batches=limit)
    assert ("limited-batches" in kinds_of_warning(run.validate, Echo(), loader(Z[order], Y[order]))) == warns


def test_rows_of_unseen_groups_are_not_covered_in_silence():
    callback, groups = lac(get_labels=1, get_groups=lambda module, batch, outputs: batch[2]), torch.arange(320) % 2
    batches = [loader(Z, Y, groups), loader(Z, Y, groups + 1)]
    assert "unseen-groups" in kinds_of_warning(trainer(callback).validate, Echo(), batches)
    with pytest.warns(tacp.ConformalWarning, match="160 rows are of groups"):
        trainer(callback).test(Echo(), batches[1], verbose=False)
    assert kinds_of_warning(trainer(callback).test, Echo(), batches[0]) == []


def test_names_in_another_order_than_the_predictors_or_the_checkpoints_are_refused(tmp_path):
    callback = lac(class_names=NAMES)
    with pytest.raises(ValueError, match="another order than those of the predictor, as 'elk'"):
        tacp.ConformalCallback(callback.predictor, class_names=NAMES[::-1])
    run = trainer(callback)
    run.validate(Echo(), loader(Z, Y), verbose=False)
    run.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="another order than those of the checkpoint"):
        trainer(lac(class_names=NAMES[::-1])).test(Echo(), loader(Z, Y), tmp_path / "a.ckpt", verbose=False)


@pytest.mark.parametrize(("classes", "warns"), [(NAMES, False), (list(range(K)), False), (NAMES[1:], True)])
def test_a_data_set_that_numbers_its_classes_otherwise_gets_a_warning(classes, warns):
    rows = TensorDataset(Z, Y)
    rows.classes = classes
    kinds = kinds_of_warning(
        trainer(lac(class_names=NAMES)).validate, Echo(), DataLoader(Subset(rows, range(200)), 100)
    )
    assert ("class-order" in kinds) == warns


def test_runs_that_are_seeded_alike_predict_with_draws_of_their_own():
    predictor = tacp.ConformalPredictor(tacp.APS(), alpha=0.5).calibrate(Z, Y)

    def sizes(top):
        """Of sets that hold the top label if the draw is under about one half, and else nothing."""
        torch.manual_seed(42)
        logits = torch.tensor([top, 0, 0, 0, 0]).expand(200, K)
        callback = tacp.ConformalCallback(predictor, predict_sets=True)
        return trainer(callback).predict(Echo(), loader(logits, Y[:200], batch_size=200))[0].sum(1)

    assert torch.equal(sizes(30.0), sizes(30.0))
    assert (sizes(30.0) != sizes(31.0)).float().mean() > 0.3
