"""The summary that a predictor keeps of its calibration rows, and the audit's test for drift."""

import copy
import io
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors
import torch
from lightning_kit import Echo, K, lac, loader, outputs, trainer
from methods import COUNTS, build, simulate

import tacp_torch as tacp
from tacp_torch.data import example_outputs

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
LOGITS, LABELS, _ = simulate(3000)
NEW, NEW_LABELS, _ = simulate(1000, seed=1)


def drift(predictor):
    return tacp.audit(predictor, NEW / 2, NEW_LABELS).drift


def test_the_shares_are_those_of_a_plain_count():
    old, labels = LOGITS[:500], LABELS[:500]
    report = tacp.audit(build("LAC").calibrate(old, labels), NEW / 2, NEW_LABELS)
    confidence, spread, top_class, accuracy = report.drift
    for check, measure in ((confidence, lambda x: x.softmax(1).amax(1)), (spread, lambda x: x.amax(1) - x.mean(1))):
        edge = measure(old).sort().values[round(check.before * 500)]
        assert check.before == pytest.approx(min((0.1, 0.5, 0.9), key=lambda x: abs(x - check.before)), abs=0.005)
        assert check.now == pytest.approx(float((measure(NEW / 2) < edge).float().mean()), abs=0.005)
        assert float(check.name.split()[-1]) == pytest.approx(float(edge), rel=0.01)
    top = int(top_class.name.split()[-1])
    assert top_class[1:3] == pytest.approx([np.mean(x.numpy().argmax(1) == top) for x in (old, NEW)])
    hits = old.argmax(1) == labels, NEW.argmax(1) == NEW_LABELS
    assert accuracy[1:3] == pytest.approx([own.numpy().mean() for own in hits])
    assert [check.verdict for check in report.drift] == ["higher", "higher", "ok", "ok"]


@pytest.mark.parametrize(
    ("change", "meaning"),
    [
        (lambda logits: logits / 2, "The model is less confident. The logits lie closer together."),
        (lambda logits: logits * 2, "The model is more confident. The logits lie further apart."),
        (lambda logits: logits.flip(1), "The top class is "),
    ],
)
def test_a_change_of_real_logits_is_noticed_without_labels(change, meaning):
    data = example_outputs()
    order = torch.randperm(len(data.labels), generator=torch.Generator().manual_seed(0))
    old, new = order[1000:], data.logits[order[:1000]]
    predictor = tacp.for_long_tail(data.class_counts).calibrate(data.logits[old], data.labels[old])
    assert tacp.audit(predictor, new).ok
    report = tacp.audit(predictor, change(new))
    assert report.drifted
    assert f"FAILED: The rows have drifted. {meaning}" in " ".join(str(report).split())


def test_probabilities_are_measured_as_their_logits_are():
    on_probs = build("LAC", inputs="probs").calibrate(LOGITS.softmax(1), LABELS)
    found = tacp.audit(on_probs, (NEW / 2).softmax(1), NEW_LABELS).drift
    assert found == drift(build("LAC").calibrate(LOGITS, LABELS))


def test_every_way_of_calibrating_gives_the_same_summary():
    predictor = build("APS", "TACP").calibrate(LOGITS, LABELS)
    expected = drift(predictor)
    calibrator = tacp.Calibrator(build("PAS"))
    for batch in zip(LOGITS.split(170), LABELS.split(170), strict=True):
        calibrator.update(*batch)
        calibrator = pickle.loads(pickle.dumps(calibrator))
    scaled = build("PAS", scaling=tacp.ClassScaling(COUNTS), validate_args=False).calibrate(LOGITS, LABELS)
    again = build("PAS").calibrate(NEW / 2, NEW_LABELS).calibrate(LOGITS, LABELS)
    assert any(check.meaning for check in expected)
    for other in (calibrator.finish(), predictor.with_alpha(0.3), scaled, again):
        assert drift(other) == expected


def test_rows_that_do_not_calibrate_are_not_summarised():
    logits, labels, first = LOGITS[:1500].clone(), LABELS[:1500], torch.arange(1500) < 600
    expected = drift(build("LAC").calibrate(logits[:600], labels[:600]))
    logits[600:] *= 5
    assert drift(build("LAC").calibrate(logits, labels, mask=first)) == expected
    assert drift(build("LAC").calibrate(logits, labels.where(first, -100), ignore_index=-100)) == expected
    logits[600:] = math.nan
    assert drift(build("LAC", validate_args=False).calibrate(logits, labels)) == expected


