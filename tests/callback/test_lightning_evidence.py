"""The callback reads the rows, labels and logits that the step itself scores, or else stops with a remedy."""

import copy
import re
import warnings

import pytest
import torch
import torchmetrics
from lightning_kit import (
    COUNTS,
    FEATURES,
    K,
    assert_calibrated_for,
    data,
    dicts,
    lac,
    lac_threshold,
    loader,
    module_with,
    trainer,
    validate,
)
from torch import nn
from torch.nn.functional import cross_entropy as ce
from torch.nn.functional import nll_loss, one_hot
from torch.utils.data import DataLoader

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
X, Y = data(160)
MASK = torch.rand(160, generator=torch.Generator().manual_seed(1)) < 0.4
FIRST = torch.arange(160) % 32 < 10  # the first rows of each batch
OTHER = data(160, seed=5)[1]
LOG_PRIOR = (torch.tensor(COUNTS) / sum(COUNTS)).log()
ALL = slice(None)


def classifier(step, forward=None):
    """A linear model that is right more often than not, so that no check of agreement speaks."""
    model = module_with(step, forward)
    model.net, model.other = nn.Linear(FEATURES, K, bias=False), nn.Linear(FEATURES, K, bias=False)
    model.net.weight.data, model.other.weight.data = torch.eye(K, FEATURES), 2 * torch.eye(K, FEATURES)
    return model


def assert_read(callback, rows=ALL, logits=X[:, :K], labels=Y):
    assert len(callback.predictor.calibration.labels) == len(labels[rows])
    assert callback.predictor.thresholds[0].item() == pytest.approx(lac_threshold(logits[rows], labels[rows]), abs=1e-6)


def masked():
    return dicts(x=X, y=Y, keep=MASK)


def line_in(error):
    """The getter that an error tells the user to add."""
    name, function = re.search(r"(get_\w+)=(lambda [^`]*?)\)?`", str(error.value)).groups()
    return {name: eval(function + ")" * (function.count("(") - function.count(")")))}


