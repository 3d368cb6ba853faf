"""The code of docs/recipes.md, run on tiny models and held to thresholds that NumPy works out."""

import functools
import math
import warnings
from fractions import Fraction
from unittest import mock

import manual
import numpy as np
import pytest
import torch
from processes import LOOPBACK, start_method
from torch.utils.data import DataLoader, TensorDataset

import tacp_torch as tacp

PAGE = "docs/recipes.md"
COUNTS = [40, 20, 10, 5]
SERVING = "Serving a model that takes a dict or returns an output object"
TINY = {"vocab_size": 30, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")  # the networks are untrained


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    with mock.patch.dict("os.environ", LOOPBACK):  # the trainers leave variables behind
        yield


def follow(heading, **given):
    return manual.run(PAGE, heading, **manual.run(PAGE, "Recipes", counts=COUNTS) | given)


def thresholds_of(scores, labels, groups):
    """`[K]`: the conformal quantile at α = 0.1 of the true labels' `scores` `[N, K]`, in each class's group."""
    labels, groups = np.asarray(labels), np.asarray(groups)
    own = scores[np.arange(len(labels)), labels]
    by_class = [np.sort(own[groups[labels] == group]) for group in groups]
    return np.array([rows[math.ceil((len(rows) + 1) * Fraction(9, 10)) - 1] for rows in by_class])


def pas(probs, counts=COUNTS):
    return -np.asarray(probs, dtype=np.float64) / (np.array(counts) / sum(counts))


def assert_pas_on_bands(predictor, probs, labels, counts=COUNTS):
    expected = thresholds_of(pas(probs, counts), labels, tacp.frequency_bands(counts))
    np.testing.assert_allclose(predictor.thresholds, expected, rtol=1e-5)
    return expected


def bert(kind="BertForSequenceClassification", **options):
    transformers = pytest.importorskip("transformers")
    config = transformers.BertConfig(num_labels=len(COUNTS), initializer_range=0.5, **TINY, **options)
    return getattr(transformers, kind)(config).eval()


def texts(rows, length):
    mask = torch.arange(length) < torch.randint(3, length + 1, (rows, 1))
    return {"input_ids": torch.randint(1, 30, (rows, length)) * mask, "attention_mask": mask.long()}


@pytest.mark.parametrize("trainer", ["Hugging Face's `Trainer`", "Lightning Fabric"])
def test_the_trainers_that_the_callback_refuses_have_a_heading(trainer):
    pytest.importorskip("lightning")
    callback = tacp.ConformalCallback(tacp.ConformalPredictor(tacp.LAC()))
    with pytest.raises(TypeError, match=rf"given to {trainer}\..* docs/recipes\.md"):
        (callback.on_after_setup if "Fabric" in trainer else callback.on_init_end)()
    assert manual.blocks(PAGE, trainer)


@pytest.mark.parametrize("case", ["texts", "texts and hidden states", "tokens", "tokens and argmax", "lists"])
def test_hugging_face(case):
    transformers = pytest.importorskip("transformers")
    inputs = texts(203, 6)
    if "tokens" in case:
        model = bert("BertForTokenClassification")
        labels = torch.randint(4, (203, 6)).where(inputs["attention_mask"] == 1, -100)
    else:
        model, labels = bert(output_hidden_states=case != "texts"), torch.randint(4, (203,))
    rows = [{name: column[row] for name, column in (inputs | {"labels": labels}).items()} for row in range(203)]
    arguments = transformers.TrainingArguments("out", per_device_eval_batch_size=64, use_cpu=True, report_to=[])
    arguments.eval_do_concat_batches = case != "lists"
    trainer = transformers.Trainer(model, arguments)
    if "argmax" in case:
        trainer.preprocess_logits_for_metrics = lambda logits, labels: logits.argmax(-1)
        trainer.compute_metrics = lambda output: {"accuracy": (output.predictions == output.label_ids).mean()}
    follow("Hugging Face's `Trainer`", trainer=trainer, calibration_set=rows)

    probs = model(**inputs).logits.detach().softmax(-1)
    assert_pas_on_bands(tacp.load("out/predictor.tacp"), probs[labels >= 0], labels[labels >= 0])


def fabric_process(fabric):
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(5, 4), torch.nn.Dropout(0.5))
    inputs, labels = torch.randn(203, 5), torch.randint(4, (203,))
    loader = DataLoader(TensorDataset(inputs, labels), batch_size=64)
    names = follow("Lightning Fabric", fabric=fabric, model=fabric.setup(net), calibration_loader=loader)
    for predictor in (names["predictor"], tacp.load("predictor.tacp")):
        assert_pas_on_bands(predictor, net[0](inputs).detach().softmax(-1), labels)


