"""What the gate takes, decides, refuses and warns of."""

import math
import re
import warnings

import numpy as np
import pytest
import torch
from gate_reference import log_odds, rows_with
from methods import gaussian
from torch._subclasses.fake_tensor import FakeTensorMode

import tacp_torch as tacp
from tacp_torch import AutoAccept, ConformalWarning
from tacp_torch.gate.deciding import exceed

pytestmark = pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
LOGITS, LABELS, COUNTS = gaussian(8, 10, 2.2, rows=1200)
BANDS = tacp.frequency_bands(COUNTS, 3)
NAN, INF = math.nan, math.inf


def build(**options):
    return AutoAccept(**{"error": 0.1, "lost": 0.1, "groups": BANDS} | options)


def at(threshold, classes, **options):
    """A gate that was handed its threshold."""
    gate = AutoAccept(lost=0.1, **options)
    state = {
        "limits": torch.tensor([threshold] * 2),
        "class_rows": torch.ones(classes).long(),
        "tally": torch.ones(2).long(),
    }
    gate.load_state_dict(gate.state_dict() | state)
    return gate


@pytest.mark.parametrize("inputs", ["logits", "probs"])
@pytest.mark.parametrize("threshold", [-INF, -3.0, -1e-7, 0.0, 1e-7, 0.99, 1.0, 5.0, 30.0, 63.0, 65.0, 300.0, INF])
def test_a_decision_is_whether_the_log_odds_exceed_the_threshold(threshold, inputs, device):
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(600, 50, generator=generator) * torch.logspace(-2, 3, 600)[:, None]
    logits[::7, 5:] = -INF
    logits[::21, 1:] = -INF
    logits[1::30, :2] = logits[1::30].amax(-1, keepdim=True)
    values = logits.softmax(-1) if inputs == "probs" else logits
    odds = log_odds(values.double().log() if inputs == "probs" else values).clamp(max=70 if inputs == "probs" else 1e4)
    clear = (odds - threshold).abs() > 1e-4
    defined = exceed(values, torch.tensor(threshold), inputs == "probs")
    for found in (defined, at(threshold, 50, inputs=inputs)(values.to(device)).cpu()):
        assert torch.equal(found[clear], (odds > threshold)[clear])


@pytest.mark.parametrize("scale", [1, 10, 200])
def test_overconfident_logits_are_still_told_apart(scale):
    logits, labels = rows_with(scale * torch.linspace(1, 9, 2000), torch.arange(2000) >= 1000)
    gate = AutoAccept(lost=0.001, validate_args=False).calibrate(logits, labels)
    assert gate(logits).tolist() == [False] * 999 + [True] * 1001


@pytest.mark.parametrize("inputs", ["logits", "probs"])
def test_certain_rows_are_accepted_together_or_not_at_all(inputs):
    probs = torch.tensor([[1.0, 0.0, 0.0]] * 500 + [[0.6, 0.4, 0.0]] * 500)
    values, labels = probs if inputs == "probs" else probs.log(), torch.tensor([0] * 500 + [0, 1] * 250)
    for promise in ({"error": 0.05}, {"lost": 0.05}):
        gate = AutoAccept(**promise, inputs=inputs, validate_args=False).calibrate(values, labels)
        assert gate.threshold.isfinite()
        assert gate(values).tolist() == [True] * 500 + [False] * 500
        with pytest.warns(ConformalWarning, match="accepts nothing"):
            gate.calibrate(values, labels.index_fill(0, torch.arange(100), 1))
        assert not gate(values).any()


@pytest.mark.parametrize("offset", [0, 50, 3000])
def test_rounding_moves_no_tie_across_the_threshold(offset):
    """Rows at 2 set `lost`'s threshold, and rows at 4 `error`'s. Their copies differ in the last digits."""
    right = torch.arange(2000) % 2 == 0
    logits, labels = rows_with([2.0] * 1000 + [4.0] * 1000, right | (torch.arange(2000) >= 1000))
    logits = logits + offset
    noise = torch.randint(-2, 3, logits.shape, generator=torch.Generator().manual_seed(0))
    for promise in ({"error": 0.05}, {"lost": 0.05}):
        gate = AutoAccept(**promise, validate_args=False).calibrate(logits, labels)
        assert gate(logits * (1 + noise * 2**-24)).tolist() == [False] * 1000 + [True] * 1000


