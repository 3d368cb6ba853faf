"""`ClassScaling` against a slow float64 reference, on awkward logits, stored, in graphs and on real logits."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import scaling_reference
import torch
from held_memory import HeldMemory
from methods import COUNTS, GAUSSIAN, gaussian, simulate
from timing.counting import Operations, fake_cuda
from torch.nn import functional
from torch.testing import assert_close

from tacp_torch import ClassScaling, ConformalWarning, frequency_bands, memory_budget
from tacp_torch.data import example_outputs

LOGITS, LABELS, _ = simulate(300)
NEW = simulate(200, seed=1)[0]
CHANGES = {
    "calibrated": lambda z: z,
    "biased": lambda z: z * torch.linspace(2, 0.5, 8) + torch.linspace(-6, 6, 8),
    "cosine": lambda z: z / 30,
    "huge": lambda z: 1e4 * z + 1e5,
    "top-5 only": lambda z: z.masked_fill(z < z.topk(5).values[:, -1:], -math.inf),
    "a constant column": lambda z: z.index_fill(1, torch.tensor([6]), 0.5),
    "a finite mask": lambda z: z.index_fill(1, torch.tensor([7]), torch.finfo(torch.float32).min),
}


def fitted(logits=LOGITS, labels=LABELS, counts=COUNTS):
    return ClassScaling(counts).fit(logits, labels)


def assert_agrees(logits, labels, counts, new, device="cpu"):
    expected = torch.from_numpy(scaling_reference.fit(logits, labels, counts)(new)).exp()
    for dtype, tolerance in [(torch.float64, 1e-5), (torch.float32, 2e-4)]:
        found = fitted(logits.to(device, dtype), labels, counts)(new.to(device, dtype))
        assert_close(found.softmax(-1), expected.to(device, dtype), atol=tolerance, rtol=0)


@pytest.mark.parametrize("change", CHANGES)
def test_it_agrees_with_the_reference(change, device):
    assert_agrees(CHANGES[change](LOGITS), LABELS, COUNTS, CHANGES[change](NEW), device)


@pytest.mark.parametrize(
    ("counts", "rows", "signal"),
    [([7] * 5, 200, 1.5), ([0.9, 0.1], 200, 1.5), (COUNTS, 100, 8.0), (COUNTS, 6, 1.5), (range(1, 80), 60, 2.5)],
    ids=["equal counts", "two classes", "no errors", "six rows", "more classes than rows"],
)
def test_it_agrees_with_the_reference_on_other_problems(counts, rows, signal):
    logits, labels, _ = simulate(2 * rows, counts, signal=signal)
    assert_agrees(logits[:rows], labels[:rows], counts, logits[rows:])


@pytest.mark.parametrize("change", ["biased", "top-5 only", "a finite mask"])
def test_the_budget_changes_the_fit_only_by_rounding(change):
    logits, labels = torch.cat([awkward_rows(), CHANGES[change](LOGITS)]), torch.cat([LABELS[:12], LABELS])
    with memory_budget(0.04):  # nine chunks
        in_chunks = fitted(logits, labels)
    assert_close(in_chunks(NEW).softmax(-1), fitted(logits, labels)(NEW).softmax(-1), atol=1e-4, rtol=0)


def test_the_fit_holds_no_more_than_the_budget(monkeypatch):
    monkeypatch.setattr("tacp_torch.scaling.newton._NEWTON_STEPS", 1)  # every step is alike
    monkeypatch.setattr("tacp_torch.scaling.fitting._OCTAVES", 1)
    logits, labels, _ = simulate(150, range(1, 2001))
    logits, scaling = logits.half(), ClassScaling(range(1, 2001))
    with memory_budget(3), HeldMemory() as held:
        scaling.fit(logits, labels)
    assert 2**19 < held.peak < 1.5 * 2**20  # one copy of the logits in float32 would add 1.1 MB


def test_the_second_choice_hardly_moves_an_ordinary_fit():
    plain = scaling_reference.fit(LOGITS, LABELS, COUNTS, second_choice=False)(NEW)
    assert_close(fitted()(NEW).softmax(-1), torch.from_numpy(plain).exp().float(), atol=0.005, rtol=0)


def test_a_fit_without_errors_keeps_the_other_labels_apart():
    logits, labels, _ = simulate(400, signal=6.0)
    assert torch.equal(logits.argmax(-1), labels)
    scaling = fitted(logits, labels)
    assert (logits - logits.amax(-1, keepdim=True) > scaling.coefficients[0]).all()
    assert 1e-4 < 1 - scaling(logits).softmax(-1).amax(-1).mean() < 1e-2


@pytest.mark.parametrize("factor", [1e-4, 1 / 30, 50, 1e5])
def test_the_scale_of_the_logits_does_not_matter(factor):
    assert_close(fitted(factor * LOGITS)(factor * NEW), fitted()(NEW), atol=1e-3, rtol=0)


@pytest.mark.parametrize("model", GAUSSIAN)
def test_it_recovers_a_simulated_bayes_classifier_that_lost_its_prior_and_scale(model):
    logits, labels, counts = gaussian(*GAUSSIAN[model], rows=2400)
    spoilt = 3 * (logits - 2 * torch.tensor(counts).log())
    scaled = fitted(spoilt[:400], labels[:400], counts)(spoilt)
    best, before, after = (functional.cross_entropy(z[400:], labels[400:]) for z in (logits, spoilt, scaled))
    assert after - best < 0.05 * (before - best)


def test_a_class_that_is_always_masked_changes_nothing_for_the_others():
    scaling = fitted(functional.pad(LOGITS, (0, 1), value=-math.inf), counts=[*COUNTS, 1000])
    found = scaling(functional.pad(NEW, (0, 1), value=-math.inf))
    assert_close(found, functional.pad(fitted()(NEW), (0, 1), value=-math.inf), atol=1e-3, rtol=0)
    assert scaling(functional.pad(NEW, (0, 1))).isfinite().all()


def awkward_rows():
    """Rows 0 to 2 have no softmax, and rows 3 and 4 have masks."""
    logits = NEW[:12].clone()
    logits[0, 3], logits[1, 2], logits[2] = math.nan, math.inf, -math.inf
    logits[3, 1:], logits[4, :2], logits[5, 0] = -math.inf, -math.inf, -1e30
    return logits


def test_rows_that_cannot_be_used_are_left_out_of_the_fit():
    labels = torch.tensor([0, 0, 0, 1, 1, -1, -100])
    padded = fitted(torch.cat([awkward_rows()[:7], LOGITS]), torch.cat([labels, LABELS]))
    assert_close(padded.coefficients, fitted().coefficients, atol=1e-3, rtol=0)


def test_each_row_stands_alone_and_keeps_its_masks_and_faults():
    scaling, logits = fitted(), awkward_rows()
    found = scaling(logits)
    assert found[:3].softmax(-1).isnan().all()
    assert torch.equal(found[3:].isfinite(), logits[3:].isfinite())
    assert torch.equal(found.isneginf(), logits.isneginf())
    assert_close(torch.stack([scaling(row) for row in logits]), found, equal_nan=True)
    assert_close(scaling(logits.view(3, 4, 8)), found.view(3, 4, 8), equal_nan=True)
    assert_close(scaling(logits.numpy()), found, equal_nan=True)
    assert scaling(logits[:0]).shape == (0, 8)


@pytest.mark.parametrize("logits", [torch.zeros(300, 8), NEW[0].expand(300, 8), -LOGITS], ids=["0", "equal", "wrong"])
def test_a_useless_model_falls_back_on_the_counts(logits):
    probs = fitted(logits)(logits).softmax(-1)
    assert_close(probs.mean(0), torch.tensor(COUNTS) / sum(COUNTS), atol=0.07, rtol=0)


def test_one_row_or_no_usable_row_gives_finite_coefficients():
    assert fitted(LOGITS[:1], LABELS[:1]).coefficients.isfinite().all()
    assert ClassScaling(COUNTS).fitted_on(LOGITS * math.nan, LABELS).isfinite().all()


def test_fitted_on_leaves_the_module_and_its_inputs_alone():
    scaling, logits = ClassScaling(COUNTS), LOGITS.clone().requires_grad_()
    coefficients = scaling.fitted_on(logits.view(30, 10, 8), LABELS.view(30, 10))
    assert (scaling.is_fitted, coefficients.requires_grad, coefficients.shape) == (False, False, (3, 8))
    assert torch.equal(logits, LOGITS)
    assert torch.equal(ClassScaling.rescale(NEW, coefficients), fitted()(NEW))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_autocast_and_inference_mode_change_nothing(dtype):
    logits = CHANGES["top-5 only"](LOGITS).to(dtype)
    expected = fitted(logits.float())(logits.float())
    with torch.inference_mode(), torch.autocast("cpu"):
        scaling = fitted(logits).to(dtype)
        assert_close(scaling(logits), expected, atol=0, rtol=0)
    functional.cross_entropy(scaling(logits.requires_grad_()), logits.argmax(-1)).backward()
    assert logits.grad.isfinite().all()


def through_state_dict(scaling):
    file = io.BytesIO()
    torch.save(torch.nn.Sequential(scaling).state_dict(), file)
    with torch.device("meta"):
        fresh = torch.nn.Sequential(ClassScaling(COUNTS, rows=50))
    fresh.to_empty(device="cpu").load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh[0]


@pytest.mark.parametrize("route", [through_state_dict, copy.deepcopy, lambda part: pickle.loads(pickle.dumps(part))])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_is_stored_whole(route, dtype):
    scaling = ClassScaling(COUNTS, rows=50)
    assert not route(scaling).is_fitted
    twin = route(scaling.fit(LOGITS.to(dtype), LABELS))
    assert (twin.rows, list(twin.state_dict())) == (50, ["coefficients"])
    assert_close(twin.coefficients, scaling.coefficients, atol=0, rtol=0)
    assert torch.equal(twin.fitted_on(LOGITS.to(dtype), LABELS), scaling.coefficients)


def test_loading_replaces_a_fit_but_refuses_other_classes():
    scaling = fitted()
    with pytest.raises(RuntimeError, match="size mismatch for coefficients"):
        scaling.load_state_dict({"coefficients": torch.ones(3, 5)})
    assert torch.equal(scaling.coefficients, fitted().coefficients)
    scaling.load_state_dict(ClassScaling(COUNTS).state_dict())
    assert not scaling.is_fitted


def test_it_compiles_to_one_graph():
    scaling, logits = fitted(), awkward_rows()
    compiled = torch.compile(scaling, fullgraph=True, backend="aot_eager")
    assert_close(compiled(logits), scaling(logits), equal_nan=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [True, False])
def test_it_exports_to_onnx(dynamo, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    scaling, logits, path = fitted().eval(), awkward_rows(), str(tmp_path / "scaling.onnx")
    batch = {"dynamic_shapes": [{0: "batch"}]} if dynamo else {"dynamic_axes": {"logits": {0: "batch"}}}
    torch.onnx.export(scaling, (NEW,), path, input_names=["logits"], dynamo=dynamo, **batch)
    found = runtime.InferenceSession(path).run(None, {"logits": logits.numpy()})[0]
    assert_close(torch.from_numpy(found), scaling(logits), equal_nan=True)


def test_it_stays_on_the_device_and_never_waits(monkeypatch):
    monkeypatch.setattr("tacp_torch.scaling.newton._NEWTON_STEPS", 1)  # fake tensors are slow, and every step is alike
    monkeypatch.setattr("tacp_torch.scaling.fitting._OCTAVES", 1)
    scaling = ClassScaling(COUNTS)
    with fake_cuda() as device, Operations() as operations:
        logits, labels = torch.empty(20, 8, device=device), torch.empty(20, device=device).long()
        found = scaling.fit(logits, labels)(logits)
    assert (found.device, operations.syncs) == (device, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ClassScaling(COUNTS)(NEW), "not fitted. Call `fit"),
        (lambda: ClassScaling(COUNTS, rows=0), "`rows` must be a number"),
        (lambda: fitted()(NEW[:, :1]), r"must have shape \[..., 8\]"),
        (lambda: fitted(LOGITS[:, :5]), "5 classes in dimension -1, but 8 are expected"),
        (lambda: fitted(labels=LABELS + 2), "`labels` must be below 8"),
        (lambda: fitted(LOGITS * math.nan), "no rows to fit"),
        (lambda: fitted(LOGITS[:0], LABELS[:0]), "no rows to fit"),
        (lambda: fitted().fitted_on(LOGITS[:0], LABELS[:0]), "no rows to fit"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        call()


def test_probabilities_given_as_logits_get_a_warning():
    with pytest.warns(ConformalWarning, match=r"their `.log\(\)`"):
        fitted(LOGITS.softmax(-1))


def test_on_the_embedded_logits_lac_gets_smaller_sets_and_covers_more_of_the_tail():
    data = example_outputs()
    logits, labels = data.logits.float(), data.labels.numpy()
    fit, cal, test = np.split(np.random.default_rng(0).permutation(len(labels)), [400, len(labels) // 2])
    rarest = frequency_bands(data.class_counts).numpy()[labels[test]] == 5

    def size_and_rarest_coverage(logits):
        probs = logits.softmax(-1).numpy()
        sets = probs[test] >= np.sort(probs[cal, labels[cal]])[(len(cal) + 1) // 10 - 1]
        return sets.sum(1).mean(), sets[np.arange(len(test)), labels[test]][rarest].mean()

    size, coverage = size_and_rarest_coverage(logits)
    new_size, new_coverage = size_and_rarest_coverage(fitted(logits[fit], labels[fit], data.class_counts)(logits))
    assert new_size < 0.95 * size
    assert new_coverage > coverage + 0.03


def test_it_agrees_with_the_reference_on_a_deep_tail(data_dir):
    arrays = np.load(data_dir / "simplequestions.npz")
    known = arrays["labels"] >= 0
    logits, labels = torch.from_numpy(arrays["logits"][known][:200]), torch.from_numpy(arrays["labels"][known][:100])
    assert_agrees(logits[:100], labels, arrays["class_counts"], logits[100:])
