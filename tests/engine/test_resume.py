"""A `Calibrator` that starts from the rows that a predictor keeps."""

import copy
import math
import pickle
from pathlib import Path

import pytest
import torch

import tacp_torch as tacp
from tacp_torch.data import simulated_outputs
from tacp_torch.support.part import format_needed
from tacp_torch.support.warning import collected_warnings

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
DATA = simulated_outputs(rows=3000, num_classes=8, mu=10, signal=2.5)
Z, Y, COUNTS = DATA.logits, DATA.labels, DATA.class_counts
BANDS = tacp.frequency_bands(COUNTS, 3)
GROUPS = 10 * (torch.arange(3000) % 2) + 5 * (torch.arange(3000) >= 700)  # two of them come only later
FIRST, SECOND, THIRD = slice(600), slice(600, 1000), slice(1000, 1500)
build = tacp.ConformalPredictor

UNTUNED = {
    "lac": lambda: build(tacp.LAC(temperature=2)),
    "aps": lambda: build(tacp.APS(), alpha=0.2, confidence=0.9),
    "pooled": lambda: tacp.for_long_tail(COUNTS, bands=3),
    "floor": lambda: tacp.for_long_tail(COUNTS, bands=3, floor=0.7, max_size=6),
    "tacp": lambda: build(tacp.TopK(), tacp.TACP(COUNTS, lam=0.5, k_r=2, randomized=True)),
    "tail-aware": lambda: build(tacp.APS(), None, tacp.TailAware(COUNTS)),
    "clustered": lambda: build(tacp.LAC(), None, tacp.Clustered(num_clusters=2)),
    "rc3p": lambda: build(tacp.APS(), None, tacp.RC3P()),
    "interp": lambda: build(tacp.LAC(), None, tacp.InterpQ(0.9)),
}


def resumed(predictor, rows, *, labels=Y, logits=Z, window=None, **by_row):
    calibrator = tacp.Calibrator(predictor, resume=True, window=window)
    for batch in torch.arange(len(labels))[rows].split(170):
        calibrator.update(logits[batch], labels[batch], **{name: each[batch] for name, each in by_row.items()})
    return calibrator.finish()


@pytest.mark.parametrize("name", UNTUNED)
def test_resuming_equals_one_calibration_on_all_rows(name, tmp_path):
    predictor = UNTUNED[name]().calibrate(Z[FIRST], Y[FIRST])
    for rows in (SECOND, THIRD):
        resumed(predictor, rows).save(tmp_path / "p.tacp")
        predictor = tacp.load(tmp_path / "p.tacp")
    whole, u = UNTUNED[name]().calibrate(Z[:1500], Y[:1500]), torch.rand(3000)
    torch.testing.assert_close(predictor.thresholds, whole.thresholds)
    assert torch.equal(predictor(Z, u), whole(Z, u))
    assert torch.equal(predictor.with_alpha(0.3)(Z, u), whole.with_alpha(0.3)(Z, u))


@pytest.mark.parametrize(
    "by_row", [{"groups": GROUPS}, {"weights": 1 + Z[:, 0].abs()}, {}], ids=["groups", "weights", "unknown"]
)
def test_with_groups_weights_and_unknown_rows(by_row):
    labels, options = Y, {}
    if not by_row:
        labels, options = Y.masked_fill(torch.arange(3000) % 30 == 0, -1), {"unknown_index": -1}

    def calibrated(rows):
        own = {name: each[rows] for name, each in by_row.items()}
        return build(tacp.LAC(), **options).calibrate(Z[rows].double(), labels[rows], **own)

    predictor = resumed(calibrated(FIRST), SECOND, labels=labels, **by_row)
    assert torch.equal(predictor(Z, **by_row), calibrated(slice(1000))(Z, **by_row))
    for name in by_row:
        with pytest.raises(ValueError, match=f"had `{name}`"):
            resumed(predictor, THIRD)


