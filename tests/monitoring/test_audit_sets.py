"""Audits of the sets that were served."""

import numpy as np
import pytest
import torch
from methods import COUNTS, build, simulate

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")

NAMES = ["7", "0", "a, b", "=1+1", "", "1", "{x}", "é"]
CAL, (LOGITS, LABELS, U) = simulate(1500)[:2], simulate(600, seed=1)
PREDICTOR = build("APS", "none", "PartitionWise", class_names=NAMES).calibrate(*CAL)
SETS = PREDICTOR(LOGITS, U)
LISTS = tacp.label_lists(SETS, LOGITS)
EXPECTED = tacp.audit(PREDICTOR, LOGITS, LABELS, u=U)


def assert_same_promises(found, expected=EXPECTED):
    assert found.coverage == expected.coverage
    assert (found.sizes, found.worst_classes) == (expected.sizes, expected.worst_classes)


FORMS = {
    "bool": SETS,
    "bytes": SETS.numpy().astype(np.uint8),
    "half": SETS.half(),
    "lists of bool": SETS.tolist(),
    "lists of flags": SETS.long().tolist(),
    "a tensor for each row": list(SETS),
    "records of flags": [dict(zip(NAMES, row, strict=True)) for row in SETS.tolist()],
    "labels with probabilities": [dict.fromkeys(row, 0.0) for row in LISTS],
    "positions": LISTS,
    "names": tacp.label_lists(SETS, LOGITS, class_names=NAMES),
    "sets": [set(row) for row in LISTS],
    "pairs": [[(label, 0.5) for label in row] for row in LISTS],
    "arrays": np.array([np.array(row, int) for row in LISTS], object),
}


@pytest.mark.parametrize("sets", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_audit_of_the_logits_less_drift(sets):
    report = tacp.audit(PREDICTOR, labels=LABELS, sets=sets)
    assert_same_promises(report)
    assert report.coverage[0].coverage == pytest.approx(SETS[range(600), LABELS].double().mean().item())
    assert (report.drift, report.untested) == ([], ["drift"])


def test_a_frames_columns_are_matched_by_name():
    frame = pytest.importorskip("pandas").DataFrame(SETS.numpy(), columns=NAMES)
    assert_same_promises(tacp.audit(PREDICTOR, labels=LABELS, sets=frame[sorted(NAMES)]))
    with pytest.raises(ValueError, match="not each of them once"):
        tacp.audit(PREDICTOR, labels=LABELS, sets=frame.rename(columns={"7": "x"}))


def test_any_leading_shape_with_ignored_and_unknown_rows_and_groups():
    predictor = tacp.for_long_tail(COUNTS, bands=2, unknown_index=-1).calibrate(*CAL, groups=torch.arange(1500) % 2 * 5)
    predictor.class_dim = 1
    logits, labels, groups = LOGITS.view(6, 100, 8).mT, LABELS.view(6, 100).clone(), torch.arange(6) % 2 * 5
    labels[:, :10], labels[:, 10:13] = -100, -1
    sets, options = predictor(logits, groups=groups), {"groups": groups, "ignore_index": -100}
    expected = tacp.audit(predictor, logits, labels, **options)
    for form in (sets, tacp.label_lists(sets, logits, class_dim=1)):
        report = tacp.audit(predictor, labels=labels, sets=form, **options)
        assert_same_promises(report, expected)
        assert (report.rows, report.ignored_rows) == (540, 60)
    with pytest.raises(ValueError, match="Group 1 had no calibration rows"):
        tacp.audit(predictor, labels=labels, sets=sets, groups=groups // 5, ignore_index=-100)


def test_weights_may_be_given_or_not():
    predictor = build("LAC").calibrate(*CAL, weights=torch.linspace(1, 2, 1500))
    sets, expected = predictor(LOGITS, weights=1 + U), tacp.audit(predictor, LOGITS, LABELS, weights=1 + U)
    for options in ({}, {"weights": 1 + U}, {"logits": LOGITS}):
        assert_same_promises(tacp.audit(predictor, labels=LABELS, sets=sets, **options), expected)


def test_a_runtime_that_drops_a_band_is_found_although_the_logits_are_sound():
    report = tacp.audit(PREDICTOR, LOGITS, LABELS, sets=SETS & ~torch.isin(torch.arange(8), torch.tensor([4, 5, 6])))
    assert "Band 9" in report.broken
    assert report.drift == EXPECTED.drift


def test_sets_in_the_place_of_logits():
    assert_same_promises(tacp.audit(PREDICTOR, SETS, LABELS))
    for form in ("bytes", "half", "lists of flags", "positions", "names"):
        with pytest.raises((TypeError, ValueError), match=r"`logits`.*sets=sets"):
            tacp.audit(PREDICTOR, FORMS[form], LABELS)


def test_without_labels_only_the_sizes_are_known():
    nested = [LISTS[:300], LISTS[300:]]
    with pytest.warns(tacp.ConformalWarning, match="could test nothing"):
        report = tacp.audit(PREDICTOR, sets=nested)
    assert (report.rows, report.sizes.mean, report.tested) == (600, EXPECTED.sizes.mean, False)


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        (LOGITS, "other numbers than 0 and 1"),
        (SETS[:, :5], "do not have the 8 classes"),
        (SETS[:5], "one label for each set"),
        ([[8]] * 600, "label 8, but the classes are 0 to 7"),
        ([[-1]] * 600, "label -1"),
        ([["yak"]] * 600, "'yak', which is none of"),
        ([[0.5]] * 600, "whole numbers or names"),
        (LABELS.tolist(), "must list its labels"),
    ],
)
def test_mistakes_are_named(sets, words):
    with pytest.raises(ValueError, match=words):
        tacp.audit(PREDICTOR, labels=LABELS, sets=sets)


def test_two_classes_leave_no_guess():
    predictor = build("LAC").calibrate(CAL[0][:, :2], CAL[1] % 2)
    with pytest.raises(ValueError, match="may be flags, or may list both labels"):
        tacp.audit(predictor, labels=[0, 1], sets=[[1, 0], [0, 1]])
    assert tacp.audit(predictor, labels=[0, 1], sets=[[1, 0], [0]]).coverage[0].coverage == 0.5