RIGHT = {  # the step, its batches, and the rows that count
    "seeds": (lambda m, b: ce(m(b[0])[:10], b[1][:10]), lambda: loader(X, Y), FIRST),
    "mask": (lambda m, b: ce(m(b["x"])[b["keep"]], b["y"][b["keep"]]), masked, MASK),
    "mask_nll": (lambda m, b: nll_loss(m(b["x"]).log_softmax(1)[b["keep"]], b["y"][b["keep"]]), masked, MASK),
    "mask_in_labels": (lambda m, b: ce(m(b["x"]), b["y"].where(b["keep"], -1), ignore_index=-1), masked, MASK),
    "reordered": (lambda m, b: ce(m(b[0])[:10].flip(0), b[1][:10].flip(0)), lambda: loader(X, Y), FIRST),
    "returned_whole": (
        lambda m, b: {"logits": (z := m(b[0])), "labels": b[1], "loss": ce(z[:10], b[1][:10])},
        lambda: loader(X, Y),
        FIRST,
    ),
    "returned_part": (lambda m, b: {"logits": (z := m(b[0])[:10]), "a": ce(z, b[1][:10])}, lambda: loader(X, Y), FIRST),
    "ignored": (lambda m, b: nn.CrossEntropyLoss(ignore_index=0)(m(b[0]), b[1]), lambda: loader(X, Y), Y != 0),
    "ignored_nll": (
        lambda m, b: nn.NLLLoss(ignore_index=1)(m(b[0]).log_softmax(1), b[1]),
        lambda: loader(X, Y),
        Y != 1,
    ),
    "two_names": (lambda m, b: ce(m(b["x"]), b["target"]), lambda: dicts(x=X, label=OTHER, target=Y), ALL),
    "no_name": (lambda m, b: ce(input=m(b["x"]), target=b["mask"]), lambda: dicts(x=X, mask=Y), ALL),
    "index": (lambda m, b: ce(m(b[0]), b[2]), lambda: loader(X, torch.arange(160), Y), ALL),
    "one_hot": (lambda m, b: ce(m(b[0]), b[1]), lambda: loader(X, one_hot(Y).float(), OTHER), ALL),
    "one_hot_argmax": (lambda m, b: ce(m(b[0]), b[1].argmax(1)), lambda: loader(X, one_hot(Y).float(), OTHER), ALL),
    "smoothed": (lambda m, b: ce(m(b[0]), 0.9 * one_hot(b[1], K) + 0.02), lambda: loader(X, Y), ALL),
    "distilled": (lambda m, b: ce(m(b[0]), m.other(b[0]).softmax(1)), lambda: loader(X, Y), ALL),
    "column": (lambda m, b: ce(m(b[0]), b[1][:, 0]), lambda: loader(X, Y[:, None]), ALL),
    "column_no_loss": (lambda m, b: m(b[0]), lambda: loader(X, Y[:, None]), ALL),
    "auxiliary": (lambda m, b: ce(m.other(b[0]), b[1]) + ce(m(b[0]), b[1]), lambda: loader(X, Y), ALL),
    "auxiliary_task": (lambda m, b: ce(m.other(b[0]), b[1]) + ce(m(b[0]), b[2]), lambda: loader(X, OTHER, Y), ALL),
    "auxiliary_whole": (
        lambda m, b: ce(m.other(b[0]), b[1]) + ce(m(b[0])[:10], b[1][:10]),
        lambda: loader(X, Y),
        FIRST,
    ),
    "contrastive": (
        lambda m, b: ce((z := m(b[0])) @ z.T, torch.arange(K, device=m.device)),
        lambda: loader(X, Y, batch_size=K),
        ALL,
    ),
    "also_a_part": (lambda m, b: ce(z := m(b[0]), b[1]) + ce(z[:3], b[1][:3]), lambda: loader(X, Y), ALL),
    "row_by_row": (lambda m, b: sum(map(ce, m(b[0]), b[1])), lambda: loader(X, Y), ALL),
    "unreduced": (lambda m, b: ce(m(b[0]), b[1], reduction="none").mean(), lambda: loader(X, Y), ALL),
    "balanced": (lambda m, b: ce(m(b[0]) + LOG_PRIOR.to(m.device), b[1]), lambda: loader(X, Y), ALL),
    "balanced_counts": (lambda m, b: ce(m(b[0]) + b[0].new_tensor(COUNTS).log(), b[1]), lambda: loader(X, Y), ALL),
    "margin": (
        lambda m, b: ce(30 * (z := m(b[0])) - one_hot(b[1], K), b[1]) + z.argmax(1).sum(),
        lambda: loader(X, Y),
        ALL,
    ),
    "copies": (lambda m, b: ce(copy.deepcopy(m.net)(b[0]), b[1]), lambda: loader(X, Y), ALL),
}


@pytest.mark.parametrize(("step", "batches", "rows"), RIGHT.values(), ids=RIGHT)
def test_what_is_read_in_silence_is_right(step, batches, rows, device):
    """The second callback has its checks off, and so reads later batches only when the epoch ends."""
    unchecked = tacp.ConformalCallback(tacp.ConformalPredictor(tacp.LAC(), validate_args=False), name="unchecked")
    run = trainer(callback := lac(), unchecked, device=device)
    logged = run.validate(classifier(step), batches(), verbose=False)[0]
    assert_read(callback, rows)
    assert_read(unchecked, rows)
    assert logged["conformal/accuracy"] == pytest.approx((X[:, :K].argmax(1) == Y)[rows].double().mean().item())


@pytest.mark.parametrize("given", [["get_logits"], ["get_labels"], ["get_logits", "get_labels"]])
def test_getters_for_all_rows_do_not_bring_back_those_that_the_loss_leaves_out(given):
    getters = {"get_logits": lambda m, b, out: m(b["x"]), "get_labels": "y"}
    validate(callback := lac(**{name: getters[name] for name in given}), classifier(RIGHT["mask"][0]), masked())
    assert_read(callback, MASK)


