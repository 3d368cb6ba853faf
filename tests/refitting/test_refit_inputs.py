"""Bad input to `refit_head`, samplers that rebalance, and rows that were spent on the fit."""

import copy
import warnings
from collections import deque
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from refit_kit import assert_same_layer, batched, problem, refit
from torch.utils.data import BatchSampler, DataLoader, Sampler, TensorDataset, WeightedRandomSampler

import tacp_torch as tacp
from tacp_torch.engine.diagnostics import spent_rows
from tacp_torch.ops.twins import Marks, count_twins

pytestmark = pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning", "ignore:`refit_head` shows no gain")
P = problem()
TRAIN, HELD_OUT = P.train, P.rows(400, 1)
X, Y = HELD_OUT


def with_entry(tensor, value):
    return tensor.index_fill(0, torch.tensor([200]), value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"class_names": P.names[1:]}, "23 `class_names` for 24 classes"),
        ({"descriptions": torch.ones(23, 4)}, r"must be \[24, E\], but is \[23, 4\]"),
        ({"descriptions": P.names}, "Embed texts"),
        ({"descriptions": P.means / 0}, "holds a NaN or an infinity"),
        ({"descriptions": pd.DataFrame(P.means.numpy(), P.names)}, "Pass `class_names` to match them"),
        ({"descriptions": {P.names[0]: [1.0]}, "class_names": P.names}, "no entry for the class 'bidae 1'"),
        ({"class_counts": {y: 5 for y in range(24) if y != 7}}, "no entry for the class 7.* with 0 for"),
        ({"class_counts": [5] * 23}, "23 counts for 24 classes"),
        ({"held_out": [(X[:29], Y[:29])]}, "has 29 labelled rows.* about 400"),
        ({"held_out": iter([])}, "`held_out` gave no labelled rows.* spent"),
        ({"train": iter([])}, "`train` gave no labelled rows.* spent"),
        ({"train": [(X, torch.full_like(Y, -100))]}, "`train` gave no labelled rows"),
        ({"held_out": [(with_entry(X, torch.nan), Y)]}, "not finite for a row of `held_out`"),
        ({"train": batched((with_entry(X, torch.inf), Y))}, "not finite for a row of `train`"),
        ({"held_out": [(X, with_entry(Y, -1))]}, "has the label -1.* `ignore_index=-1`"),
        ({"train": [(X, with_entry(Y, 24))]}, "has the label 24, but the layer's classes are 0 to 23"),
        ({"train": [(X, Y.float())]}, "must be class indices"),
        ({"train": [(X, torch.eye(24).long()[Y])]}, "one class index for each row"),
        ({"train": [(X[:, :5], Y)]}, "Give the layer's own inputs"),
        ({"train": [(X.to_sparse(), Y)]}, "has sparse features.*to_dense"),
        ({"train": TRAIN}, "Put a single batch in a list"),
        ({"train": [(X, Y, Y)]}, "cannot be told"),
        ({"train": [{"x": X}]}, "a dict with `labels` or `label`"),
        ({"train": TensorDataset(*TRAIN)}, "Wrap the data set in a DataLoader"),
        ({"train": None}, "must be a DataLoader"),
        (dict.fromkeys(["train", "held_out"], batched(TRAIN)), "is the same as `train`"),
        ({"model": P.layer.forward}, "must be an nn.Module"),
        ({"report": False}, "or None"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tacp.refit_head(**{"model": P.layer, "train": [TRAIN], "held_out": [HELD_OUT]} | arguments)


def test_whatever_goes_by_name_is_matched_by_name():
    order, named = torch.randperm(24).tolist(), {"class_names": P.names}
    table, counts = pd.DataFrame(P.means.numpy(), P.names).iloc[order], {P.names[y]: int(P.counts[y]) for y in order}
    expected = refit(P.layer, TRAIN, HELD_OUT, descriptions=P.means)
    assert_same_layer(refit(P.layer, TRAIN, HELD_OUT, descriptions=table, class_counts=counts, **named), expected)
    by_number = {"descriptions": {y: P.means[y] for y in order}, "class_counts": P.counts / P.counts.sum()}
    assert_same_layer(refit(P.layer, TRAIN, HELD_OUT, **by_number), expected)

    model = copy.deepcopy(P.layer)
    model.config = SimpleNamespace(id2label=dict(enumerate(P.names)))
    with pytest.raises(ValueError, match=r"another order in `model\.config\.id2label`"):
        refit(model, TRAIN, HELD_OUT, class_names=sorted(P.names))


class EachClassAlike(Sampler):
    """Repeats every row of a class equally often, so that the classes' means stay as they are."""

    def __iter__(self):
        return iter(torch.arange(len(TRAIN[1])).repeat_interleave(300 // P.counts[TRAIN[1]]).tolist())


def test_a_sampler_that_rebalances_is_noticed_and_counts_undo_it():
    rows, weighted = TensorDataset(*TRAIN), WeightedRandomSampler(1 / P.counts[TRAIN[1]], 900)
    own, balanced = DataLoader(rows, 2000, sampler=EachClassAlike()), P.around(torch.arange(240) % 24, None)
    for train, held_out, message in [
        (DataLoader(rows, 300, sampler=weighted), HELD_OUT, "has a WeightedRandomSampler"),
        (DataLoader(rows, batch_sampler=BatchSampler(weighted, 300, False)), balanced, "has a WeightedRandomSampler"),
        (own, balanced, "has a EachClassAlike"),
        (iter(own), HELD_OUT, "far more even in `train`"),
    ]:
        with pytest.warns(tacp.ConformalWarning, match=f"{message}.*`class_counts`"):
            tacp.refit_head(P.layer, train, [held_out], report=None)
    undone = tacp.refit_head(P.layer, own, [HELD_OUT], class_names=P.names, class_counts=P.counts, report=None)
    assert_same_layer(undone, refit(P.layer, TRAIN, HELD_OUT, class_names=P.names))


def test_held_out_rows_that_trained_are_noticed():
    with pytest.warns(tacp.ConformalWarning, match="are in `train` too"):
        refit(P.layer, TRAIN, [tensor[::3] for tensor in TRAIN])


@pytest.fixture
def new(monkeypatch):
    monkeypatch.setattr("tacp_torch.engine.diagnostics.spent_rows._remembered", deque(maxlen=8))
    return refit(P.layer, TRAIN, HELD_OUT)


def is_caught(calibrate):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calibrate()
    return any(getattr(item.message, "kind", None) == "held-out-calibrates" for item in caught)


def lac(**options):
    return tacp.ConformalPredictor(tacp.LAC(), **options)


def in_batches(logits, labels):
    calibrator = tacp.Calibrator(lac())
    for batch in batched((logits, labels), 70):
        calibrator.update(*batch)
    calibrator.finish()


def resumed(logits, labels):
    calibrator = tacp.Calibrator(lac().calibrate(logits + torch.randn_like(logits), labels), resume=True)
    calibrator.update(logits, labels)
    calibrator.finish()


ROUTES = {
    "resumed": resumed,
    "calibrate": lambda z, y: lac().calibrate(z, y),
    "batches": in_batches,
    "trials": lambda z, y: tacp.run_trials(lac(), z, y, tacp.random_splits(len(y), trials=3)),
    "probabilities": lambda z, y: lac(inputs="probs").calibrate(z.softmax(-1), y),
    "half precision": lambda z, y: lac().calibrate(z.bfloat16(), y),
    "a scaling": lambda z, y: lac(scaling=tacp.ClassScaling(P.counts, rows=100)).calibrate(z, y),
}


@pytest.mark.parametrize("route", ROUTES)
def test_held_out_rows_that_calibrate_are_noticed(route, new):
    fresh, order = P.rows(1000, 2), torch.randperm(1040, generator=torch.Generator().manual_seed(0))
    with_some = [torch.cat([spent[:40], others])[order] for spent, others in zip(HELD_OUT, fresh, strict=True)]
    found = [is_caught(lambda x=x, y=y: ROUTES[route](new(x), y)) for x, y in (HELD_OUT, with_some, fresh)]
    assert found == [True, True, False]


def test_they_may_be_tested_on_and_may_calibrate_another_layer(new):
    features, labels = (torch.cat(pair) for pair in zip(HELD_OUT, P.rows(400, 2), strict=True))
    assert not is_caught(lambda: tacp.run_trials(lac(), new(features), labels, torch.arange(800) >= 400))
    for layer in (P.layer, refit(P.layer, TRAIN, P.rows(400, 3))):
        assert not is_caught(lambda layer=layer: lac().calibrate(layer(X), Y))


@pytest.mark.parametrize(("classes", "distinct"), [(2, 100_000), (24, 300), (24, 3000), (24, 30_000)])
def test_the_datas_own_repeats_raise_no_alarm(classes, distinct, new):
    own = problem(classes)
    features, labels = own.rows(distinct, 5)
    held_out, *others = torch.randint(distinct, (6, 400), generator=torch.Generator().manual_seed(0))
    layer = refit(own.layer, own.train, (features[held_out], labels[held_out]))
    found = [is_caught(lambda r=rows: lac().calibrate(layer(features[r]), labels[r])) for rows in (held_out, *others)]
    assert found == [True] + [False] * 5


def test_the_callback_notices_them_too(new):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def validation_step(self, batch):
            return new(batch[0])

    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
    trainer = lightning.Trainer(callbacks=[tacp.ConformalCallback(lac())], **quiet)
    assert is_caught(lambda: trainer.validate(Module(), DataLoader(TensorDataset(X, Y), 90), verbose=False))


@pytest.mark.parametrize(("width", "rows", "tolerance"), [(2, 500, 0.1), (8, 300, 1.3), (3, 1, 0.1), (3, 0, 0.1)])
def test_the_search_in_blocks_finds_every_twin(width, rows, tolerance):
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(900, width, generator=generator).double().mul(4).round().div(4)
    values[::50], values[1::50, 0] = torch.nan, -torch.inf
    marks = Marks(values, torch.randint(2, (900,), generator=generator))
    some, others = marks.select(slice(rows)), marks.select(slice(200, None))
    for pair in ((some, others), (others, some)):
        assert torch.equal(spent_rows._twins(*pair, tolerance), count_twins(*pair, tolerance))


def test_fair_rows_are_compared_with_few_of_the_spent_ones(new, monkeypatch):
    pairs = []

    def counting(rows, among, tolerance):
        pairs.append(len(rows.labels) * len(among.labels))
        return count_twins(rows, among, tolerance)

    monkeypatch.setattr(spent_rows, "count_twins", counting)
    features, labels = P.rows(2000, 2)
    lac().calibrate(new(features), labels)
    assert 0 < sum(pairs) < 400 * 2000 / 3


def test_a_text_that_comes_twice_is_one_repeat_however_many_tokens_it_has(new):
    features, labels = (tensor.unflatten(0, (120, 15)) for tensor in P.rows(1800, 5))
    layer = refit(P.layer, TRAIN, (features[:60], labels[:60]))
    found = [is_caught(lambda n=n: lac().calibrate(layer(features[60 - n :]), labels[60 - n :])) for n in (2, 10, 60)]
    assert found == [False, True, True]


def test_classes_that_drop_last_loses_are_noticed():
    rows = TensorDataset(*TRAIN)  # sorted by class
    lost = int(P.counts[-2:].sum())
    with pytest.warns(tacp.ConformalWarning, match=f"drops its last {lost} rows, and gave no row for 2 of the classes"):
        tacp.refit_head(P.layer, DataLoader(rows, len(rows) - lost, drop_last=True), [HELD_OUT], report=None)
    without_one = TensorDataset(*(tensor[TRAIN[1] != 23] for tensor in TRAIN))
    for harmless in (
        DataLoader(rows, len(rows) - 1, drop_last=True),
        DataLoader(without_one, len(without_one) - 5, shuffle=True, drop_last=True),
        DataLoader(without_one, 500),
    ):
        tacp.refit_head(P.layer, harmless, [HELD_OUT], report=None)  # any warning is an error


def test_stored_features_may_be_whole_numbers():
    train, held_out = ((x.round(), y) for x, y in (TRAIN, HELD_OUT))
    found = refit(P.layer, (train[0].to(torch.int8), train[1]), (held_out[0].long(), held_out[1]))
    assert_same_layer(found, refit(P.layer, train, held_out))


def test_data_sets_that_number_the_classes_differently_are_noticed():
    train, held_out = DataLoader(TensorDataset(*TRAIN), 500), DataLoader(TensorDataset(*HELD_OUT), 500)
    train.dataset.classes, held_out.dataset.classes = P.names, P.names[:5] + P.names[6:]
    with pytest.warns(tacp.ConformalWarning, match="label 5 is 'fidae 5' in `train` and 'aidae 6' in `held_out`"):
        tacp.refit_head(P.layer, train, held_out, report=None)
    held_out.dataset.target_transform = int
    tacp.refit_head(P.layer, train, held_out, report=None)  # any warning is an error
    held_out.dataset.target_transform, held_out.dataset.classes = None, P.names[:20]
    tacp.refit_head(P.layer, train, held_out, report=None)
