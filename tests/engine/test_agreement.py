"""Logits and labels that do not belong together are named, and those that do pass in silence."""

import itertools
import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from methods import GAUSSIAN, gaussian

import tacp_torch as tacp
from tacp_torch.data import example_outputs
from tacp_torch.engine.diagnostics.agreement import check_agreement, counts_out_of_order

KINDS = {"chance", "shifted", "predictions", "ties", "counts-order", "scale"}


def in_batches(predictor, logits, labels):
    calibrator = tacp.Calibrator(predictor)
    for batch in zip(logits.split(97), labels.split(97), strict=True):
        calibrator.update(*batch)
    calibrator.finish()


WAYS = {
    "calibrate": lambda predictor, *data: predictor.calibrate(*data),
    "Calibrator": in_batches,
    "run_trials": lambda predictor, *data: tacp.run_trials(
        predictor, *data, tacp.random_splits(len(data[1]), trials=3)
    ),
}


def findings(logits, labels, *parts, way="calibrate", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        WAYS[way](tacp.ConformalPredictor(*(parts or [tacp.LAC()]), **options), logits, labels)
    return {item.message.kind: str(item.message) for item in caught if item.message.kind in KINDS}


def votes(logits, count=30):
    drawn = torch.multinomial((3 * logits).softmax(-1), count, True, generator=torch.Generator().manual_seed(0))
    return torch.zeros_like(logits).scatter_add_(-1, drawn, torch.ones(drawn.shape)) / count


@pytest.fixture(scope="module")
def real():
    data = example_outputs()
    return data.logits.float(), data.labels


@pytest.mark.parametrize("way", WAYS)
def test_each_misread_is_named_by_every_way_in(real, way):
    logits, labels = real
    kept = labels < 99
    shifted = findings(logits[kept], labels[kept] + 1, way=way)
    top_1 = (logits[kept].argmax(-1) == labels[kept] + 1).float().mean()
    assert list(shifted) == ["shifted"]
    assert "`labels - 1`" in shifted["shifted"]
    assert f"{top_1:.1%}" in shifted["shifted"]
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    assert list(findings(logits, labels[order], way=way)) == ["chance"]
    assert list(findings(logits[::18], logits[::18].argmax(-1), way=way)) == ["predictions"]
    assert list(findings(votes(logits), labels, way=way, inputs="probs")) == ["ties"]
    assert not findings(logits, labels, way=way)
    assert not findings(logits, labels[order], way=way, validate_args=False)


@pytest.mark.parametrize("model", GAUSSIAN)
def test_misreads_of_other_models(model):
    logits, labels, counts = gaussian(*GAUSSIAN[model], rows=2000)
    assert list(findings(logits, labels.roll(1))) == ["chance"]
    assert list(findings(logits, logits.argmax(-1))) == ["predictions"]
    assert list(findings(logits, (labels - 1) % len(counts))) == ["shifted"]


def test_labels_from_a_constant_column_or_in_another_class_order(real):
    logits, labels = real
    assert list(findings(logits, torch.full_like(labels, 57))) == ["chance"]
    assert list(findings(logits, 99 - labels)) == ["chance"]


@pytest.mark.parametrize("score", [tacp.LAC(), tacp.APS(), tacp.RAPS(), tacp.PAS([1] * 100)], ids=repr)
def test_ties_are_found_under_any_score_and_in_logits(real, score):
    assert list(findings((votes(real[0]) + 1e-6).log(), real[1], score)) == ["ties"]


@pytest.mark.parametrize("model", ["accurate", "binary"])
def test_one_hot_rows_are_a_trouble_only_where_they_fill_the_sets(model):
    logits, labels, counts = gaussian(*GAUSSIAN[model], rows=500)
    one_hot = torch.eye(len(counts))[logits.argmax(-1)]
    assert list(findings(one_hot, labels, tacp.APS(randomized=False), inputs="probs")) == ["ties"]
    assert not findings(one_hot, labels, tacp.LAC(), inputs="probs")


@pytest.mark.parametrize("rows", [20, 60, 120, 500, 5000])
@pytest.mark.parametrize("model", [*GAUSSIAN.values(), (2, 100, 1.0), (3, 1, 0.8), (10, 1, 5.0), (10, 1, 9.0)], ids=str)
def test_quiet_on_good_simulated_models(model, rows):
    """Among them are one that never ranks its rare class first, and two that are right in nearly every row."""
    for seed in range(8):
        logits, labels, _ = gaussian(*model, rows=rows, seed=seed)
        score = (tacp.LAC(), tacp.APS())[seed < 4]
        assert not findings(logits, labels, score)
        assert set(findings(logits / 30, labels, score)) <= {"scale"}


@pytest.mark.parametrize("file", ["cifar100lt_resnet32", "tokens1000", "simplequestions", "cifar100_softmax_fp16"])
def test_quiet_on_real_data(data_dir, file):
    arrays = np.load(data_dir / f"{file}.npz")
    kind = "logits" if "logits" in arrays else "probs"
    values, labels = torch.from_numpy(arrays["logits" if kind == "logits" else "softmax"]), arrays["labels"]
    values, labels = values[labels >= 0], labels[labels >= 0]
    for step in (1, 7, 60):
        for score in (tacp.LAC(), tacp.APS(), tacp.RAPS(), tacp.TopK()):
            assert not findings(values[::step], labels[::step], score, inputs=kind)


def cosines(rows=2000, classes=30):
    generator = torch.Generator().manual_seed(0)
    centres, counts = torch.randn(classes, 32, generator=generator), 0.85 ** torch.arange(classes)
    labels = torch.multinomial(counts, rows, True, generator=generator)
    features = centres[labels] + 2.5 * torch.randn(rows, 32, generator=generator)
    return torch.cosine_similarity(features[:, None], centres, dim=-1), labels


@pytest.mark.parametrize("way", WAYS)
def test_a_cosine_head_is_named_in_any_form(way):
    logits, labels = cosines()
    masked = torch.cat([logits, torch.full((len(labels), 1), -math.inf)], 1)
    for form in (logits, logits.half(), 2 * logits + 7, logits.log_softmax(-1), logits.sigmoid(), masked):
        assert list(findings(form, labels, tacp.APS(), way=way)) == ["scale"]
    assert list(findings(logits.softmax(-1), labels, way=way, inputs="probs")) == ["scale"]


@pytest.mark.parametrize(("divisor", "temperature"), [(8, 1), (30, 1), (30, 0.5), (1, 30), (10_000, 1)])
def test_the_advised_temperature_restores_the_sets(real, divisor, temperature):
    (logits, labels), counts = real, example_outputs().class_counts
    message = findings(logits / divisor, labels, tacp.PAS(counts, temperature=temperature))["scale"]
    advised = float(re.search(r"`temperature=([\d.]+)`", message)[1])
    best = min(np.arange(0.5, 2, 0.05), key=lambda t: torch.nn.functional.cross_entropy(logits / t, labels))
    assert advised * divisor == pytest.approx(best, rel=0.08)  # from a sample, and with two digits
    assert not findings(logits / divisor, labels, tacp.PAS(counts, temperature=advised))

    def size(temperature):
        predictor = tacp.ConformalPredictor(tacp.PAS(counts, temperature=temperature), validate_args=False)
        return predictor.calibrate(logits / divisor, labels)(logits / divisor).sum()

    assert size(advised) < size(temperature) / 2


class Similarity(tacp.Score):
    def compute(self, rows):
        return -rows.logits


def test_quiet_where_the_scale_cannot_matter_or_is_dealt_with():
    logits, labels = cosines()
    for score in (tacp.TopK(), Similarity(), tacp.LAC(temperature=None), tacp.APS(temperature=[0.05, 0.1])):
        assert not findings(logits, labels, score)
    logits, labels, counts = gaussian(*GAUSSIAN["binary"])
    assert not findings(logits / 30, labels, tacp.LAC())
    assert list(findings(logits / 30, labels, tacp.PAS(counts, gamma=None))) == ["scale"]


@pytest.mark.parametrize("model", [(10, 1, 0.3), (2, 1, 0.5), (100, 10, 0.6), (10, 1, 2.0), (10, 1, 6.0)], ids=str)
def test_weak_or_somewhat_modest_models_are_not_called_tiny(model):
    for seed, divisor in itertools.product(range(3), (1, 2.5)):
        logits, labels, _ = gaussian(*model, rows=1000, seed=seed)
        assert "scale" not in findings(logits / divisor, labels, tacp.APS())


def test_the_check_alone_knows_of_a_temperature():
    with pytest.warns(tacp.ConformalWarning, match="too small"):
        check_agreement(*cosines())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_agreement(*cosines(), score=tacp.LAC(temperature=0.07))


def test_the_checks_do_not_follow_the_default_device():
    logits, labels = cosines()
    with torch.device("meta"), pytest.warns(tacp.ConformalWarning, match="too small"):
        check_agreement(logits, labels, score=tacp.APS())


@pytest.mark.parametrize("score", [tacp.LAC(), tacp.APS(), tacp.RAPS()], ids=repr)
@pytest.mark.parametrize(("inputs", "floor"), [("probs", 0), ("probs", 0.05), ("logits", 0), ("logits", 0.05)])
def test_the_advice_for_hard_votes_works(score, inputs, floor):
    logits, labels, _ = gaussian(5, 1, 2.0, rows=400)
    values = torch.eye(5)[logits.argmax(-1)] * (1 - 5 * floor) + floor
    values = values if inputs == "probs" else values.log()
    code = re.search("`(.*)`", findings(values, labels, score, inputs=inputs)["ties"])[1]
    torch.manual_seed(0)
    noisy = eval(code, {"torch": torch, inputs: values})
    assert not findings(noisy, labels, score, inputs=inputs)
    assert tacp.ConformalPredictor(score, inputs=inputs).calibrate(noisy, labels)(noisy).sum(-1).float().mean() < 4


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("shape", [(600,), (600, 1), (30, 20)])
@pytest.mark.parametrize("dtype", [torch.int64, torch.float32])
def test_predicted_classes_are_named(way, shape, dtype):
    labels = torch.arange(600).view(shape).squeeze(-1) % 6
    for score in (tacp.LAC(), tacp.PAS([1] * 6)):
        with pytest.raises(ValueError, match=r"predicted classes.*preprocess_logits_for_metrics"):
            findings(labels.view(shape).to(dtype), labels, score, way=way)


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.numpy])
@pytest.mark.parametrize("shapes", [[(64,), (36,)], [(8, 5), (10, 6)]])
@pytest.mark.filterwarnings("ignore:Creating a tensor from a list")
def test_the_advice_for_lists_of_batches_works(form, shapes):
    logits, labels, _ = gaussian(5, 10, 1.5, rows=100)
    sizes, predictor = [math.prod(shape) for shape in shapes], tacp.ConformalPredictor(tacp.LAC())
    given = {
        name: [form(part.unflatten(0, shape)) for part, shape in zip(whole.split(sizes), shapes, strict=True)]
        for name, whole in {"logits": logits, "labels": labels}.items()
    }
    for name in given:
        with pytest.raises(TypeError, match="eval_do_concat_batches") as error:
            predictor.calibrate(**given)
        given[name] = eval(re.findall("`(.*?)`", str(error.value))[-1], {"torch": torch, "np": np, **given})
    expected = (1 - logits.softmax(-1)[range(100), labels]).sort().values[90]
    torch.testing.assert_close(predictor.calibrate(**given).thresholds[0], expected)