def test_rows_with_the_same_logits_keep_their_own_labels():
    twins = X[torch.arange(160) // 2 * 2]
    validate(callback := lac(), classifier(RIGHT["mask"][0]), dicts(x=twins, y=Y, keep=MASK))
    assert_read(callback, MASK, twins[:, :K])
    assert torch.equal(callback.predictor.calibration.labels, Y[MASK])


def test_each_loader_has_its_own_loss():
    model = classifier(None)
    model.validation_step = lambda b, _, dataloader_idx: ce(model(b[0]), b[1], ignore_index=dataloader_idx)
    logged = validate(callback := lac(calibration_loader=1), model, [loader(X, Y)] * 2)
    assert_read(callback, Y != 1)
    assert logged["conformal/accuracy"] == pytest.approx((X[:, :K].argmax(1) == Y)[Y != 0].double().mean().item())


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: ce(z.flatten(0, 1), y.flatten(), ignore_index=0),
        lambda z, y: ce(z.transpose(1, 2), y, ignore_index=0),
        lambda z, y: ce(z.transpose(0, 1).flatten(0, 1), y.T.flatten(), ignore_index=0),
        lambda z, y: ce(z[y != 0], y[y != 0]),
    ],
)
def test_tokens(loss, device):
    validate(
        callback := lac(),
        classifier(lambda m, b: loss(m(b[0]), b[1])),
        loader(X.view(20, 8, -1), Y.view(20, 8)),
        device,
    )
    assert_read(callback, Y != 0)


def test_pixels():
    model = classifier(lambda m, b: ce(m(b["image"]), b["mask"], ignore_index=0), lambda m, x: m.net(x).movedim(-1, 1))
    images = dicts(image=X[:150].view(6, K, K, -1), mask=Y[:150].view(6, K, K))  # as wide as there are classes
    with pytest.raises(ValueError, match="class_dim=1"):
        validate(lac(), model, images)
    validate(callback := tacp.ConformalCallback(tacp.ConformalPredictor(tacp.LAC(), class_dim=1)), model, images)
    assert_read(callback, (Y != 0) & (torch.arange(160) < 150))


class Graph(dict):
    __getattr__ = dict.get


def graphs(**fields):
    return DataLoader([Graph(x=X, y=Y, **fields)], collate_fn=lambda batch: batch[0])


def accuracy_of(logits, labels):
    return torchmetrics.functional.accuracy(logits.softmax(-1), labels, "multiclass", num_classes=K)


GRAPHS = {  # none of these has a loss that vouches for one set of rows
    "seeds": (lambda m, b: accuracy_of(m(b.x)[:60], b.y[:60]), {"batch_size": 60}, slice(60)),
    "unranked": (lambda m, b: m(b.x).sum(), {"batch_size": 60, "n_id": torch.arange(160)}, slice(60)),
    "mask": (lambda m, b: (m(b.x).argmax(1) == b.y)[b.val_mask].sum(), {"val_mask": MASK, "test_mask": ~MASK}, MASK),
    "unreduced": (lambda m, b: ce(m(b.x), b.y, reduction="none")[b.val_mask].mean(), {"val_mask": MASK}, MASK),
    "two_losses": (
        lambda m, b: ce((z := m(b.x))[b.val_mask], b.y[b.val_mask]) + ce(z[b.train_mask], b.y[b.train_mask]),
        {"val_mask": MASK, "train_mask": ~MASK},
        MASK,
    ),
}


@pytest.mark.parametrize(("step", "fields", "rows"), GRAPHS.values(), ids=GRAPHS)
@pytest.mark.parametrize("getters", [{}, {"get_logits": lambda m, b, out: m(b.x)}])
def test_a_graph_stops_with_a_line_that_works(step, fields, rows, getters):
    with pytest.raises(ValueError, match="label -100") as error:
        validate(lac(**getters), classifier(step), graphs(**fields))
    validate(callback := lac(**getters, **line_in(error)), classifier(step), graphs(**fields))
    assert_read(callback, rows)


def repeated(m, b):
    return {"logits": m(b[0].repeat_interleave(5, 0)), "labels": b[1].repeat_interleave(5)}


def nearest(m, b):
    return Y[(m(b[0]) @ m(X).T).topk(5).indices].mode().values.sum()


