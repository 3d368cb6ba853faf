"""Labels that were picked from the served sets."""

import math
from fractions import Fraction
from pathlib import Path

import pytest
import torch
from methods import COUNTS, QUANTILES, build, simulate

import tacp_torch as tacp
from tacp_torch.engine.diagnostics.feedback import own_misses, picked_labels
from tacp_torch.predictor import calibration_of

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")

LOGITS, LABELS, U = simulate(1000)
STORED = sorted((Path(__file__).parents[1] / "fixtures").glob("format*/*.tacp"))


@pytest.mark.parametrize(("rows", "own", "own_rows"), [(100, 200, 2000), (1000, 20, 200), (60, 45, 50), (30, 3, 30)])
def test_the_warning_starts_where_fishers_test_does(rows, own, own_rows):
    for misses in range(min(rows, 110) + 1):
        total = misses + own
        ways = sum(math.comb(rows, x) * math.comb(own_rows, total - x) for x in range(misses + 1))
        expected = Fraction(ways, math.comb(rows + own_rows, total)) <= Fraction(1, 1000)
        assert (picked_labels(misses, rows, own, own_rows) is not None) == expected


def test_no_rows_are_no_finding():
    assert picked_labels(0, 0, 10, 100) is picked_labels(0, 100, 0, 0) is None


def served_misses(predictor, labels=LABELS, **options):
    sets, used = predictor(LOGITS, U, **options), predictor.calibration.used[0]
    return int((~sets[range(1000), labels] | (labels < 0))[used].sum()), int(used.sum())


@pytest.mark.parametrize("quantile", QUANTILES)
@pytest.mark.parametrize("score", ["LAC", "APS"])
def test_own_misses_are_those_of_the_sets(score, quantile):
    predictor = build(score, "none", quantile).calibrate(LOGITS, LABELS, u=U)
    assert own_misses(calibration_of(predictor)) == served_misses(predictor)


def test_own_misses_with_a_penalty_groups_a_cap_and_unknown_rows():
    groups, labels = torch.arange(1000) % 2 * 7, LABELS.where(torch.arange(1000) >= 20, -1)
    predictor = build("APS", "TACP", unknown_index=-1, max_size=7).calibrate(LOGITS, labels, u=U, groups=groups)
    assert own_misses(calibration_of(predictor)) == served_misses(predictor, labels, groups=groups)


def test_own_misses_leave_out_the_empty_sets_that_are_filled():
    predictor = build("LAC", alpha=0.6, allow_empty=False).calibrate(LOGITS, LABELS)
    assert own_misses(calibration_of(predictor)) == served_misses(predictor)
    assert served_misses(predictor)[0] < 500


def test_own_misses_under_weights_are_those_of_deployment():
    weights = (4 * LOGITS.softmax(1).amax(1)).exp()  # of easy rows, so that calibration's own rows are missed more
    misses, rows = own_misses(calibration_of(build("LAC").calibrate(LOGITS, LABELS, weights=weights)))
    assert misses / rows == pytest.approx(0.095, abs=0.01)


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_stored_predictor_knows_its_misses(path):
    predictor = tacp.load(path)
    misses, rows = own_misses(calibration_of(predictor))
    assert 0 < rows <= predictor.calibration.used[0].sum()
    assert misses <= 2 * predictor.alpha * rows + 1


@pytest.mark.parametrize("route", ["dropped", "blank", "sets", "wrong"])
def test_an_audit_warns_and_never_advises_calibrating(route):
    predictor = tacp.for_long_tail(COUNTS, bands=3).calibrate(LOGITS, LABELS)
    logits, labels, _ = simulate(1000, seed=1)
    assert not tacp.audit(predictor, logits, labels).picked_labels
    sets = predictor(logits)
    seen = sets[range(1000), labels]
    given = {
        "dropped": {"logits": logits[seen], "labels": labels[seen]},
        "blank": {"logits": logits, "labels": labels.where(seen, -100), "ignore_index": -100},
        "sets": {"sets": sets[seen], "labels": labels[seen]},
        "wrong": {"logits": logits, "labels": labels.where(seen, sets.int().argmax(1))},
    }
    with pytest.warns(tacp.ConformalWarning, match="picked from the served sets.*random sample in full"):
        report = tacp.audit(predictor, **given[route])
    assert report.to_dict()["picked_labels"]
    assert "calibrate" not in report.advice.lower()
    assert "PASSED:" not in str(report)
