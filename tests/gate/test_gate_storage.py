"""The gate in files, states, pickles and compiled graphs."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from methods import gaussian
from torch import nn

import tacp_torch as tacp
from tacp_torch.saving import from_bytes, to_bytes

LOGITS, LABELS, COUNTS = gaussian(8, 10, 2.2, rows=1200)
BANDS = tacp.frequency_bands(COUNTS, 3)
FIXTURES = Path(__file__).parents[1] / "fixtures/gates1"


class OwnGate(tacp.AutoAccept):
    def __init__(self, share=0.1):
        super().__init__(error=share)


def build(**options):
    return tacp.AutoAccept(**{"error": 0.1, "lost": 0.1, "groups": BANDS} | options)


@pytest.fixture
def gate():
    return build(class_names=list("abcdefgh"), unknown_index=-1, seed=3).calibrate(LOGITS, LABELS)


def assert_same(found, gate):
    assert (repr(found), found.guarantee, found.class_names) == (repr(gate), gate.guarantee, gate.class_names)
    assert all(torch.equal(found.state_dict()[name], tensor) for name, tensor in gate.state_dict().items())
    assert torch.equal(found(LOGITS), gate(LOGITS))


def test_every_way_to_copy_it_keeps_it_whole(gate, tmp_path):
    own = OwnGate(0.15).calibrate(LOGITS, LABELS)
    for original in (gate, own):
        original.save(tmp_path / "gate.tacp")
        assert_same(tacp.load(tmp_path / "gate.tacp", classes=[OwnGate]), original)
        assert_same(pickle.loads(pickle.dumps(original)), original)
        assert_same(copy.deepcopy(original), original)
    assert not from_bytes(to_bytes(build())).is_calibrated
    assert not pickle.loads(pickle.dumps(build())).is_calibrated


def test_what_a_release_stored_still_opens():
    expected = np.load(FIXTURES / "expected.npz")
    from_state = tacp.AutoAccept(error=0.1, lost=0.1, groups=expected["groups"], unknown_index=-1)
    from_state.load_state_dict(torch.load(FIXTURES / "state_dict.pt"))
    for gate in (tacp.load(FIXTURES / "gate.tacp"), pickle.loads((FIXTURES / "gate.pickle").read_bytes()), from_state):
        assert gate(expected["logits"]).tolist() == expected["accepted"].tolist()


def test_a_damaged_file_is_refused(gate, tmp_path):
    content = to_bytes(gate)
    for damaged in (content[:-3], content[:-1] + b"\x01", content.replace(b'error\\": 0.1', b'error\\": 0.2')):
        (tmp_path / "gate.tacp").write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            tacp.load(tmp_path / "gate.tacp")


@pytest.mark.parametrize("where", ["cpu", "meta"])
def test_a_parents_state_loads_into_an_uncalibrated_gate(gate, where):
    with torch.device(where):
        fresh = nn.Sequential(nn.Identity(), build(unknown_index=-1, groups=BANDS.tolist()))
    with torch.inference_mode():
        fresh.load_state_dict(nn.Sequential(nn.Identity(), gate).state_dict(), assign=where == "meta")
    assert torch.equal(fresh(LOGITS), gate(LOGITS))
    fresh[1].limits += 1
    assert fresh[1].threshold == gate.threshold + 1
    fresh[1].load_state_dict(build(unknown_index=-1).state_dict())
    assert not fresh[1].is_calibrated


@pytest.mark.parametrize(
    "other", [{"error": 0.2}, {"confidence": 0.8}, {"lost": None}, {"groups": BANDS.flip(0)}, {"inputs": "probs"}]
)
def test_the_state_of_another_gate_is_refused(gate, other):
    fresh = build(unknown_index=-1, **other)
    with pytest.raises(RuntimeError, match=rf"another gate \(`{next(iter(other))}`"):
        fresh.load_state_dict(gate.state_dict(), strict=False)
    assert not fresh.is_calibrated


def test_a_rounded_partial_or_damaged_state_is_refused(gate):
    state, threshold = gate.state_dict(), gate.threshold
    cases = {
        "converted to torch.float16": state | {"limits": state["limits"].half()},
        "lacks the tensors": {"limits": state["limits"] + 1},
        "damaged": state | {"promises": state["promises"] // 2},
        "for 5 classes": state | {"class_rows": state["class_rows"][:5]},
    }
    for message, bad in cases.items():
        with pytest.raises(RuntimeError, match=message):
            gate.load_state_dict(bad, strict=False)
    assert gate.threshold == threshold


def test_a_change_of_precision_passes_it_by_and_a_write_does_not(gate):
    threshold = gate.threshold
    assert nn.Sequential(gate).half().to(torch.bfloat16)[0].threshold == threshold
    gate.limits.data.fill_(1e5)
    assert not gate(LOGITS).any()


@pytest.mark.parametrize("inputs", ["logits", "probs"])
def test_it_compiles_whole_and_follows_a_new_calibration(inputs):
    values = LOGITS.softmax(-1) if inputs == "probs" else LOGITS
    gate = build(inputs=inputs).calibrate(values, LABELS)
    compiled = torch.compile(gate, fullgraph=True, dynamic=True, backend="aot_eager")
    before = compiled(values)
    assert torch.equal(before, gate(values))
    assert torch.equal(torch.vmap(gate)(values), before)
    assert torch.equal(torch.export.export(gate, (values,)).module()(values), before)
    gate.calibrate(values[:700], LABELS[:700])
    assert torch.equal(compiled(values), gate(values))
    assert not torch.equal(gate(values), before)
    assert not compiled(torch.full((3, 8), torch.nan)).any()


def test_a_frame_in_another_order_is_refused_however_the_gate_was_stored():
    frame = pd.DataFrame(LOGITS.numpy(), columns=list("abcdefgh"))
    gate, loaded, turned = build().calibrate(frame, LABELS), build(), frame.iloc[:, ::-1]
    loaded.load_state_dict(gate.state_dict())
    named = build(class_names=frame.columns).calibrate(LOGITS, LABELS)
    for each in (gate, loaded, named, from_bytes(to_bytes(gate)), pickle.loads(pickle.dumps(gate))):
        assert torch.equal(each(frame), gate(LOGITS))
        with pytest.raises(ValueError, match="another order"):
            each(turned)
    with pytest.raises(ValueError, match="another order"):
        named.calibrate(turned, LABELS)
