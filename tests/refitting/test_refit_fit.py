"""`refit_head` against a slow reference and measured figures; its report, its memory and the coverage after it."""

import copy
import io
import pickle

import pytest
import refit_gain
import torch
from held_memory import HeldMemory
from refit_kit import assert_same_layer, batched, problem, reference, refit
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings(
    "error::tacp_torch.ConformalWarning", "ignore:Covering every band", "ignore:`refit_head` shows no gain"
)
P = problem()
TRAIN, HELD_OUT, NEW = P.train, P.rows(400, 1), P.rows(3000, 2)
DESCRIPTIONS = P.means[:, :6] + 0.1
TABLE = {  # of an independent implementation: top-1 in %, and the labels of LAC and of for_long_tail
    "simplequestions_features.npz": {
        "The model": (67.5, 3.6, 62.5),
        "With ClassScaling": (None, None, 53.5),
        "Refitted": (69.0, 2.9, 31.4),
        "With class_names": (69.4, 2.8, 10.1),
        "With descriptions": (69.7, 2.7, 7.9),
    },
    "cifar100lt_features.npz": {
        "The model": (50.2, 10.9, 17.9),
        "With ClassScaling": (None, None, 13.5),
        "Refitted": (54.1, 8.0, 13.3),
        "With descriptions": (54.0, 8.0, 13.4),
    },
}


@pytest.mark.parametrize("file", TABLE)
def test_it_gives_the_reference_figures_on_real_features(file, data_dir):
    found = refit_gain.table(refit_gain.load(data_dir / file), choices=2, trials=20)
    for name, (top_1, plain, bands) in TABLE[file].items():
        assert found[name][2] == pytest.approx(bands, rel=0.12), name
        if top_1 is not None:
            assert found[name][:2] == [pytest.approx(top_1, abs=0.5), pytest.approx(plain, rel=0.06)], name


@pytest.mark.parametrize("descriptions", [None, DESCRIPTIONS], ids=["means", "descriptions"])
@pytest.mark.parametrize("missing", [[], [5, 23]], ids=["all classes", "two without rows"])
def test_it_agrees_with_the_reference(descriptions, missing, device):
    train = [tensor[~torch.isin(TRAIN[1], torch.tensor(missing))] for tensor in TRAIN]
    expected = torch.from_numpy(reference(P.layer, train, HELD_OUT, descriptions)(NEW[0])).exp()
    for dtype in (torch.float32, torch.float64):
        new = refit(copy.deepcopy(P.layer).to(device, dtype), train, HELD_OUT, descriptions=descriptions)
        assert_close(new(NEW[0].to(device, dtype)).softmax(-1), expected.to(device, dtype), atol=1e-3, rtol=0)


def test_each_band_is_covered_exactly_afterwards():
    """With n rows in a band, coverage is ⌈0.9·(n + 1)⌉ / (n + 1) on average: between 0.9 and 0.9 + 1 / (n + 1)."""
    features, labels = P.rows(6000, 3)
    predictor, splits = tacp.for_long_tail(P.counts, bands=4), tacp.random_splits(6000, trials=300)
    new = refit(P.layer, TRAIN, HELD_OUT, class_names=P.names)
    after = tacp.run_trials(predictor, new(features), labels, splits)
    assert (after.band_coverage.mean(0) - 0.901).abs().max() < 0.005
    assert after.avg_size.mean() < 0.75 * tacp.run_trials(predictor, P.layer(features), labels, splits).avg_size.mean()


def test_a_class_without_rows_is_found_through_its_family():
    train, of_the_class = (
        [tensor[TRAIN[1] != 7] for tensor in TRAIN],
        P.around(torch.full((200,), 7), torch.Generator())[0],
    )
    untrained = copy.deepcopy(P.layer)
    untrained.weight[7], untrained.bias[7] = 0, P.layer.bias.min()
    layers = [refit(untrained, train, HELD_OUT, class_names=names) for names in (None, P.names)]
    alone, named = ((layer(of_the_class) > layer(of_the_class)[:, 7:8]).sum(1).float().mean() for layer in layers)
    assert named < 0.6 * alone  # the classes that come before it


@pytest.mark.parametrize("factor", [1 / 100, 100])
def test_the_scale_of_the_logits_does_not_matter(factor):
    scaled = copy.deepcopy(P.layer)
    scaled.load_state_dict({name: factor * weights for name, weights in P.layer.state_dict().items()})
    assert_same_layer(refit(scaled, TRAIN, HELD_OUT), refit(P.layer, TRAIN, HELD_OUT))


def test_order_batches_and_budget_change_nothing():
    expected, order = refit(P.layer, TRAIN, HELD_OUT, class_names=P.names), torch.randperm(len(TRAIN[1]))
    train, held_out = batched([tensor[order] for tensor in TRAIN], 37), [[tensor.flip(0) for tensor in HELD_OUT]]
    with tacp.memory_budget(0.3):
        found = tacp.refit_head(P.layer, iter(train), held_out, class_names=P.names, report=None)
    assert_same_layer(found, expected)


def test_the_layer_is_plain_and_owns_its_weights():
    random_state = torch.get_rng_state()
    with torch.inference_mode():
        new = refit(P.layer, TRAIN, HELD_OUT).requires_grad_()
    assert torch.equal(torch.get_rng_state(), random_state)
    assert type(new) is nn.Linear
    assert vars(new).keys() == vars(P.layer).keys()
    assert b"tacp" not in pickle.dumps(new)
    new(NEW[0].clone().requires_grad_()).sum().backward()
    assert new.weight.grad.isfinite().all()


