"""Heads that take the labels, and heads with several experts, stop with advice that works."""

import re

import pytest
import torch
from lightning_kit import FEATURES, K, data, dicts, lac, lac_threshold, loader, module_with, validate
from torch import nn
from torch.nn.functional import cross_entropy as ce
from torch.nn.functional import normalize, one_hot

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
X, Y = data(128)
SERVED = 5 * X[:, :K] / X.norm(dim=1, keepdim=True)


class CosineHead(nn.Module):
    def __init__(self, margin):
        super().__init__()
        self.centres, self.margin = nn.Parameter(torch.eye(K, FEATURES)), margin

    def forward(self, x, label=None):
        cosines = normalize(x) @ self.centres.T
        if label is not None:
            cosines = cosines - self.margin * (label if label.is_floating_point() else one_hot(label.flatten(), K))
        return 5 * cosines


def plain(m, x, y=None):
    return m.net.head(x, y)


def needing_labels(m, x, y):
    return m.net.head(x, y.long())


def with_loss(m, x, y=None):
    return {"logits": (z := m.net.head(x, y)), "loss": None if y is None else ce(z, y)}


def model_of(step, forward=plain, margin=0.35):
    model = module_with(step, forward)
    model.net = nn.ModuleDict({"head": CosineHead(margin)})
    return model


def assert_served(callback, logits=SERVED, labels=Y):
    assert callback.predictor.thresholds[0].item() == pytest.approx(lac_threshold(logits, labels), abs=1e-6)


HANDED = {
    "by position": lambda m, b: ce(m(*b), b[1]),
    "by name": lambda m, b: m(b[0], y=b[1]).sum(),
    "as a column": lambda m, b: ce(m(b[0], b[1][:, None].clone()), b[1]),
    "one-hot": lambda m, b: ce(m(b[0], one_hot(b[1], K).float()), b[1]),
    "returned": lambda m, b: m(*b),
    "returned by name": lambda m, b: {"logits": m(*b)},
    "as log-probabilities": lambda m, b: {"logits": m(*b).log_softmax(-1)},
    "scaled": lambda m, b: {"logits": 2 * m(*b)},
    "to a nested head": lambda m, b: {"logits": m.net.head(*b)},
    "to a nested head, for the loss": lambda m, b: ce(m.net.head(*b), b[1]),
    "in the step": lambda m, b: {"logits": 2 * (m(b[0]) - one_hot(b[1], K))},
}


@pytest.mark.parametrize("step", HANDED.values(), ids=HANDED)
def test_a_margin_stops_with_a_line_that_works(step, device):
    with pytest.raises(ValueError, match=r"depend on the labels|hands its head the labels") as error:
        validate(lac(), model_of(step), loader(X, Y), device)
    line = re.search(r"get_logits=(lambda [^`.]*?\]\))", str(error.value))[1]
    validate(callback := lac(get_logits=eval(line)), model_of(step), loader(X, Y), device)
    assert_served(callback)


def test_the_line_fits_a_dict():
    model, batches = model_of(lambda m, b: ce(m(b["image"], b["y"]), b["y"])), dicts(y=Y, image=X)
    with pytest.raises(ValueError, match=r"module\(batch\['image'\]\)"):
        validate(lac(), model, batches)
    validate(callback := lac(get_logits=lambda module, batch, outputs: module(batch["image"])), model, batches)
    assert_served(callback)


@pytest.mark.parametrize(
    ("forward", "step"),
    [
        (needing_labels, lambda m, b: m(b["x"], b["y"]).sum()),
        (with_loss, lambda m, b: m(**b)["loss"]),
        (lambda m, batch: m.net.head(batch["x"], batch["y"].long()), lambda m, b: m(b).sum()),
    ],
)
def test_labels_are_harmless_without_a_margin(forward, step):
    with pytest.raises(ValueError, match="depend on the labels"):
        validate(lac(), model_of(step, forward), dicts(x=X, y=Y))
    validate(callback := lac(), model_of(step, forward, margin=0), dicts(x=X, y=Y))
    assert_served(callback)


@pytest.mark.parametrize("options", [{}, {"precision": "bf16-mixed"}])
def test_a_margin_shows_in_a_batch_of_one_class_and_with_checks_off(options):
    callback = tacp.ConformalCallback(tacp.ConformalPredictor(tacp.LAC(), validate_args=False))
    model = model_of(HANDED["by position"], needing_labels, margin=0.1)
    with pytest.raises(ValueError, match="depend on the labels"):
        validate(callback, model, loader(X[Y.argsort()], Y.sort().values), **options)


def test_a_margin_for_the_loss_alone_is_harmless():
    def both(m, x, y):
        return {"logits": m.net.head(x), "loss": ce(m.net.head(x, y), y)}

    validate(callback := lac(), model_of(lambda m, b: m(*b), both), loader(X, Y))
    assert_served(callback)


def test_noise_is_no_margin():
    def noisy(m, x, y=None):
        return m.net.head(x) + 0.1 * torch.randn(len(x), K)

    assert validate(lac(), model_of(HANDED["by position"], noisy), loader(X, Y))["conformal/accuracy"] > 0.5


@pytest.mark.parametrize(("experts", "dim"), [(3, 1), (K, 1), (3, 0), (3, 2)])
@pytest.mark.parametrize("loss_of_each", [False, True])
def test_experts_are_sent_to_get_logits(experts, dim, loss_of_each):
    def forward(m, x):
        each = torch.stack([m.net.head(x) + x[:, :K] * (i - (experts - 1) / 2) for i in range(experts)], dim)
        return {"output": each.mean(dim), "logits": each}

    def step(m, b):
        found = m(b[0])
        return sum(ce(z, b[1]) for z in (found["logits"].unbind(dim) if loss_of_each else [found["output"]]))

    with pytest.raises(ValueError, match=r"as of experts.*get_logits") as error:
        validate(lac(), model_of(step, forward), loader(X, Y))
    assert "class_dim" not in str(error.value)
    validate(callback := lac(get_logits=lambda m, b, out: m(b[0])["output"]), model_of(step, forward), loader(X, Y))
    assert_served(callback)
