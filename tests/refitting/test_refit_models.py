"""Users' models and batches as they are. Each must give the layer that its stored features give."""

import copy

import pytest
import torch
from refit_kit import assert_same_layer, batched, problem, refit
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import tacp_torch as tacp
from tacp_torch.support.messages import ConformalError

pytestmark = pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning", "ignore:`refit_head` shows no gain")
P = problem()
TRAIN, HELD_OUT = [tensor[:800] for tensor in P.train], P.rows(400, 1)


@pytest.fixture(scope="module")
def expected():
    return refit(P.layer, TRAIN, HELD_OUT)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Net(nn.Module):
    """Its head is not its last module."""

    def __init__(self, ending=lambda net, x: net.head(x)):
        super().__init__()
        self.head, self.other, self.ending = copy.deepcopy(P.layer), nn.Linear(16, 24), ending
        self.dropout, self.norm = nn.Dropout(), nn.BatchNorm1d(16)

    def forward(self, x):
        if x.ndim == 2:
            self.norm(x)
        return self.ending(self, self.dropout(x))


class TwoInputs(Net):
    def forward(self, left, right):
        return self.head(torch.cat([left, right], -1))


FORMS = {
    "a spare layer": (Net(lambda net, x: (net.other(x), net.head(x))[1]), lambda x, y: (x, y)),
    "features beside": (Net(lambda net, x: (x, net.head(x))), lambda x, y: [x, y[:, None]]),
    "named logits": (
        Net(lambda net, x: {"aux": net.other(x), "logits": net.head(x)}),
        lambda x, y: {"x": x, "label": y},
    ),
    "called twice": (Net(lambda net, x: (net.head(-x), net.head(input=x))[1]), lambda x, y: (x, y)),
    "arrays": (Net(), lambda x, y: (x.double().numpy(), y.int().numpy())),
    "paths beside": (Net(), lambda x, y: (x, y, ["path"] * len(y))),
    "stored, in a dict": (P.layer, lambda x, y: {"features": x, "id": y, "labels": y.tolist()}),
    "two inputs": (TwoInputs(), lambda x, y: (x[:, :5], x[:, 5:], y)),
    "two inputs, nested": (TwoInputs(), lambda x, y: ((x[:, :5], x[:, 5:]), y)),
    "two inputs, by name": (TwoInputs(), lambda x, y: {"right": x[:, 5:], "left": x[:, :5], "id": y, "target": y}),
    "tokens": (Net(), lambda x, y: (x.view(-1, 4, 16), y.view(-1, 4))),
    "classes second": (Net(lambda net, x: net.head(x).transpose(1, 2)), lambda x, y: (x.view(4, 4, 16), y.view(4, 4))),
    "time first": (
        Net(lambda net, x: net.head(x.transpose(0, 1)).transpose(0, 1)),
        lambda x, y: (x.view(4, 4, 16), y.view(4, 4)),
    ),
    "padding": (
        Net(),
        lambda x, y: (
            functional.pad(x[None], (0, 0, 0, 3), value=torch.nan),
            functional.pad(y[None], (0, 3), value=-100),
        ),
    ),
    "one token": (Net(lambda net, x: net.head(x)[:, 1]), lambda x, y: (torch.stack([-x, x, 2 * x], 1), y)),
    "data parallel": (nn.DataParallel(Net()), lambda x, y: (x, y)),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_model_and_batch(form, expected):
    model, shaped = FORMS[form]
    train, held_out = ([shaped(*batch) for batch in batched(rows, 16)] for rows in (TRAIN, HELD_OUT))
    assert_same_layer(tacp.refit_head(model, train, held_out, report=None).cpu(), expected)


def test_a_model_that_was_compiled_and_has_run(expected):
    for model in (torch.compile(Net(), backend="eager"), nn.Sequential(torch.compile(Net(), backend="eager"))):
        with torch.no_grad():
            model.eval()(HELD_OUT[0][:128])
        assert_same_layer(refit(model, TRAIN, HELD_OUT), expected)


def test_the_last_layer_does_not_run_on_the_training_rows():
    model, calls = Net(), []
    model.head.register_forward_hook(lambda *_: calls.append(None))
    refit(model, TRAIN, HELD_OUT)
    assert len(calls) == 3  # of eleven batches


def test_several_heads_need_a_choice(expected):
    model = Net(lambda net, x: (net.other(x), net.head(x)))
    with pytest.raises(ConformalError, match=r"several linear layers: 'other' and 'head'. Name the classifier"):
        refit(model, TRAIN, HELD_OUT)
    for layer in ("head", model.head):
        assert_same_layer(refit(model, TRAIN, HELD_OUT, layer=layer), expected)


class Cosine(nn.Linear):
    def forward(self, x):
        return 16 * functional.linear(functional.normalize(x), functional.normalize(self.weight))


@pytest.mark.parametrize(
    ("model", "layer", "message"),
    [
        (Net(lambda net, x: net.head(x).softmax(-1)), None, "a softmax seems to follow it. Pass the model without"),
        (Net(lambda net, x: net.head(x).log_softmax(-1)), None, "Something changes it afterwards"),
        (Net(lambda net, x: net.head(x).div_(1.01)), "head", "Something changes it afterwards"),
        (Net(lambda net, x: net.head(x) + net.head(x.flip(-1))), None, "Something changes it afterwards"),
        (Net(lambda net, x: net.head(x) + net.other(x)), None, "may average several heads"),
        (Net(lambda net, x: x @ functional.normalize(net.head.weight).T), None, "as a cosine head does"),
        (nn.Sequential(Cosine(16, 24)), None, "the Cosine '0' is not its weight times its input"),
        (nn.Sequential(nn.Linear(16, 8), nn.Linear(8, 24)), "0", "does not come from a linear layer that was looked"),
        (nn.Sequential(nn.Linear(16, 1)), None, "has one output"),
        (nn.ReLU(), None, "has no nn.Linear"),
        (Net(), "fc", "is no part of the model: 'fc'.* They end with 'head', 'other'"),
        (Net(), P.layer, "is no part of the model"),
        (Net(), "norm", "must be an nn.Linear, but is a BatchNorm1d"),
    ],
)
def test_an_output_that_is_not_the_layers_is_refused(model, layer, message):
    with pytest.raises(ConformalError, match=message):
        refit(model, TRAIN, HELD_OUT, layer=layer)


def failing(batches, error):
    yield from batches
    raise error


@pytest.mark.parametrize("error", [None, OSError, KeyboardInterrupt, "in the model"])
def test_weights_modes_and_hooks_are_as_before(error):
    def state():
        hooks = [
            (list(m._forward_hooks), list(m._forward_pre_hooks), dict(m._forward_hooks_with_kwargs))
            for m in model.modules()
        ]
        return [m.training for m in model.modules()], hooks, {k: v.tolist() for k, v in model.state_dict().items()}

    model = Net()
    model.other.eval()
    model.head.register_forward_hook(lambda *_: None)
    before = state()
    if error is None:
        refit(model, TRAIN, HELD_OUT)
    elif error == "in the model":
        with pytest.raises(RuntimeError):
            refit(model, (TRAIN[0][:, :5], TRAIN[1]), HELD_OUT)
    else:
        with pytest.raises(error):
            tacp.refit_head(model, failing(batched(TRAIN), error), batched(HELD_OUT))
    assert state() == before
    assert torch.is_grad_enabled()


def assert_refits(model, head, batches, features_of=lambda features, batch: features):
    """Against the features that a plain hook on `head` collects."""
    found, seen = tacp.refit_head(model, batches[:3], batches[3:], report=None), []
    with torch.no_grad(), head.register_forward_pre_hook(lambda _, args: seen.append(args[0])):
        for batch in batches:
            if isinstance(batch, tuple):
                model.eval()(batch[0])
            else:
                model.eval()(input_ids=batch["input_ids"], attention_mask=batch["attention_mask"])
    labels = [batch[1] if isinstance(batch, tuple) else batch.get("labels", batch.get("label")) for batch in batches]
    stored = list(zip(map(features_of, seen, batches), labels, strict=True))
    assert_same_layer(found, tacp.refit_head(head, stored[:3], stored[3:], report=None), 1e-5)
    head.load_state_dict(found.state_dict())


def pictures():
    return [(torch.randn(12, 3, 32, 32), torch.randint(5, (12,))) for _ in range(6)]


@pytest.mark.parametrize(("name", "head"), [("shufflenet_v2_x0_5", "fc"), ("mobilenet_v3_small", "classifier.3")])
def test_torchvision(name, head):
    model, batches = pytest.importorskip("torchvision").models.get_model(name, num_classes=5), pictures()
    assert_refits(model, model.get_submodule(head), batches)


def test_timm():
    timm = pytest.importorskip("timm")
    small = {"num_classes": 5, "img_size": 32, "depth": 1, "embed_dim": 24}
    for model in (timm.create_model("vit_tiny_patch16_224", **small), timm.create_model("test_resnet", num_classes=5)):
        nn.init.normal_(model.get_classifier().weight)
        assert_refits(model, model.get_classifier(), pictures())
    distilled = timm.create_model("deit_tiny_distilled_patch16_224", **small)
    with pytest.raises(ConformalError, match=r"'head' and 'head_dist'\. It may average several heads"):
        tacp.refit_head(distilled, pictures(), pictures())


def test_a_convolutional_head_is_refused():
    model = nn.Sequential(nn.Linear(16, 8), nn.Unflatten(1, (8, 1, 1)), nn.Conv2d(8, 24, 1), nn.Flatten())
    with pytest.raises(ConformalError, match="may be a convolution"):
        refit(model, TRAIN, HELD_OUT)


def test_lightning(expected):
    class Module(pytest.importorskip("lightning").LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Net()

    train, held_out = (DataLoader(TensorDataset(*rows), 100, shuffle=True) for rows in (TRAIN, HELD_OUT))
    with pytest.raises(ConformalError, match="has no `forward`"):
        tacp.refit_head(Module(), train, held_out)
    Module.forward = lambda self, x: self.net(x)
    assert_same_layer(tacp.refit_head(Module(), train, held_out, report=None), expected)


def texts(transformers, key, by_token=False):
    batches = []
    for length in range(5, 11):
        mask = torch.arange(length) < torch.randint(2, length + 1, (12, 1))
        labels = torch.randint(5, mask.shape).masked_fill(~mask, -100) if by_token else torch.randint(5, (12,))
        tokens = torch.randint(1, 50, mask.shape) * mask
        batches.append(transformers.BatchEncoding({"input_ids": tokens, "attention_mask": mask.long(), key: labels}))
    return batches


def test_transformers():
    transformers = pytest.importorskip("transformers")
    small = {"vocab_size": 50, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "num_labels": 5}
    bert = transformers.BertConfig(**small, intermediate_size=16)
    model = transformers.BertForSequenceClassification(bert)
    assert_refits(model, model.classifier, texts(transformers, "label"))
    model = transformers.BertForTokenClassification(bert)
    assert_refits(model, model.classifier, texts(transformers, "labels", by_token=True))

    gpt2 = transformers.GPT2Config(**small, pad_token_id=0, bos_token_id=1, eos_token_id=1)
    model = transformers.GPT2ForSequenceClassification(gpt2)

    def last_token(features, batch):
        return features[torch.arange(12), batch["attention_mask"].sum(1) - 1]

    assert_refits(model, model.score, texts(transformers, "labels"), last_token)

    model, batches = transformers.GPT2LMHeadModel(gpt2), texts(transformers, "labels", by_token=True)
    with pytest.warns(tacp.ConformalWarning, match=r"wte\.weight and lm_head\.weight are tied"):
        assert tacp.refit_head(model, batches[:3], batches[3:], report=None).weight.shape == (50, 16)
    with pytest.raises(ConformalError, match="Shift them"):
        tacp.refit_head(model, batches, [{**batch, "labels": batch["input_ids"]} for batch in batches])


def test_what_may_be_an_optional_input_is_not_passed_over(expected):
    class Masked(Net):
        def forward(self, x, mask=1):
            return self.head(x * mask)

    def refitted(model, shaped):
        return tacp.refit_head(model, [shaped(*TRAIN)], [shaped(*HELD_OUT)], report=None)

    with pytest.raises(ConformalError, match="by their names in `forward`"):
        refitted(Masked(), lambda x, y: (2 * x, torch.full_like(x, 0.5), y))
    assert_same_layer(refitted(Masked(), lambda x, y: ({"x": 2 * x, "mask": torch.full_like(x, 0.5)}, y)), expected)
    assert_same_layer(refitted(Masked(), lambda x, y: (x, y, torch.ones(len(y)))), expected)
    assert_same_layer(refitted(Net(), lambda x, y: (x, -x, y)), expected)


def test_a_model_that_sorts_its_rows_is_refused_even_if_the_held_out_rows_are_sorted():
    def in_order(net, x):
        order = x[:, 0].argsort()
        return net.head(x[order])[order.argsort()]

    with pytest.raises(ConformalError, match="not that of the layer 'head'"):
        refit(Net(in_order), TRAIN, [tensor[HELD_OUT[0][:, 0].argsort()] for tensor in HELD_OUT])
