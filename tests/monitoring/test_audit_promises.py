"""The audit's tests of coverage, against exact arithmetic and simulated deployments."""

import json
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch
from methods import COUNTS, HEAD, QUANTILES, build, simulate

import tacp_torch as tacp
from tacp_torch.data import example_outputs
from tacp_torch.monitoring.chance import chance_of_at_least, interval

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")


def beta_binomial(m, a, b):
    """By counting the orders in which m new rows can fall among a + b − 1 old ones."""
    orders = math.comb(m + a + b - 1, m)
    return [Fraction(math.comb(x + a - 1, x) * math.comb(m - x + b - 1, m - x), orders) for x in range(m + 1)]


def lines(report):
    return {check.name: check for check in report.coverage}


@pytest.mark.parametrize("cells", [[(7, 2, 9)], [(5, 1, 3), (0, 4, 4), (9, 3, 20)], [(300, 10, 91), (400, 2, 18)]])
def test_chances_are_those_of_counting(cells):
    total = np.ones(1)
    for cell in cells:
        total = np.convolve(total, np.array(beta_binomial(*cell), dtype=float))
    np.testing.assert_allclose(chance_of_at_least(*np.array(cells).T), total[::-1].cumsum()[::-1], atol=1e-12)


@pytest.mark.parametrize("rows", [1, 7, 40, 300])
def test_the_upper_end_of_an_interval_is_a_bound_with_95_percent_confidence(rows):
    uppers = [interval(x / rows, rows)[1] for x in range(rows + 1)]
    for p in np.linspace(0.005, 0.995, 100):
        assert sum(math.comb(rows, x) * p**x * (1 - p) ** (rows - x) for x in range(rows + 1) if uppers[x] < p) <= 0.05


@pytest.mark.parametrize(("n", "alpha", "m"), [(99, 0.1, 60), (30, 0.3, 500), (200, 0.05, 2000)])
def test_the_alarm_rings_at_the_beta_binomials_tail(n, alpha, m):
    predictor = build("LAC", alpha=alpha).calibrate(*simulate(n)[:2])
    k = math.ceil((n + 1) * (1 - Fraction(str(alpha))))
    tail = np.array(beta_binomial(m, n + 1 - k, k), dtype=float)[::-1].cumsum()[::-1]
    most = int((tail > 0.015).sum()) - 1
    logits = torch.tensor([30.0] + [0.0] * 7).expand(m, 8)  # each set is {0}
    for misses, verdict in ((most, "ok"), (most + 1, "broken")):
        (check,) = tacp.audit(predictor, logits, (torch.arange(m) < misses).long()).coverage
        assert (check.verdict, check.rows, check.promised) == (verdict, m, 1 - alpha)
        assert (check.coverage, check.alarm_below) == pytest.approx((1 - misses / m, 1 - most / m))


def test_the_figures_are_those_of_the_sets():
    names = list("abcdefgh")
    predictor = build("APS", "none", "PartitionWise", alpha=0.3, class_names=names).calibrate(*simulate(500)[:2])
    logits, labels, u = simulate(401, seed=1)
    report, sets = tacp.audit(predictor, logits, labels, u=u), predictor(logits, u).tolist()
    covered = np.array([own[label] for own, label in zip(sets, labels, strict=True)])
    sizes = np.array([sum(own) for own in sets])

    band = np.array([5, 5, 2, 2, 9, 9, 9, 2])[labels]
    expected = {"All rows": covered, **{f"Band {number}": covered[band == number] for number in (2, 5, 9)}}
    assert list(lines(report)) == list(expected)
    for check in report.coverage:
        assert (check.rows, check.coverage) == pytest.approx((len(expected[check.name]), expected[check.name].mean()))
        assert check.low < check.coverage < check.high
    single = sizes == 1
    by_hand = sizes.mean(), sorted(sizes)[200], sorted(sizes)[360], (sizes == 0).mean(), single.mean()
    assert report.sizes[:6] == pytest.approx((*by_hand, 1 - covered[single].mean()))
    assert report.worst_classes
    for weak in report.worst_classes:
        own = covered[labels == names.index(weak.name)]
        assert (weak.rows, weak.coverage) == pytest.approx((len(own), own.mean()))
        assert weak.coverage < 0.7


