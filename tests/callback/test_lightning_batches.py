"""Finding logits and labels in modules as people write them."""

import gc
import weakref
from types import SimpleNamespace

import lightning.pytorch as pl
import pytest
import torch
from lightning_kit import (
    FEATURES,
    Echo,
    K,
    Net,
    assert_calibrated_for,
    assert_same_calibration,
    data,
    dicts,
    lac,
    lac_threshold,
    loader,
    module_with,
    outputs,
    trainer,
    tuned,
    validate,
)
from torch import nn

import tacp_torch as tacp

STEPS = {  # with the passes through the network that four batches may take
    "tensor": (lambda m, b: m.net(b[0]), 4),
    "dict": (lambda m, b: {"loss": torch.zeros(()), "logits": m.net(b[0])}, 4),
    "tuple": (lambda m, b: (torch.zeros(()), m.net(b[0]), b[1]), 4),
    "loss": (lambda m, b: m(b[0]).sum(), 4),
    "forward": (lambda m, b: m.forward(b[0]).sum(), 4),
    "in_place": (lambda m, b: m(b[0]).mul_(3).sum(), 4),
    "softmax": (lambda m, b: m(b[0]).softmax(-1), 4),
    "features": (lambda m, b: {"features": b[0], "loss": m(b[0]).sum()}, 4),
    "child": (lambda m, b: m.net(b[0]).sum(), 5),
    "augmented": (lambda m, b: (m(-b[0]) + m(b[0])).sum(), 12),
    "nothing": (lambda m, b: None, 4),
}


@pytest.mark.parametrize(("step", "passes"), STEPS.values(), ids=STEPS)
def test_logits_are_found_without_needless_passes(step, passes, device):
    model, callbacks, calls = module_with(step), [lac(), lac(name="second")], []
    model.net[0].register_forward_hook(lambda *args: calls.append(1))
    trainer(callbacks[0], device=device).validate(model, loader(), verbose=False)
    assert len(calls) == passes
    trainer(*callbacks).validate(model, loader(), verbose=False)
    assert not any("forward" in vars(part) for part in model.modules())
    for callback in callbacks:
        assert_calibrated_for(callback.predictor, model)


@pytest.mark.parametrize("adjust", [lambda z: z / 2, lambda z: z.div_(2)])
def test_a_forward_that_adjusts_the_networks_output_is_what_counts(adjust):
    model, callback = module_with(lambda m, b: m.net(b[0]).sum(), lambda m, x: adjust(m.net(x))), lac()
    validate(callback, model, loader())
    assert_calibrated_for(callback.predictor, model)


@pytest.mark.parametrize("step", [lambda m, b: m.head(m(b[0])).sum(), lambda m, b: m.head(m.net(b[0])).sum()])
def test_features_from_forward_are_not_taken_for_logits(step):
    model = module_with(step)
    model.net, model.head = model.net[:3], model.net[3]
    with pytest.raises(ValueError, match="seem to be features: the step works with 5 columns"):
        validate(lac(), model, loader())