@pytest.mark.parametrize(
    "predictor",
    [
        build(tacp.PAS(COUNTS, gamma=None, temperature=None)),
        build(tacp.LAC(), tacp.TACP(COUNTS)),
        build(tacp.LAC(), scaling=tacp.ClassScaling(COUNTS, rows=200)),
    ],
    ids=["score", "penalty", "scaling"],
)
def test_tuned_values_and_the_scaling_stay_and_their_rows_stay_out(predictor):
    before = copy.deepcopy(predictor.calibrate(Z[FIRST], Y[FIRST]))
    resumed(predictor, SECOND)
    torch.testing.assert_close(predictor.tuned, before.tuned)
    assert torch.equal(predictor.scores(Z), before.scores(Z))
    assert predictor.scaling is None or not predictor.scaling.is_fitted

    rows = torch.cat([before.calibration.used[0].nonzero()[:, 0], torch.arange(600, 1000)])
    assert len(rows) in (700, 800)
    scores = before.scores(Z[rows]).gather(1, Y[rows, None])[:, 0].sort().values
    torch.testing.assert_close(predictor.thresholds[0], scores[math.ceil(0.9 * (len(rows) + 1)) - 1])


def test_a_window_keeps_the_youngest_and_stores_their_ages(tmp_path):
    predictor = UNTUNED["lac"]().calibrate(Z[FIRST], Y[FIRST])
    assert format_needed(predictor) == 1
    resumed(predictor, SECOND).save(tmp_path / "p.tacp")
    assert format_needed(predictor) == 4
    plain = UNTUNED["lac"]()
    plain.load_state_dict(dict(predictor.state_dict()))
    for stored in (tacp.load(tmp_path / "p.tacp"), pickle.loads(pickle.dumps(predictor)), plain):
        assert resumed(copy.deepcopy(stored), THIRD, window=1000).calibration.ages.bincount().tolist() == [
            500,
            400,
            100,
        ]
        resumed(stored, THIRD, window=900)
        torch.testing.assert_close(stored.thresholds, UNTUNED["lac"]().calibrate(Z[600:1500], Y[600:1500]).thresholds)
    assert format_needed(resumed(predictor, THIRD, window=300)) == 1
    assert "on 300 rows" in repr(predictor)

    fresh = tacp.Calibrator(UNTUNED["lac"](), window=250)
    fresh.update(Z, Y)
    assert "on 250 rows" in repr(fresh.finish())


def test_a_window_keeps_coverage_when_the_first_rows_were_sorted_by_label():
    generator, found = torch.Generator().manual_seed(0), []
    for rows in torch.randint(3000, (100, 620), generator=generator):
        first, later = rows[:600][Y[rows[:600]].argsort()], rows[600:]
        predictor = build(tacp.LAC(), validate_args=False).calibrate(Z[first], Y[first])
        found.append(resumed(predictor, later, window=199)(Z).gather(1, Y[:, None]).float().mean())
    assert torch.stack(found).mean() == pytest.approx(0.9, abs=0.007)  # 3.3 standard errors


def test_a_group_that_leaves_the_window_gets_full_sets_and_a_warning():
    predictor = build(tacp.LAC(), tacp.TACP(COUNTS)).calibrate(Z[FIRST], Y[FIRST], groups=GROUPS[FIRST])
    with collected_warnings() as found:
        resumed(predictor, THIRD, window=500, groups=GROUPS)
    assert "few-rows" in [warning.kind for warning in found]
    assert predictor.group_ids.tolist() == [0, 5, 10, 15]
    assert predictor.thresholds[:, 0].isinf().tolist() == [True, False, True, False]
    assert resumed(predictor, FIRST, groups=GROUPS).thresholds.isfinite().all()