def test_the_two_rarest_bands_are_named_when_they_fall():
    data = example_outputs()
    bands = tacp.frequency_bands(data.class_counts)
    order = torch.randperm(len(data.labels), generator=torch.Generator().manual_seed(0))
    old, new = order[1000:], order[:1000]
    predictor = tacp.ConformalPredictor(tacp.PAS(data.class_counts), quantile=tacp.PartitionWise(bands))
    predictor.calibrate(data.logits[old], data.labels[old])
    assert tacp.audit(predictor, data.logits[new], data.labels[new]).ok

    report = tacp.audit(predictor, data.logits[new] - 3 * (bands >= 4), data.labels[new])
    assert (report.ok, report.broken) == (False, ["All rows", "Band 4", "Band 5"])
    assert "broken for: All rows; Band 4; Band 5." in str(report)
    assert str(report).endswith("calibrate again on recent labelled rows.")


@pytest.mark.parametrize("quantile", QUANTILES)
def test_each_quantile_is_held_to_its_own_promise(quantile):
    predictor = build("APS", "none", quantile).calibrate(*simulate(2000)[:2])
    logits, labels, _ = simulate(2000, seed=1)
    good, bad = tacp.audit(predictor, logits, labels), tacp.audit(predictor, logits, labels.flip(0))
    promised = {check.name: check.promised for check in good.coverage if check.promised}
    assert promised == pytest.approx(
        {
            "Standard": {"All rows": 0.9},
            "PartitionWise": dict.fromkeys(["All rows", "Band 2", "Band 5", "Band 9"], 0.9),
            "Classwise": dict.fromkeys(["All rows", *(f"Class {k}" for k in range(8))], 0.9),
            "InterpQ": {"All rows": 0.8},
            "LabelWeighted": {"Mean of classes": 0.9},
            "TailAware": dict.fromkeys(["All rows", "Head", "Tail"], 0.9),
            "TailAware-4": dict.fromkeys(["All rows", *(f"Band {band}" for band in range(4))], 0.9),
        }.get(quantile, {})
    )
    assert good.ok
    assert bool(bad.broken) == bool(promised)
    assert ("no promise that an audit can test" in " ".join(good.notes)) == (not promised)
    assert json.loads(json.dumps(bad.to_dict(), allow_nan=False))["broken"] == bad.broken


def test_bands_without_a_promise_are_shown_and_raise_no_alarm():
    predictor = tacp.ConformalPredictor(tacp.PAS(COUNTS, gamma=0)).calibrate(*simulate(2000)[:2])
    report = tacp.audit(predictor, *simulate(2000, seed=1)[:2])
    assert report.ok
    assert report.coverage[-1].coverage < 0.7
    assert report.coverage[-1].verdict == "not tested"


def test_a_group_of_rows_is_named_and_the_others_may_be_absent():
    logits, labels, _ = simulate(3000)
    predictor = build("LAC", "none", "TailAware").calibrate(logits, labels, groups=torch.arange(3000) % 3 * 10)
    logits, labels, _ = simulate(1000, seed=1)
    groups = torch.arange(1000) % 2 * 20
    logits[groups == 20, 2:] -= 4
    report = tacp.audit(predictor, logits, labels, groups=groups, group_names={20: "Oslo"})
    assert "Tail, group Oslo" in report.broken
    assert lines(report)["Tail, group 0"].verdict == lines(report)["Head, group Oslo"].verdict == "ok"
    assert lines(report)["All rows, group 10"].verdict == "too few rows"


def test_weighted_rows_are_audited_as_they_come():
    """Deployment has more of the rows of which the model is unsure. Only true weights keep the promise there."""
    (logits, labels, _), (new, new_labels, _) = simulate(3000), simulate(20_000, seed=1)
    weights, new_weights = ((5 * (1 - own.softmax(-1).amax(-1))).exp() for own in (logits, new))
    drawn = torch.multinomial(new_weights, 2000, replacement=True, generator=torch.Generator().manual_seed(0))
    for power, broken in ((1, []), (-1, ["All rows"])):
        predictor = build("LAC").calibrate(logits, labels, weights=weights**power)
        assert (
            tacp.audit(predictor, new[drawn], new_labels[drawn], weights=new_weights[drawn] ** power).broken == broken
        )


def test_more_coverage_than_was_promised_is_never_broken():
    """With 18 rows the threshold is their largest score, which covers 95% on average."""
    logits, labels, _ = simulate(18 * 40)
    predictor = build("LAC").calibrate(logits, labels, groups=torch.arange(18 * 40) % 40)
    sure, labels = torch.tensor([30.0] + [0.0] * 7).expand(4000, 8), (torch.arange(4000) < 390).long()
    check = tacp.audit(predictor, sure, labels, groups=torch.arange(4000) % 40).coverage[0]
    assert (check.coverage, check.alarm_below, check.verdict) == (pytest.approx(0.9025), 0.9, "ok")