def through_torch(value, **options):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


def test_every_way_of_storing_keeps_the_summary(tmp_path):
    predictor = build("APS").calibrate(LOGITS, LABELS)
    predictor.save(tmp_path / "p.tacp")
    loaded, outer = build("APS").calibrate(NEW / 2, NEW_LABELS), torch.nn.Sequential(build("APS"))
    loaded.load_state_dict(predictor.state_dict())
    outer.load_state_dict(through_torch(torch.nn.Sequential(predictor).state_dict(), weights_only=True))
    pickled = through_torch(predictor, weights_only=False)
    for twin in (tacp.load(tmp_path / "p.tacp"), loaded, outer[0], pickled, copy.deepcopy(predictor).double()):
        assert drift(twin) == drift(predictor) != []


def test_the_callbacks_checkpoint_keeps_the_summary(tmp_path):
    rows, again = outputs(900), lac()
    run = trainer(lac())
    run.validate(Echo(), loader(*rows, batch_size=250), verbose=False)
    run.save_checkpoint(path := tmp_path / "run.ckpt")
    trainer(again).test(Echo(), loader(*rows, batch_size=250), path, verbose=False)
    expected = tacp.audit(build("LAC").calibrate(*rows), NEW[:, :K]).drift
    for predictor in (tacp.load(path), again.predictor):
        assert tacp.audit(predictor, NEW[:, :K]).drift == expected != []


def test_a_summary_never_stays_with_other_thresholds():
    predictor, other = build("APS").calibrate(LOGITS, LABELS), build("APS").calibrate(NEW / 2, NEW_LABELS)
    merged = predictor.state_dict()
    merged.update(other.state_dict())
    for state in (merged, dict(other.state_dict())):
        twin = copy.deepcopy(predictor)
        twin.load_state_dict(state)
        report = tacp.audit(twin, NEW / 2, NEW_LABELS)
        assert report.ok
        assert "no summary of its calibration rows" in report.notes[0]


def test_the_summary_leaves_a_file_in_format_1(tmp_path):
    build("LAC").calibrate(LOGITS, LABELS).save(tmp_path / "p.tacp")
    with safetensors.safe_open(tmp_path / "p.tacp", "pt") as new:
        about, names = json.loads(new.metadata()["tacp_torch"]), new.keys()
    with safetensors.safe_open(FIXTURES / "format1" / "lac.tacp", "pt") as old:
        assert names == old.keys()
    assert (about["format"], sum(about["row_summary"]["predicted"][0])) == (1, 2048)


def test_very_many_groups_and_classes_leave_the_header_of_a_file_small(tmp_path):
    groups = torch.arange(100)
    logits = torch.randn(100, 42_000, generator=torch.Generator().manual_seed(0))
    predictor = tacp.ConformalPredictor(tacp.LAC(), alpha=0.5, validate_args=False)
    predictor.calibrate(logits, groups, groups=groups).save(tmp_path / "p.tacp")
    assert int.from_bytes((tmp_path / "p.tacp").read_bytes()[:8], "little") < 10_000
    assert "too many groups and classes" in tacp.audit(predictor, logits[:2], groups[:2], groups=groups[:2]).notes[0]


def test_the_mix_of_groups_may_change_but_not_a_group():
    groups = torch.arange(3000) % 2
    predictor = build("LAC").calibrate(LOGITS * (1 + groups[:, None]), LABELS, groups=groups)
    groups = (torch.arange(1000) < 900).long()
    assert tacp.audit(predictor, NEW * (1 + groups[:, None]), groups=groups).ok
    assert tacp.audit(predictor, NEW, groups=groups).drifted


@pytest.mark.parametrize("parts", [("LAC",), ("APS", "TACP"), ("PAS", "none", "PartitionWise")], ids="-".join)
@pytest.mark.parametrize("tied", [False, True])
def test_exchangeable_rows_seldom_raise_an_alarm(parts, tied):
    """At a rate of 5%, more than 6 alarms in 50 audits have a chance of 1%. `benchmarks/audit_power.py` runs more."""
    alarms = 0
    for seed in range(50):
        logits, labels, _ = simulate(2600, seed=seed)
        logits = (logits / 3).round() if tied else logits
        predictor = build(*parts, validate_args=False).calibrate(logits[:600], labels[:600])
        alarms += not tacp.audit(predictor, logits[600:], labels[600:], seed=seed).ok
    assert alarms <= 6