def test_a_tie_for_the_top_counts_as_wrong_whichever_label_is_true():
    logits = torch.tensor([[1.0, 1.0, 0.0]] * 50 + [[3.0, 0.0, 0.0]] * 50)
    gate = AutoAccept(lost=0.1, validate_args=False).calibrate(logits, torch.zeros(100).long())
    assert gate(logits).tolist() == [False] * 50 + [True] * 50


@pytest.mark.parametrize("threshold", [-INF, -1.0, 2.0, 100.0])
def test_a_broken_row_is_refused_or_not_accepted(threshold):
    bad = {
        "logits": [[NAN, 0, 0], [500, NAN, 0], [INF, 0, 0], [-INF] * 3],
        "probs": [[NAN, 0, 0], [1, NAN, 0], [INF, 0, 0], [0, 0, 0], [2, -1, 0], [5, 0, 0]],
    }
    for inputs, rows in bad.items():
        assert not at(threshold, 3, inputs=inputs, validate_args=False)(torch.tensor(rows)).any()
        for row in rows:
            with pytest.raises(ValueError, match=r"[Rr]ow 0"):
                at(threshold, 3, inputs=inputs)(torch.tensor([row]))


def test_broken_calibration_rows_are_refused_unless_ignored_or_unchecked():
    logits = LOGITS.index_fill(0, torch.tensor([5]), NAN)
    with pytest.raises(ValueError, match="Row 5 "):
        build().calibrate(logits, LABELS.index_fill(0, torch.tensor([0]), -100), ignore_index=-100)
    ignoring = build().calibrate(logits, LABELS.index_fill(0, torch.tensor([5]), -100), ignore_index=-100)
    kept = torch.arange(1200) != 5
    assert ignoring.threshold == build().calibrate(LOGITS[kept], LABELS[kept]).threshold
    assert build(validate_args=False).calibrate(logits, LABELS)(LOGITS).float().mean() > 0.3


def test_shapes_types_and_chunks_change_nothing(device):
    expected = build().calibrate(LOGITS, LABELS)(LOGITS)
    images = LOGITS.view(12, 10, 10, 8).movedim(-1, 1).to(device)
    gate = build(class_dim=1).calibrate(images, LABELS.view(12, 10, 10))
    assert torch.equal(gate(images).cpu(), expected.view(12, 10, 10))
    gate = build().calibrate(LOGITS.double().numpy(), LABELS.tolist())
    assert torch.equal(gate(LOGITS.numpy()), expected)
    assert (gate(LOGITS[0]).shape, gate(LOGITS[:0]).shape) == ((), (0,))
    assert torch.equal(gate(LOGITS.bfloat16()), gate(LOGITS.bfloat16().float()))
    assert torch.equal(build(inputs="probs").calibrate(LOGITS.softmax(-1), LABELS)(LOGITS.softmax(-1)), expected)
    given = LOGITS.clone().requires_grad_()
    with tacp.memory_budget(0.01), torch.autocast("cpu"):
        assert torch.equal(build().calibrate(given, LABELS)(given), expected)
    with torch.device("meta"):
        assert torch.equal(build(groups=BANDS.tolist()).calibrate(LOGITS, LABELS)(LOGITS), expected)
    assert torch.equal(given, LOGITS)


def test_unchecked_decisions_read_no_value():
    gate = build(validate_args=False).calibrate(LOGITS, LABELS)
    assert gate(LOGITS.to("meta")).shape == (1200,)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        assert gate(mode.from_tensor(LOGITS)).dtype == torch.bool
    assert gate(LOGITS).any()


def test_unknown_rows_are_wrong_for_error_and_nothing_to_lost():
    labels = LABELS.masked_fill(torch.arange(1200) % 5 == 0, -1)
    gate = build(error=None, unknown_index=-1).calibrate(LOGITS, labels)
    assert gate.threshold == build(error=None).calibrate(LOGITS, labels, ignore_index=-1).threshold
    assert "in no group" in gate.guarantee
    with pytest.warns(ConformalWarning, match="accepts nothing"):
        assert "count as wrong" in AutoAccept(error=0.15, unknown_index=-1).calibrate(LOGITS, labels).guarantee