def test_shapes_and_ignored_rows_change_nothing_and_the_predictor_is_left_alone():
    logits, labels, u = simulate(600, seed=1)
    predictor = build("APS").calibrate(*simulate(300)[:2])
    expected = tacp.audit(predictor, logits[100:], labels[100:], u=u[100:])
    labels[:100], logits[:100] = -100, math.nan
    predictor.class_dim, predictor.validate_args, state = 1, False, torch.get_rng_state()
    pixels = logits.view(6, 100, 8).mT, labels.view(6, 100)
    found = tacp.audit(predictor, *pixels, u=u.view(6, 100), ignore_index=-100)
    assert found.ignored_rows == 100
    assert replace(found, ignored_rows=0, untested=[]) == expected
    assert tacp.audit(predictor, *pixels, ignore_index=-100) == tacp.audit(predictor, *pixels, ignore_index=-100)
    assert (predictor.class_dim, predictor.validate_args) == (1, False)
    assert torch.equal(torch.get_rng_state(), state)


def test_mistakes_are_named():
    logits, labels, _ = simulate(300)
    predictor = build("LAC", validate_args=False).calibrate(logits, labels)
    trials = build("LAC").calibrate(logits, labels, mask=tacp.random_splits(300, trials=2))
    for kind, match, arguments in [
        (TypeError, "tacp_torch.load", ("p.tacp", logits)),
        (RuntimeError, "not calibrated", (build("LAC"), logits)),
        (ValueError, "batch of trials", (trials, logits)),
        (ValueError, "no rows", (predictor, logits[:0], labels[:0])),
        (ValueError, "8 are expected", (predictor, logits[:, :5])),
        (ValueError, "ignore_index=-1", (predictor, logits, labels - 1)),
        (ValueError, "(?i)row 3", (predictor, logits.index_fill(0, torch.tensor([3]), math.nan), labels)),
    ]:
        with pytest.raises(kind, match=match):
            tacp.audit(*arguments)


@pytest.mark.parametrize("options", [{}, {"max_size": 7}, {"scaling": tacp.ClassScaling(COUNTS)}], ids="".join)
@pytest.mark.parametrize(("floor", "in_bands"), [(None, 0.8), (0.6, 0.6)])
def test_pooling_and_floors_are_held_to_their_promises(floor, in_bands, options):
    predictor = tacp.for_long_tail(COUNTS, floor=floor, bands=3, alpha=0.2, **options).calibrate(*simulate(2000)[:2])
    logits, labels, _ = simulate(2000, seed=1)
    good = tacp.audit(predictor, logits, labels)
    assert [check.promised for check in good.coverage] == pytest.approx([0.8, in_bands, in_bands, in_bands])
    assert [check.verdict for check in good.coverage] == ["ok"] * 4
    bad = tacp.audit(predictor, logits - 4 * (tacp.frequency_bands(COUNTS, 3) == 2), labels)
    assert [name for name in bad.broken if name != "All rows"] == ["Band 2"]


def with_unknown(share, seed):
    logits, labels, _ = simulate(2000, seed=seed)
    return logits, labels.where(torch.arange(2000) >= 2000 * share, -1)


@pytest.mark.parametrize(
    ("quantile", "broken"),
    [(tacp.Standard(), ["All rows"]), (tacp.CoverageFloor(HEAD, 0.7), ["All rows"]), (tacp.PartitionWise(HEAD), [])],
)
def test_unknown_rows_break_only_a_promise_that_is_for_all_rows(quantile, broken):
    predictor = tacp.ConformalPredictor(tacp.LAC(), None, quantile, unknown_index=-1).calibrate(*with_unknown(0.04, 0))
    assert tacp.audit(predictor, *with_unknown(0.04, 1)).ok
    logits, labels = with_unknown(0.15, 1)
    report, hits = tacp.audit(predictor, logits, labels), predictor(logits)[range(300, 2000), labels[300:]].sum()
    assert report.broken == broken
    assert "Unknown classes are commoner." in [check.meaning for check in report.drift]
    assert lines(report)["All rows"].coverage == pytest.approx(int(hits) / 2000)
    if not broken:
        assert lines(report)["Known classes"][1:3] == pytest.approx((1700, int(hits) / 1700))


def test_unknown_rows_can_be_audited_where_calibration_had_none():
    predictor = build("LAC").calibrate(*simulate(2000)[:2])
    assert tacp.audit(predictor, *with_unknown(0.1, 1), unknown_index=-1).broken == ["All rows"]
    with pytest.raises(ValueError, match="one of the model's classes"):
        tacp.audit(predictor, *simulate(20)[:2], unknown_index=3)