STOPS = {  # the step, its batches, what the error says, and the getters that settle it
    "remapped": (
        lambda m, b: ce(m(b[0]), 4 - b[1]),
        lambda: loader(X, 4 - Y),
        "other labels",
        lambda m, b, o: 4 - b[1],
    ),
    "remapped_part": (
        lambda m, b: ce(m(b[0]) + LOG_PRIOR, b[1] % 7),
        lambda: loader(X, Y + 7 * (Y == 2)),
        "other labels",
        lambda m, b, o: b[1] % 7,
    ),
    "two_names": (lambda m, b: m(b["x"]), lambda: dicts(x=X, label=OTHER, target=Y), "cannot tell which", "target"),
    "one_hot": (
        lambda m, b: m(b[0]),
        lambda: loader(X, one_hot(Y).float(), OTHER),
        "cannot tell which",
        lambda m, b, o: b[1].argmax(1),
    ),
    "two_losses": (lambda m, b: ce(z := m(b[0]), b[1]) + ce(z, b[2]), lambda: loader(X, OTHER, Y), "cannot tell", 2),
}


@pytest.mark.parametrize(("step", "batches", "message", "getter"), STOPS.values(), ids=STOPS)
def test_doubtful_labels_stop_the_sanity_check_until_they_are_named(step, batches, message, getter):
    run = trainer(lac())
    with pytest.raises(ValueError, match=f"{message}.*get_labels"):
        run.fit(classifier(step), loader(), batches())
    assert run.global_step == 0
    validate(callback := lac(get_labels=getter), classifier(step), batches())
    assert_read(callback)


def test_getters_overrule_the_loss_with_a_warning():
    with pytest.warns(tacp.ConformalWarning, match="other labels than `get_labels`"):
        validate(callback := lac(get_labels=2), classifier(lambda m, b: ce(m(b[0]), b[1])), loader(X, OTHER, Y))
    assert_read(callback)
    callback = lac(get_logits=lambda m, b, out: m(b[0]), get_labels=1, ignore_index=None)
    with pytest.warns(tacp.ConformalWarning, match="loss scores 10 rows"):
        validate(callback, classifier(RIGHT["seeds"][0]), loader(X, Y))
    assert_read(callback)


def test_a_part_of_the_rows_that_cannot_be_traced_stops():
    model = classifier(lambda m, b: ce(m(b["x"])[b["keep"]] + LOG_PRIOR, b["y"][b["keep"]]))
    with pytest.raises(ValueError, match=f"scores {MASK[:32].sum()} rows, but ConformalCallback read 32"):
        validate(lac(), model, masked())
    validate(callback := lac(get_labels=lambda m, b, out: b["y"].where(b["keep"], -100)), model, masked())
    assert_read(callback, MASK)


def test_a_batch_without_a_loss_does_not_bring_back_its_rows():
    model = classifier(lambda m, b: ce(m(b["x"])[b["keep"]], b["y"][b["keep"]]) if b["keep"].any() else None)
    keep = MASK & (torch.arange(160) >= 32)
    with pytest.raises(ValueError, match="some batches have no loss"):
        validate(lac(), model, dicts(x=X, y=Y, keep=keep))
    for step, getter in (
        (model, lambda m, b, out: b["y"].where(b["keep"], -100)),
        (classifier(RIGHT["mask"][0]), None),
    ):
        validate(callback := lac(get_labels=getter), step, dicts(x=X, y=Y, keep=keep))
        assert_read(callback, keep)


@pytest.mark.parametrize(
    ("name", "precision"),
    [("mask", "bf16-true"), ("mask_nll", "bf16-mixed"), ("balanced", "bf16-mixed"), ("mask_nll", "64-true")],
)
def test_other_precisions(name, precision, device):
    step, batches, rows = RIGHT[name]
    validate(callback := lac(), classifier(step), batches(), device, precision=precision)
    assert_read(callback, rows, X[:, :K] if precision == "64-true" else X[:, :K].bfloat16())


def test_masks_that_no_watched_loss_applies_are_reported():
    model = classifier(lambda m, b: ce(m(b["x"]), b["y"], reduction="none")[b["keep"]].mean())
    with pytest.warns(tacp.ConformalWarning, match=r"may mask its loss by batch\['keep'\]"):
        validate(lac(), model, masked())


def test_a_label_that_the_modules_metrics_ignore_stops():
    model = classifier(lambda m, b: m(b[0]).sum())
    model.metric = torchmetrics.Accuracy("multiclass", num_classes=K, ignore_index=0)
    with pytest.raises(ValueError, match=r"metric\.ignore_index` is 0"):
        validate(lac(), model, loader(X, Y))
    for ignored, rows in ((0, Y != 0), (None, ALL)):
        validate(callback := lac(ignore_index=ignored), model, loader(X, Y))
        assert_read(callback, rows)