@pytest.mark.parametrize(
    ("promise", "rows", "cause"),
    [
        ({"error": 0.001}, 1200, "cannot support `error=0.001`"),
        ({"error": 0.001, "lost": 0.1, "groups": BANDS}, 1200, "cannot support `error=0.001`"),
        ({"lost": 0.01, "groups": BANDS}, 200, r"takes 99 calibration rows in each group, and Band \d has"),
        ({"lost": 0.01}, 50, "takes 99 calibration rows of known classes, and there are 50"),
    ],
)
def test_what_the_warning_offers_can_be_had_and_no_less(promise, rows, cause):
    data = LOGITS[:rows], LABELS[:rows]
    with pytest.warns(ConformalWarning, match=cause) as caught:
        gate = AutoAccept(**promise).calibrate(*data)
    assert gate.threshold == INF
    assert not gate(100 * LOGITS).any()
    assert gate.guarantee.endswith("nothing is accepted.")
    name, value, share = re.match(r"`(\w+)=(.*?)` could be had.* (\S+%)", caught[0].message.remedy).groups()
    assert f"{AutoAccept(**promise | {name: float(value)}).calibrate(*data)(data[0]).double().mean():.1%}" == share
    with pytest.warns(ConformalWarning, match="accepts nothing"):
        AutoAccept(**promise | {name: float(value) - 0.001}).calibrate(*data)


@pytest.mark.parametrize("rows", [1, 100, 101])
def test_too_few_rows_for_any_error(rows):
    with pytest.warns(ConformalWarning, match="accepts nothing"):
        assert not AutoAccept(error=0.1).calibrate(LOGITS[:rows], LABELS[:rows])(LOGITS).any()


def test_misread_data_and_idle_groups_are_warned_of():
    cases = {
        "shifted": lambda: AutoAccept(lost=0.1).calibrate(LOGITS, (LABELS + 1) % 8),
        "predictions": lambda: build().calibrate(LOGITS, LOGITS.argmax(-1)),
        "probabilities": lambda: build().calibrate(LOGITS, LABELS)(LOGITS.softmax(-1)),
        "idle-groups": lambda: build(lost=None).calibrate(LOGITS, LABELS),
    }
    for kind, call in cases.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call()
        assert kind in [item.message.kind for item in caught]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AutoAccept(), "needs a promise"),
        (lambda: AutoAccept(error=10), "`error` must be a number in .* may be wrong"),
        (lambda: AutoAccept(lost=0), "`lost` must be"),
        (lambda: AutoAccept(error=0.1, confidence=1), "`confidence` must be"),
        (lambda: build(groups=np.linspace(0, 1, 8)), "`groups` must be bool or integer"),
        (lambda: build(inputs="softmax"), "`inputs` must be"),
        (lambda: build(class_names=["a"]), "1 `class_names` for 8"),
        (lambda: build().calibrate(LOGITS[:, :5], LABELS), "8 are expected"),
        (lambda: build().calibrate(LOGITS, LABELS)(LOGITS[:, :5]), "8 are expected"),
        (lambda: build().calibrate(LOGITS, LABELS - 1), "unknown_index=-1"),
        (lambda: build().calibrate(LOGITS[:0], LABELS[:0]), "no labelled rows"),
        (lambda: build(inputs="probs").calibrate(LOGITS, LABELS), "sum to 1"),
        (lambda: build(unknown_index=3).calibrate(LOGITS, LABELS), "one of the model's 8 classes"),
        (lambda: build(unknown_index=-1).calibrate(LOGITS, LABELS, ignore_index=-1), "are both -1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_promise_is_fixed_and_stated_and_needs_a_calibration():
    gate = build(error=0.08, confidence=0.95, lost=0.05)
    assert re.search(
        "95% over the calibration rows, at most 8% .* 5% of the rows of each of the 3 groups", gate.guarantee
    )
    with pytest.raises(AttributeError, match="fixed"):
        gate.error = 0.2
    for call in (lambda: gate(LOGITS), lambda: gate.threshold):
        with pytest.raises(RuntimeError, match="not calibrated"):
            call()
