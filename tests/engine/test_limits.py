"""Promises at the edge of what the rows, `max_size` and unknown classes allow."""

import math

import pytest
import torch

import tacp_torch as tacp
from tacp_torch.data import example_outputs, simulated_outputs
from tacp_torch.support.warning import collected_warnings

DATA = example_outputs()
Z, Y, COUNTS = DATA.logits.float(), DATA.labels, DATA.class_counts
BANDS = tacp.frequency_bands(COUNTS)


def warnings_of(call, *args, **options):
    with collected_warnings() as found:
        call(*args, **options)
    return {warning.kind: warning for warning in found}


def rows_with(out, total, option):
    """The first `out` rows are of an unknown class, or have their label in last place."""
    labels = torch.arange(total) % 4
    logits = torch.randn(total, 4, generator=torch.Generator().manual_seed(0)) / 10 + 3 * torch.eye(4)[labels]
    if option == "max_size":
        logits[:out] *= -1
    else:
        labels[:out] = -1
    return logits, labels


@pytest.mark.parametrize("options", [{"max_size": 2}, {"unknown_index": -1}])
@pytest.mark.parametrize(("total", "alpha"), [(28, 0.1), (29, 0.1), (100, 0.1), (60, 0.3)])
def test_the_warning_comes_exactly_when_the_binomial_test_leaves_doubt(options, total, alpha):
    predictor = tacp.ConformalPredictor(tacp.LAC(), alpha=alpha, **options)
    for out in range(int(alpha * (total + 1))):
        chance = sum(math.comb(total, k) * alpha**k * (1 - alpha) ** (total - k) for k in range(out + 1))
        found = warnings_of(predictor.calibrate, *rows_with(out, total, *options))
        assert ("near-the-limit" in found) == (chance > 0.05)
        if chance > 0.05:
            assert f"{out} of the {total} in the calibration" in found["near-the-limit"].cause
    assert "refused" in predictor.guarantee
    assert "refused" not in tacp.ConformalPredictor(tacp.LAC()).guarantee


def test_the_warning_comes_for_another_alpha_in_trials_and_for_one_group():
    logits, labels = rows_with(4, 200, "max_size")
    predictor = tacp.ConformalPredictor(tacp.LAC(), max_size=2)
    assert "near-the-limit" not in warnings_of(predictor.calibrate, logits, labels)
    assert "near-the-limit" in warnings_of(predictor.with_alpha, 0.03)
    splits = torch.stack([torch.arange(200) < 50, torch.arange(200) >= 50])
    assert warnings_of(tacp.run_trials, predictor, logits, labels, splits)["near-the-limit"].affected == 1
    found = warnings_of(predictor.calibrate, logits, labels, groups=7 * splits[0])
    assert "4 of the 50 in the calibration within group 7" in found["near-the-limit"].cause


@pytest.mark.parametrize(
    ("quantile", "words"),
    [
        (tacp.PartialPooling(BANDS), "band 5 has no rows, and a threshold needs 9"),
        (tacp.PartitionWise(10 * BANDS), "band 50 has no rows"),
        (tacp.CoverageFloor(BANDS, 0.75), "band 5 has no rows, and a threshold needs 3"),
        (tacp.Classwise(), f"class {int((BANDS < 5).sum())} has no rows"),
    ],
)
def test_what_has_no_rows_is_named(quantile, words):
    rows = BANDS[Y] < 5
    with pytest.raises(tacp.OutOfReachError, match=words) as caught:
        tacp.ConformalPredictor(tacp.LAC(), None, quantile, max_size=90).calibrate(Z[rows], Y[rows])
    assert caught.value.remedy == "Add such calibration rows, or leave out `max_size`."


def test_a_band_without_rows_under_a_floor_and_after_merging():
    rows = BANDS[Y] < 5
    found = warnings_of(tacp.for_long_tail(COUNTS, floor=0.7).calibrate, Z[rows], Y[rows])
    assert "missing-tail" not in found
    assert "the 3 rows that a floor of 70% needs" in found["small-groups"].cause
    assert "promise only each whole group" in found["small-groups"].remedy

    merged = tacp.ConformalPredictor(tacp.PAS(COUNTS), None, tacp.PartialPooling(BANDS.clamp(max=4)))
    cause = warnings_of(merged.calibrate, Z[rows], Y[rows])["missing-tail"].cause
    assert cause.startswith("No calibration row is of the")
    assert warnings_of(merged.calibrate, Z[:300], Y[:300]).keys() <= {"small-groups"}