@pytest.mark.parametrize("place", ["step", "views", "batch"])
def test_repeated_examples_stop(place):
    steps = {"step": repeated, "views": lambda m, b: {k: v.unflatten(0, (-1, 5)) for k, v in repeated(m, b).items()}}
    model = classifier(steps.get(place, lambda m, b: ce(m(b[0]), b[1])))
    if place == "batch":
        model.on_after_batch_transfer = lambda b, _: (b[0].repeat(5, 1), b[1].repeat(5))
    with pytest.raises(ValueError, match="160 rows for 32 examples"):
        validate(lac(), model, loader(X, Y))
    getters = {"get_logits": lambda m, b, out: m(b[0]), "get_labels": 1}
    if place == "batch":
        getters = {
            "get_logits": lambda m, b, out: m(b[0]).view(5, -1, K).mean(0),
            "get_labels": lambda m, b, out: b[1].view(5, -1)[0],
        }
    validate(callback := lac(**getters), model, loader(X, Y))
    assert_read(callback)


OTHER_LOGITS = {
    "averaged": lambda m, b: ce(m.other(b[0]), b[1]),
    "adjusted": lambda m, b: ce(m(b[0]) - LOG_PRIOR, b[1]),
    "adjusted_accuracy": lambda m, b: accuracy_of(m(b[0]) - LOG_PRIOR, b[1]),
    "adjusted_after_the_loss": lambda m, b: ce(z := m(b[0]), b[1]) + (z - LOG_PRIOR).argmax(1).sum(),
    "prepared": lambda m, b: ce(m.net(b[0] / 2), b[1]),
    "augmented": lambda m, b: ce(m(b[0].repeat(2, 1) / 2), b[1].repeat(2)),
}


@pytest.mark.parametrize("step", OTHER_LOGITS.values(), ids=OTHER_LOGITS)
def test_other_logits_give_one_warning_and_forwards_are_taken(step):
    model, callback = classifier(step, lambda m, x: m.net(x).log_softmax(-1)), lac()
    with pytest.warns(tacp.ConformalWarning, match=r"took the logits from .*`forward`.*get_logits") as caught:
        trainer(callback, max_epochs=1).fit(model, loader(X[:8], Y[:8]), loader(X, Y))
    assert sum(item.category is tacp.ConformalWarning for item in caught) == 1
    assert_calibrated_for(callback.predictor, model, (X, Y))
    validate(callback := lac(get_logits=lambda m, b, out: m.other(b[0])), model, loader(X, Y))
    assert_read(callback, logits=2 * X[:, :K])


@pytest.mark.parametrize("sign", ["neighbours", "loss", "attribute"])
def test_features_are_refused(sign):
    steps = {"neighbours": nearest, "loss": lambda m, b: ce(m(b[0])[:, :K], b[1]), "attribute": lambda m, b: None}
    model = classifier(steps[sign], lambda m, x: torch.cat([x, x[:, :1]], 1))
    if sign == "attribute":
        model.num_classes = K
    with pytest.raises(ValueError, match=r"float32\[32, 7\] .* seem to be features"):
        validate(lac(), model, loader(X, Y))


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize("returns", [False, True])
def test_the_advice_for_one_logit_works(shape, returns):
    logit, labels = X[:, 0] - 0.7, (Y == 0).float()
    model = classifier(lambda m, b: m(b[0]) if returns else m(b[0]).sum(), lambda m, x: (x[:, 0] - 0.7).view(shape))
    with pytest.raises(ValueError, match="one logit") as error:
        validate(lac(), model, loader(X, labels.view(shape)))
    run = trainer(callback := lac(**line_in(error), predict_sets=True))
    run.validate(model, loader(X, labels.view(shape)), verbose=False)
    both = torch.stack([torch.zeros(160), logit], 1)
    assert_read(callback, logits=both, labels=labels.long())
    sets = 1 - both.double().softmax(1) <= lac_threshold(both, labels.long())
    served = eval(
        re.search("serve `(.*?)`", str(error.value))[1],
        {"torch": torch, "predictor": callback.predictor, "z": model(X)},
    )
    assert torch.equal(served.view(160, 2), sets)
    assert torch.equal(torch.cat(run.predict(model, loader(X))).view(160, 2), sets)