def test_a_failed_update_leaves_the_predictor_whole():
    predictor = build(tacp.LAC(), unknown_index=-1).calibrate(Z[FIRST], Y[FIRST])
    before = copy.deepcopy(predictor.state_dict())
    with pytest.raises(tacp.OutOfReachError):
        resumed(predictor, SECOND, labels=torch.full_like(Y, -1))
    with pytest.raises(ValueError, match="8 are expected"):
        resumed(predictor, SECOND, logits=Z[:, :7])
    torch.testing.assert_close(predictor.state_dict(), before, rtol=0, atol=0)

    with pytest.raises(ValueError, match="needs a calibrated predictor"):
        resumed(build(tacp.LAC()), FIRST)
    with pytest.raises(ValueError, match="batch of trials"):
        resumed(build(tacp.LAC()).calibrate(Z, Y, mask=tacp.random_splits(3000, trials=2)), FIRST)


def test_finishing_twice_or_after_a_pickle_counts_each_row_once():
    calibrator = tacp.Calibrator(UNTUNED["aps"]().calibrate(Z[FIRST], Y[FIRST]), resume=True)
    calibrator.update(Z[SECOND], Y[SECOND])
    calibrator.finish()
    calibrator = pickle.loads(pickle.dumps(calibrator))
    calibrator.update(Z[THIRD], Y[THIRD])
    torch.testing.assert_close(
        calibrator.finish().thresholds, UNTUNED["aps"]().calibrate(Z[:1500], Y[:1500]).thresholds
    )


@pytest.mark.parametrize(("rows", "repeats"), [(THIRD, False), (SECOND, True), (slice(1500), True)])
def test_rows_that_come_again_get_a_warning(rows, repeats):
    predictor = resumed(UNTUNED["aps"]().calibrate(Z[FIRST], Y[FIRST]), SECOND)
    with collected_warnings() as found:
        resumed(predictor, rows)
    assert [warning.kind for warning in found] == ["repeated-rows"] * repeats


def test_the_drift_baseline_follows_the_rows_that_are_kept():
    wrong = torch.where(torch.arange(3000) < 600, Z.argmax(1), Z.argmin(1))  # the first rows are right, and no others

    def accuracy_and_flag(predictor):
        summary, _, of_youngest = predictor.calibration.notes
        return round(float(summary.correct.sum() / summary.predicted.sum()), 2), of_youngest

    first = build(tacp.LAC()).calibrate(Z[FIRST], wrong[FIRST])
    both = resumed(copy.deepcopy(first), SECOND, labels=wrong)
    assert accuracy_and_flag(both) == (0.6, False)
    assert accuracy_and_flag(resumed(copy.deepcopy(first), slice(600, None), labels=wrong)) == (0.2, False)
    assert accuracy_and_flag(resumed(copy.deepcopy(first), SECOND, labels=wrong, window=500)) == (0.2, False)
    assert accuracy_and_flag(resumed(copy.deepcopy(both), THIRD, labels=wrong, window=500)) == (0, False)
    assert accuracy_and_flag(resumed(both, THIRD, labels=wrong, window=1000)) == (0, True)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("fixtures/format?/*.tacp")), ids=lambda p: p.stem
)
def test_predictors_of_every_release_resume(path):
    predictor = tacp.load(path)
    if not predictor.is_calibrated or predictor.calibration.trial_shape:
        with pytest.raises(ValueError, match="`resume` needs"):
            tacp.Calibrator(predictor, resume=True)
        return
    data = simulated_outputs(rows=300, num_classes=predictor.num_classes, mu=3, signal=8.0)
    logits = data.logits.softmax(-1) if predictor.inputs == "probs" else data.logits
    by_row = {"weights": torch.ones(300)} if predictor.needs_weights else {}
    if predictor.group_ids is not None:
        by_row["groups"] = predictor.group_ids[torch.arange(300) % len(predictor.group_ids)]
    old, predictor.class_dim = predictor.calibration.scores[predictor.calibration.used], -1
    resumed(predictor, slice(None), logits=logits, labels=data.labels, **by_row)
    assert torch.equal(predictor.calibration.scores[0, :-300], old)