def test_the_check_alone_gives_the_accuracy(real):
    logits, labels = real
    assert check_agreement(logits, labels) == pytest.approx((logits.argmax(-1) == labels).double().mean())
    with pytest.warns(tacp.ConformalWarning, match="chance"):
        check_agreement(logits.softmax(-1), labels.flip(0), inputs="probs")


def test_multi_hot_labels_are_not_advised_to_take_the_argmax():
    labels = torch.eye(4)[[0, 1, 2]]
    with pytest.raises(ValueError, match="argmax"):
        tacp.ConformalPredictor(tacp.LAC()).calibrate(torch.zeros(3, 4), labels)
    labels[1, 3] = 1
    with pytest.raises(ValueError, match="multi-label classification is not supported") as error:
        tacp.ConformalPredictor(tacp.LAC()).calibrate(torch.zeros(3, 4), labels)
    assert "argmax" not in str(error.value)


@pytest.mark.parametrize("form", [list, tuple, np.array, pd.Series, pd.Categorical])
def test_labels_as_strings_are_named(form):
    with pytest.raises(TypeError, match=r"strings such as 'cat'.*index"):
        tacp.ConformalPredictor(tacp.LAC()).calibrate(torch.zeros(2, 2), form(["cat", "dog"]))


def test_ignored_rows_are_left_out_everywhere():
    logits, labels, _ = gaussian(5, 10, 1.5, rows=400)
    void = torch.arange(400) % 3 == 0
    marked, splits = labels.masked_fill(void, 255).to(torch.uint8), tacp.random_splits(400, trials=3)
    logits[void] = math.nan
    true = (1 - logits.softmax(-1)[range(400), labels])[~void].sort().values
    expected = true[math.ceil(0.9 * (len(true) + 1)) - 1]

    pixels = tacp.ConformalPredictor(tacp.LAC(), class_dim=1)
    pixels.calibrate(logits.view(4, 100, 5).mT, marked.view(4, 100), ignore_index=255)
    calibrator = tacp.Calibrator(tacp.ConformalPredictor(tacp.LAC()), ignore_index=255)
    for rows in torch.arange(400).split([1, 399]):  # the first batch is all void
        calibrator.update(logits[rows], marked[rows])
    torch.testing.assert_close([pixels.thresholds[0], calibrator.finish().thresholds[0]], [expected] * 2)

    predictor, kept = tacp.ConformalPredictor(tacp.APS()), (logits[~void], labels[~void])
    result = tacp.run_trials(predictor, logits, marked, splits, ignore_index=255)
    assert torch.equal(result.by_size, tacp.run_trials(predictor, *kept, splits[:, ~void]).by_size)
    thresholds = predictor.calibrate(logits, marked, mask=splits, ignore_index=255).thresholds
    assert torch.equal(thresholds, predictor.calibrate(*kept, mask=splits[:, ~void]).thresholds)
    with pytest.raises(ValueError, match="ignore_index=255"):
        predictor.calibrate(logits, marked)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("part", ["score", "penalty", "quantile"])