def test_predicted_samples_are_not_taken_for_classes(tmp_path):
    model, run = classifier(lambda m, b: m(b[0])), trainer(lac(predict_sets=True))
    model.predict_step = lambda batch, batch_idx=0: torch.stack([model(batch[0])] * K, -1)
    run.validate(model, loader(X, Y), verbose=False)
    run.save_checkpoint(path := tmp_path / "a.ckpt", weights_only=True)
    for other, start in ((run, None), (trainer(lac(predict_sets=True)), path)):
        with pytest.raises(ValueError, match="do not have the calibrated shape"):
            other.predict(model, loader(X), ckpt_path=start)
    with pytest.warns(tacp.ConformalWarning, match="may not have the calibrated shape"):
        trainer(tacp.ConformalCallback(tacp.load(path), predict_sets=True)).predict(model, loader(X))


def test_weights_come_with_the_same_rows_as_the_labels():
    callback, weights = lac(get_weights="weight"), 1 + OTHER / 10
    validate(callback, classifier(RIGHT["mask"][0]), dicts(x=X, y=Y, keep=MASK, weight=weights))
    assert torch.equal(callback.predictor.calibration.weights, weights[MASK].double())


@pytest.mark.parametrize(
    ("part", "getter", "compilations"),
    [("child", None, 1), ("child", lambda m, b, out: m.net(b[0]), 1), ("step", None, 2), ("step", "logits", 1)],
)
def test_compiled_code_is_checked_and_not_compiled_again_and_again(part, getter, compilations):
    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    graphs, callback = [], lac(get_logits=getter)
    key = "logits" if getter == "logits" else "other"
    model = classifier(lambda m, b: {key: (z := m(b[0])), "loss": ce(z, b[1], ignore_index=0)})
    if part == "child":
        model.net = torch.compile(model.net, backend=backend, fullgraph=True)
    else:
        model = torch.compile(model, backend=backend, fullgraph=True)
    for _ in range(3):
        validate(callback, model, loader(X, Y, batch_size=80))
    assert_read(callback, Y != 0)
    assert len(graphs) == compilations  # a step's first batch, which shows where the logits are, and the later ones


def test_a_copy_that_a_step_makes_is_a_module_of_its_own():
    copies = []
    validate(lac(), model := classifier(lambda m, b: copies.append(copy.deepcopy(m.net))), loader(X, Y))
    copies[0].weight = nn.Parameter(torch.zeros(K, FEATURES))
    assert not copies[0](X).any()
    assert torch.equal(model.net(X), X[:, :K])


def test_attention_keeps_its_fast_path():
    """Only there are the outputs at padded places zero."""
    seen, padding = [], torch.arange(8).expand(20, 8) > 5
    model = classifier(
        lambda m, b: seen.append(m(b[0])), lambda m, x: m.net(m.encoder(x, src_key_padding_mask=padding))
    )
    model.encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(FEATURES, 2, 8, batch_first=True), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for callbacks in ([], [lac()]):
            trainer(*callbacks).validate(model, loader(X.view(20, 8, -1), Y.view(20, 8), batch_size=50), verbose=False)
    assert torch.equal(*seen)
    assert not seen[1][padding].any()


@pytest.mark.parametrize("largest", [True, False])
def test_a_loss_on_the_hardest_or_easiest_rows_does_not_narrow_the_calibration(largest):
    def step(self, batch):
        logits = self(batch[0])
        losses = -logits.log_softmax(-1)[range(len(logits)), batch[1]]
        rows = losses.argsort(descending=largest)[: len(logits) // 2]
        return ce(logits[rows], batch[1][rows])

    with pytest.raises(ValueError, match="hardest or its easiest rows"):
        validate(lac(), classifier(step), loader(X, Y, batch_size=80))
    callback = lac(get_logits=lambda module, batch, outputs: module(batch[0]), get_labels=1)
    with pytest.warns(tacp.ConformalWarning, match="What the getters give was used"):
        validate(callback, classifier(step), loader(X, Y, batch_size=80))
    assert_read(callback)