@pytest.mark.parametrize("score", [tacp.LAC(), tacp.APS(randomized=False)])
def test_the_cap_holds_when_an_empty_set_is_filled_with_ties(score):
    predictor = tacp.ConformalPredictor(score, max_size=15, allow_empty=False).calibrate(Z, Y)
    flat = torch.zeros(2, 100)
    flat[1, :10] = flat[1, 40:] = -5
    assert [row.nonzero()[:, 0].tolist() for row in predictor(flat)] == [list(range(15)), list(range(10, 25))]
    exported = torch.export.export(predictor, (flat,)).module()
    assert torch.equal(exported(flat), predictor(flat))

    split = torch.arange(len(Y) + 2) < len(Y)
    result = tacp.run_trials(predictor, torch.cat([Z, flat]), torch.cat([Y, torch.tensor([14, 25])]), split)
    assert (result.avg_size.item(), result.coverage.item()) == (15, 0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda predictor: predictor.calibrate(Z, Y, ignore_index=-100),
        lambda predictor: tacp.Calibrator(predictor, ignore_index=-100),
        lambda predictor: tacp.run_trials(predictor, Z, Y, tacp.random_splits(len(Y), trials=1), ignore_index=-100),
    ],
)
def test_a_label_cannot_be_both_ignored_and_unknown(call):
    with pytest.raises(ValueError, match="`ignore_index` and `unknown_index` are both -100"):
        call(tacp.ConformalPredictor(tacp.LAC(), unknown_index=-100))


@pytest.mark.parametrize("fitted_before", [False, True])
def test_a_scaling_that_is_fitted_between_batches_changes_nothing_and_is_noticed(fitted_before):
    data = simulated_outputs(rows=3000, num_classes=10)
    z, y = data.logits, data.labels

    def build():
        scaling = tacp.ClassScaling(data.class_counts, rows=100)
        return tacp.ConformalPredictor(tacp.LAC(), scaling=scaling.fit(z[:100], y[:100]) if fitted_before else scaling)

    calibrator = tacp.Calibrator(build())
    calibrator.update(z[200:500], y[200:500])
    calibrator.predictor.scaling.fit(z[100:200], y[100:200])
    calibrator.update(z[500:], y[500:])
    assert list(warnings_of(calibrator.finish)) == ["late-scaling"]
    torch.testing.assert_close(calibrator.predictor.thresholds, build().calibrate(z[200:], y[200:]).thresholds)


@pytest.mark.parametrize("form", [list, lambda counts: torch.tensor(counts, device="cpu").numpy()])
@pytest.mark.parametrize(
    "build",
    [
        tacp.for_long_tail,
        lambda counts: tacp.ConformalPredictor(tacp.LAC(), None, tacp.PartitionWise(tacp.head_classes(counts))),
    ],
)
def test_counts_of_any_form_build_on_meta(form, build):
    counts = form(COUNTS.tolist())
    trained = build(counts).calibrate(Z, Y)
    with torch.device("meta"):
        empty = build(counts)
        with pytest.raises(ValueError, match="has no values"):
            build(torch.tensor([5, 1]))
    empty.to_empty(device="cpu").load_state_dict(trained.state_dict())
    assert torch.equal(empty(Z[:100]), trained(Z[:100]))


@pytest.mark.parametrize(("target", "warns"), [(None, True), ([1, 1, 1, 1.2], True), ([0, 1, 1, 1], False)])
def test_a_mean_over_classes_is_in_doubt_when_a_rare_class_lies_out_of_reach(target, warns):
    """8 of 1,220 rows are out, but they are 40% of a class, and so 10% of the plain mean."""
    logits, labels = rows_with(0, 1600, "max_size")
    is_kept = (labels > 0) | (torch.arange(1600) < 80)
    logits[:32:4] *= -1
    predictor = tacp.ConformalPredictor(tacp.LAC(), None, tacp.LabelWeighted(target=target), alpha=0.12, max_size=2)
    found = warnings_of(predictor.calibrate, logits[is_kept], labels[is_kept])
    assert ("near-the-limit" in found) == warns