def test_counts_in_another_order_than_the_columns_are_named(part, way):
    data, order = example_outputs(), torch.randperm(100, generator=torch.Generator().manual_seed(0))
    logits, labels = data.logits[:, order], order.argsort()[data.labels]

    def parts(counts):
        return {
            "score": [tacp.PAS(counts)],
            "penalty": [tacp.LAC(), tacp.TACP(counts)],
            "quantile": [tacp.LAC(), None, tacp.TailAware(counts)],
        }[part]

    generator, share = torch.Generator().manual_seed(0), data.class_counts / data.labels.bincount()
    rows = torch.multinomial(share[data.labels].float(), 2000, replacement=True, generator=generator)
    assert set(findings(logits[rows], labels[rows], *parts(data.class_counts), way=way)) == {"counts-order"}
    assert not findings(logits[rows], labels[rows], *parts(data.class_counts[order]), way=way)


@pytest.mark.parametrize("classes", [2, 10, 1000])
def test_counts_in_the_right_order_pass_under_any_milder_or_steeper_mix(classes):
    generator, counts = torch.Generator().manual_seed(0), 1 / torch.arange(1.0, classes + 1) ** 1.5
    for power, rows, _ in itertools.product([0, 0.5, 1, 2], [40, 200, 5000], range(20)):
        labels = torch.multinomial(counts**power, rows, True, generator=generator)
        assert counts_out_of_order(counts.tolist(), labels) is None