@pytest.mark.parametrize("devices", [1, 2])
def test_fabric(devices):
    lightning = pytest.importorskip("lightning")
    strategy = lightning.fabric.strategies.DDPStrategy(start_method=start_method()) if devices > 1 else "auto"
    lightning.Fabric(accelerator="cpu", devices=devices, strategy=strategy).launch(fabric_process)
    assert tacp.load("predictor.tacp").band_summary().rows.sum() == 203


def table(names):
    """Gaussian classes. `names` go from common to rare, which is not the order of `classes_`."""
    random, shares = np.random.RandomState(0), 0.6 ** np.arange(len(names))
    given = {}
    for part, rows in (("train", 600), ("cal", 1500), ("new", 1500)):
        labels = random.choice(len(names), rows, p=shares / shares.sum())
        given[f"X_{part}"] = random.randn(rows, len(names)) + 1.5 * np.eye(len(names))[labels]
        given[f"y_{part}"] = np.array(names)[labels]
    return given


@pytest.mark.parametrize("names", [["fox", "cat", "owl", "dog"], [7, 1, 30, 2]])
def test_scikit_learn(names):
    given = table(names)
    classifier = pytest.importorskip("sklearn.linear_model").LogisticRegression()
    left = follow(
        "scikit-learn's `predict_proba`", classifier=classifier.fit(given["X_train"], given["y_train"]), **given
    )

    classes, counts = np.unique(given["y_train"], return_counts=True)
    labels = np.searchsorted(classes, given["y_cal"])
    limits = assert_pas_on_bands(left["predictor"], classifier.predict_proba(given["X_cal"]), labels, counts)
    expected = pas(classifier.predict_proba(given["X_new"]), counts) <= limits
    assert [sorted(answer) for answer in left["answers"]] == [classes[row].tolist() for row in expected]


def test_noise_shrinks_the_sets_of_tied_votes():
    given = table(list("abcdefgh"))
    classifier = pytest.importorskip("sklearn.neighbors").KNeighborsClassifier(3)
    classifier.fit(given["X_train"], given["y_train"])
    with pytest.warns(tacp.ConformalWarning, match="mass of ties"):
        tied = follow("scikit-learn's `predict_proba`", classifier=classifier, **given)
    with warnings.catch_warnings():
        warnings.simplefilter("error", tacp.ConformalWarning)
        left = manual.run(PAGE, "Tied votes", **tied)

    cal, new = (np.searchsorted(classifier.classes_, given[name]) for name in ("y_cal", "y_new"))
    assert_pas_on_bands(left["predictor"], left["cal_probs"], cal, tied["counts"].tolist())
    assert left["sets"][range(len(new)), new].float().mean() == pytest.approx(0.9, abs=0.03)
    assert left["sets"].sum() < 0.9 * sum(map(len, tied["answers"]))


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_one_logit(shape):
    class Model(torch.nn.Module):
        def forward(self, inputs):
            return (inputs.sum(1) - 2).reshape(shape)

    targets = (torch.rand(500) < 0.1).float()
    inputs, new = torch.randn(500, 3) + targets[:, None], torch.randn(300, 3) + 0.5
    left = follow("A binary model with one logit", model=Model(), cal_inputs=inputs, cal_targets=targets.reshape(shape))

    def scores(inputs):
        positive = 1 / (1 + np.exp(2 - inputs.double().numpy().sum(1)))
        return np.stack([positive, 1 - positive], 1)

    expected = thresholds_of(scores(inputs), targets.long(), [0, 1])
    np.testing.assert_allclose(left["predictor"].thresholds, expected, atol=1e-6)
    np.testing.assert_array_equal(left["served"](new), scores(new) <= expected)


def test_a_model_with_keywords_and_an_output_object_is_served(monkeypatch):
    runtime = pytest.importorskip("onnxruntime")
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager"))  # no C++ compiler
    model, labels, inputs = bert().requires_grad_(False), torch.randint(4, (300,)), texts(300, 8)
    predictor = manual.run(PAGE, "Recipes", counts=COUNTS)["predictor"].calibrate(model(**inputs).logits, labels)
    predictor.save("predictor.tacp")
    limits = assert_pas_on_bands(predictor, model(**inputs).logits.softmax(-1), labels)
    left = follow(SERVING, model=model, **texts(2, 6))

    session = runtime.InferenceSession("sets.onnx")
    for batch in (texts(50, 9), texts(1, 4)):
        expected = pas(model(**batch).logits.softmax(-1)) <= limits
        assert len(expected) == 1 or 0 < expected.mean() < 1
        for served in (left["served"], left["compiled"], left["program"].module()):
            np.testing.assert_array_equal(served(batch), expected)
        feed = {name: column.numpy() for name, column in batch.items()}
        np.testing.assert_array_equal(session.run(["sets"], feed)[0], expected)