def test_a_layer_without_a_bias_gets_none_and_still_gains():
    layer = nn.Linear(16, 24, bias=False).requires_grad_(False)
    layer.weight.copy_(P.layer.weight)
    new, file = refit(layer, TRAIN, HELD_OUT, class_names=P.names), io.BytesIO()
    before, after = (functional.cross_entropy(own(NEW[0]), NEW[1]) for own in (layer, new))
    assert after < 0.7 * before
    torch.save(new.state_dict(), file)
    layer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(dtype):
    expected = refit(P.layer, TRAIN, HELD_OUT, class_names=P.names)
    half = refit(copy.deepcopy(P.layer).to(dtype), TRAIN, HELD_OUT, class_names=P.names)
    with torch.autocast("cpu", dtype):
        under_autocast = refit(P.layer, TRAIN, HELD_OUT, class_names=P.names)
    assert (half.weight.dtype, half.bias.dtype, under_autocast.weight.dtype) == (dtype, dtype, torch.float32)
    assert_same_layer(half, expected, 0.05)
    assert_same_layer(under_autocast, expected)


def test_the_report_is_printed_and_starts_from_the_old_layer(capsys):
    tacp.refit_head(P.layer, [TRAIN], [HELD_OUT])
    logits, printed = P.layer(HELD_OUT[0]), capsys.readouterr()
    assert f"400 held-out rows: top-1 {(logits.argmax(-1) == HELD_OUT[1]).float().mean():.1%} to" in printed.out
    assert f"log loss {functional.cross_entropy(logits, HELD_OUT[1]):.3f} to" in printed.out
    assert "no gain" not in printed.out
    assert not printed.err  # which is no terminal


def test_the_report_does_not_flatter():
    """On 40 rows the fit's own log loss does."""
    reported, own, fresh = [], [], []
    for seed in range(10, 40):
        held_out = P.rows(40, seed)
        new = tacp.refit_head(P.layer, [TRAIN], [held_out], descriptions=DESCRIPTIONS, report=reported.append)
        own.append(functional.cross_entropy(new(held_out[0]), held_out[1]).item())
        fresh.append(functional.cross_entropy(new(NEW[0]), NEW[1]).item())
    assert all(report.log_loss_after > loss for report, loss in zip(reported, own, strict=True))
    assert sum(report.log_loss_after for report in reported) / 30 > sum(fresh) / 30 - 0.04 > sum(own) / 30


@pytest.mark.parametrize("confidence", [1, 5])
def test_the_best_layer_cannot_gain_even_if_its_temperature_is_off(confidence, capsys):
    bayes = copy.deepcopy(P.layer)
    bayes.weight.copy_(confidence * P.means)
    bayes.bias.copy_(confidence * (P.counts.log() - P.means.square().sum(1) / 2))
    with pytest.warns(tacp.ConformalWarning, match="shows no gain"):
        tacp.refit_head(bayes, [TRAIN], [HELD_OUT])
    assert "There is no gain" in capsys.readouterr().out


def test_memory_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setattr("tacp_torch.refitting.held_out._most_rows", lambda classes: 200)
    monkeypatch.setattr("tacp_torch.scaling.newton._NEWTON_STEPS", 0)
    monkeypatch.setattr("tacp_torch.refitting.report._FOLDS", 2)
    wide, peaks, reports = problem(width=256), [], []
    for batches in (3, 12):
        train = (wide.rows(250, seed) for seed in range(batches))
        held_out = (wide.rows(250, 100 + seed) for seed in range(batches))
        with HeldMemory() as held:
            tacp.refit_head(wide.layer, train, held_out, report=reports.append)
        peaks.append(held.peak)
    assert [report.rows for report in reports] == [200, 200]
    assert peaks[1] < 1.05 * peaks[0]


@pytest.mark.parametrize("autocast", [False, True])
def test_the_report_is_of_the_layers_as_they_are_served(autocast):
    """Far from 0, features make a bias that bfloat16 cannot hold."""
    layer, reports = copy.deepcopy(P.layer), []
    layer.weight -= layer.weight.mean(1, keepdim=True)
    dtype = torch.float32 if autocast else torch.bfloat16
    train, (features, labels) = (((x + 1000).bfloat16().to(dtype), y) for x, y in (TRAIN, HELD_OUT))
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        new = refit(layer.to(dtype), train, (features, labels), report=reports.append)
        served = [functional.cross_entropy(own(features).float(), labels).item() for own in (layer, new)]
    assert [reports[0].log_loss_before, reports[0].log_loss_after] == pytest.approx(served, rel=0.05)


def test_a_class_that_its_bias_shuts_out_does_not_make_the_old_layer_look_worse():
    layer, reports = copy.deepcopy(P.layer), []
    layer.bias[23] = -1e9
    features, labels = (tensor[HELD_OUT[1] != 23] for tensor in HELD_OUT)
    refit(layer, TRAIN, (features, labels), report=reports.append)
    served = functional.cross_entropy(layer(features), labels).item()
    assert reports[0].log_loss_before == pytest.approx(served, abs=1e-4)