def test_a_module_without_forward():
    class Bare(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.loss = Net().net, nn.CrossEntropyLoss()

        def validation_step(self, batch, batch_idx):
            self.loss(self.model(batch[0]), batch[1])

    model, callback = Bare(), lac()
    validate(callback, model, loader())
    assert_calibrated_for(callback.predictor, model.model)
    model.scale = nn.Parameter(torch.ones(()))  # now `model` may be only a part of the classifier
    with pytest.raises(ValueError, match="has no `forward`"):
        validate(callback, model, loader())


@pytest.mark.parametrize("step", [lambda m, b: m(**b), lambda m, b: m(**b).loss, lambda m, b: None])
def test_hugging_face_style(step):
    def forward(self, pixel_values, labels=None):
        return SimpleNamespace(loss=torch.zeros(()), logits=self.net(pixel_values))

    model, callback = module_with(step, forward), lac()
    validate(callback, model, dicts(pixel_values=data()[0], labels=data()[1]))
    assert_calibrated_for(callback.predictor, model.net)


def test_dict_batches_and_getters():
    features, labels = data()
    model, callback = module_with(lambda m, b: None), lac()
    validate(callback, model, dicts(image=features, target=labels))
    assert_calibrated_for(callback.predictor, model)
    callback = lac(
        get_logits=lambda module, batch, out: module(batch["a"]), get_labels=lambda _, batch, out: batch["b"]
    )
    validate(callback, model, dicts(a=features, b=labels))
    assert_calibrated_for(callback.predictor, model)


def test_a_compiled_step_is_not_recompiled_for_every_batch():
    def backend(graph, inputs):
        epochs.append(run.current_epoch)
        return graph.forward

    torch.compiler.reset()
    model, callback, epochs = Net(), lac(), []
    run = trainer(callback, max_epochs=3)
    run.fit(torch.compile(model, backend=backend, fullgraph=True), loader(batch_size=30), loader(batch_size=30))
    assert set(epochs) == {0}
    assert len(epochs) <= 3  # training, the first validation batch, and the later ones
    assert_calibrated_for(callback.predictor, model.net)


def test_the_module_is_not_kept_alive():
    model = Net()
    validate(lac(), model, loader())
    reference, model = weakref.ref(model), None
    gc.collect()
    assert reference() is None


def test_returned_features_are_not_taken_for_logits():
    model = module_with(lambda m, b: (m(b[0]).sum(), m.net[:3](b[0])))
    with pytest.raises(ValueError, match=r"float32\[32, 8\] from the step's output seem to be features"):
        validate(lac(), model, loader())


@pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
def test_the_returned_output_of_a_head_is_taken():
    model, callback = module_with(lambda m, b: m.head(m(b[0]))), lac()
    model.net, model.head = model.net[:3], model.net[3]
    validate(callback, model, loader())
    assert_calibrated_for(callback.predictor, nn.Sequential(model.net, model.head))


def test_features_that_no_call_exposes_are_reported():
    model = module_with(lambda m, b: m(b[0]).sum(), lambda m, x: m.net[:3](x).repeat(1, 8))
    with pytest.warns(tacp.ConformalWarning, match="64 columns, but no label is above 4"):
        validate(lac(), model, loader())


def test_returned_values_that_forward_does_not_give_are_reported():
    class Squashing(Net):
        def validation_step(self, batch, batch_idx):
            return self(batch[0]).sigmoid()

        test_step = predict_step = validation_step

    run = trainer(lac(predict_sets=True))
    for method in (run.validate, run.test, run.predict):
        with pytest.warns(tacp.ConformalWarning, match="`forward` gave other values") as caught:
            method(Squashing(), loader())
        assert sum("gave other values" in str(item.message) for item in caught) == 1


@pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
def test_log_probabilities_serve_as_logits():
    returning = module_with(lambda m, b: m(b[0]).log_softmax(-1))
    for model in (returning, module_with(lambda m, b: m(b[0]).sum(), lambda m, x: m.net(x).log_softmax(-1))):
        validate(callback := lac(), model, loader())
        assert_calibrated_for(callback.predictor, model.net)
    validate(lac(), returning, loader(), precision="bf16-true")
    validate(lac(), module_with(lambda m, b: {"logits": m(b[0]) / 2}), loader())


def test_a_predict_step_that_returns_probabilities():
    class Probable(Net):
        def predict_step(self, batch, batch_idx):
            return self(batch[0]).softmax(-1)

    model, callback = Probable(), lac(predict_sets=True)
    run = trainer(callback)
    run.validate(model, loader(), verbose=False)
    rows = data(seed=1)
    assert torch.equal(torch.cat(run.predict(model, loader(*rows))), callback.predictor(model.eval()(rows[0])))


TOKENS = torch.arange(40).view(4, 10) % K


@pytest.mark.parametrize(
    ("step", "batches", "message"),
    [
        (lambda m, b: None, lambda: loader(data()[0]), "found no labels.*get_labels"),
        (lambda m, b: None, lambda: loader(*data(), torch.arange(120) % K), "cannot tell which.*get_labels"),
        (lambda m, b: m(b[0]), lambda: loader(data()[0], data()[1][:, None], data()[1] * 0), "cannot tell which"),
        (lambda m, b: None, lambda: dicts(a=data()[0], y=data()[1]), "`forward` failed.*get_logits"),
        (lambda m, b: m.net(b[0] / 255).sum(), loader, "prepares its inputs.*get_logits"),
        (lambda m, b: m(b[0])[:, :1], loader, "two columns"),
        (lambda m, b: m(b[0]), lambda: loader(data()[0], torch.eye(K)[data()[1]]), "one-hot"),
        (lambda m, b: torch.zeros(4, 10, K), lambda: dicts(input_ids=TOKENS, labels=TOKENS), "causal"),
    ],
)
def test_what_is_not_found_is_reported_by_the_sanity_check(step, batches, message):
    run = trainer(lac())
    with pytest.raises(ValueError, match=message):
        run.fit(module_with(step), loader(), batches())
    assert run.global_step == 0


def test_tokens_do_not_depend_on_padding_or_batch_size():
    logits, labels = outputs(240)
    logits, labels = logits.view(40, 6, K), labels.view(40, 6)
    filler, ignored = torch.full((40, 3, K), torch.nan), torch.full((40, 3), -100)
    left = loader(torch.cat([filler, logits], 1), torch.cat([ignored, labels], 1), batch_size=7)
    first, second = tacp.ConformalCallback(tuned()), tacp.ConformalCallback(tuned())
    assert validate(first, Echo(), loader(logits, labels)) == validate(second, Echo(), left)
    assert_same_calibration(first.predictor, second.predictor)
    assert len(first.predictor.calibration.labels) == 240


def test_pixels():
    rows, labels = outputs(8 * 4 * FEATURES)
    labels[::5] = 255
    images = loader(rows.view(8, 4, FEATURES, K).movedim(-1, 1), labels.view(8, 4, FEATURES), batch_size=3)
    callback = tacp.ConformalCallback(tacp.ConformalPredictor(tacp.LAC(), class_dim=1), ignore_index=255)
    run = trainer(callback)
    run.validate(Echo(), images, verbose=False)
    threshold = lac_threshold(rows[labels != 255], labels[labels != 255])
    assert callback.predictor.thresholds[0].item() == pytest.approx(threshold, abs=1e-6)
    sizes = (1 - rows[labels != 255].double().softmax(-1) <= threshold).sum(1)
    logged = run.test(Echo(), images, verbose=False)[0]
    assert logged["conformal/test_avg_size"] == pytest.approx(sizes.double().mean().item())