def test_value_counts_of_named_classes_are_named_before_any_calibration():
    counts = pd.Series(["owl"] * 9 + ["fox"] * 3 + ["gull"]).value_counts()
    with pytest.warns(tacp.ConformalWarning, match="reindex"):
        tacp.frequency_bands(counts)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert tacp.head_classes(counts.sort_index()).tolist() == [False, False, True]
        assert tacp.head_classes(counts.reindex(["gull", "owl", "fox"])).tolist() == [False, True, False]


@pytest.mark.parametrize("shortcuts", [True, False])
def test_prediction_names_probabilities_given_to_a_predictor_of_logits(shortcuts, monkeypatch):
    monkeypatch.setattr("tacp_torch.ops.placement.SHORTCUTS", shortcuts)
    data = example_outputs()
    predictor = tacp.ConformalPredictor(tacp.LAC()).calibrate(data.logits, data.labels, groups=data.labels % 2)
    for rows in (1, 50):
        with pytest.warns(tacp.ConformalWarning, match="this predictor takes logits"):
            predictor(data.logits[:rows].float().softmax(-1), groups=0)
    binary = tacp.ConformalPredictor(tacp.LAC(), validate_args=False).calibrate(data.logits[:, :2], data.labels % 2)
    binary.validate_args = True
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        predictor(data.logits, groups=0)
        predictor(torch.cat([data.logits[:1].float().softmax(-1), data.logits[1:9]]), groups=0)
        binary(torch.tensor([[0.0, 1.0]]))  # one logit, behind a 0
