"""The frontier, and the rule that recommends a method."""

import math
import re
import textwrap
from dataclasses import replace

import pytest
import torch

import tacp_torch as tacp
from tacp_torch.comparison import Entry
from tacp_torch.comparison.choice import noise, recommend
from tacp_torch.data import example_outputs, simulated_outputs

DATA = simulated_outputs(rows=2000, num_classes=20)


@pytest.fixture(scope="module")
def found():
    return tacp.frontier(DATA.logits, DATA.labels, class_counts=DATA.class_counts, scores="lac", trials=12)


def entry(method, gap, size, *, wobble=0.0, trials=100, marginal="exact", coverage=0.9):
    """Figures that are the same in every trial, but for a gap that swings by ±wobble."""
    ones, swing = torch.ones(trials, dtype=torch.float64), wobble * (-1.0) ** torch.arange(trials)
    figures = {"cov_gap": gap * ones + swing, "avg_size": size * ones, "coverage": coverage * ones}
    predictor = tacp.ConformalPredictor(tacp.LAC())
    return Entry(method, {}, None, marginal, "", predictor, figures, torch.ones(100), coverage < 0.9)


def test_the_efficient_entries_are_those_that_none_dominates(found):
    points = {e: (e.mean("avg_size"), e.mean("cov_gap")) for e in found.entries if not e.under_covers}
    every = set(points.values())
    best = {p for p in every if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in every)}
    assert [points[e] for e in found.efficient] == sorted(best)
    assert len({e.method for e in found.entries}) == 19
    assert {e.setting.get("gamma") for e in found.entries} >= {0.25, 1, 3}


@pytest.mark.parametrize("aim", ["class", "head-tail", "size"])
def test_the_printed_python_builds_the_recommended_method(found, aim):
    aimed = found.with_aim(aim, size_budget=1.5)
    advice, names = aimed.recommendation, {"class_counts": DATA.class_counts}
    exec(textwrap.dedent(re.search(r"    import .*\n.*", str(aimed))[0]), names)
    splits = tacp.random_splits(2000, trials=12)
    result = tacp.run_trials(names["predictor"], DATA.logits, DATA.labels, splits, head=found.head)
    for name in ("avg_size", "cov_gap", "cov_gap_ht"):
        assert torch.equal(getattr(result, name).double(), advice.entry.figures[name])
    standard = found.entry("standard", "lac")
    assert advice.entry.mean("avg_size") <= (1.05 if aim == "size" else 1.5) * standard.mean("avg_size")
    assert aim == "size" or advice.entry.mean(aimed.gap) < 0.7 * standard.mean(aimed.gap)
    assert advice.entry.marginal == "exact"
    (marked,) = [row for row in aimed.tables()[0].rows if row[0].startswith(">")]
    assert marked[:2] == [f"> {advice.entry.score}", advice.entry.label]
    assert "fresh rows" in advice.caveats[-1]
    assert [record["code"] for record in aimed.records() if record["recommended"]] == [advice.code]


def test_the_printed_estimate_of_the_counts_is_the_one_used():
    found = tacp.frontier(DATA.logits, DATA.labels, scores="lac", methods="pas", trials=12)
    names = {"logits": DATA.logits}
    exec(re.search(r"`(class_counts = .*)`", str(found))[1], names)
    assert names["class_counts"].tolist() == pytest.approx(found.class_counts, rel=1e-9)


def test_more_splits_of_one_pool_do_not_shrink_the_noise_away():
    for trials in (10, 10_000):
        steady, shaky = entry("pas", 7, 10, trials=trials), entry("stacp", 7, 10, wobble=1, trials=trials)
        assert noise(shaky, steady, "cov_gap") == pytest.approx(math.sqrt((trials + 1) / (trials - 1)))


def test_a_tie_goes_to_smaller_sets_and_a_real_difference_does_not():
    standard, best = entry("standard", 12, 10), entry("stacp", 7, 19, wobble=1)
    near = entry("pas", 7.4, 14, wobble=0.5)
    advice = recommend([standard, best, near], "class", 2)
    assert (advice.entry, advice.ties) == (near, [best])
    assert "Ties in CovGap" in str(advice)
    advice = recommend([standard, best, entry("pas", 7.6, 14, wobble=0.5)], "class", 2)
    assert (advice.entry, advice.ties) == (best, [])


def test_a_simpler_method_wins_only_within_the_spread_of_the_splits():
    adjusted = entry("stacp", 11.5, 10, wobble=1)
    for standard, wins in (
        (entry("standard", 12, 10, wobble=1), True),
        (entry("standard", 12.6, 10, wobble=1), False),
        (entry("standard", 13, 10, wobble=5), False),
        (entry("standard", 12, 10.5, wobble=1), False),
        (entry("standard", 12, 10, wobble=1, coverage=0.85), False),
    ):
        assert recommend([standard, adjusted], "class", 2).entry is (standard if wins else adjusted)


def test_a_penalty_that_barely_changes_pas_is_neither_listed_nor_recommended():
    data = example_outputs()
    options = {"class_counts": data.class_counts, "scores": "pas", "methods": "stacp", "trials": 10}
    found = tacp.frontier(data.logits, data.labels, **options)
    plain = found.entry("standard", "pas")
    twins = [e for e in found.efficient if e is not plain and abs(e.mean("avg_size") - plain.mean("avg_size")) < 0.1]
    assert twins
    assert not {e.label for e in twins} & {row[1] for row in found.tables()[0].rows}
    advice = recommend([plain, *twins], "class", 2)
    assert advice.entry is plain
    assert "simpler than PAS + sTACP" in advice.caveats[0]


def test_an_erratic_method_cannot_tie_by_being_erratic():
    entries = [entry("standard", 12, 10), entry("pas", 7, 19, wobble=0.2), entry("stacp", 9, 14, wobble=5)]
    assert recommend(entries, "class", 2).entry is entries[1]


def test_the_budget_is_a_multiple_of_the_smallest_standard_sets():
    entries = [entry("standard", 12, 13), entry("standard", 12, 10), entry("pas", 9, 15), entry("classwise", 7, 95)]
    chosen = [entries.index(recommend(entries, "class", budget).entry) for budget in (1.49, 1.5, 9, None)]
    assert chosen == [1, 2, 2, 3]
    assert "nearly every class" in recommend(entries, "class", None).caveats[0]
    assert recommend(entries, "size", None).entry is entries[1]


@pytest.mark.parametrize(
    ("flaw", "words"),
    [({"marginal": "none"}, "does not guarantee"), ({"marginal": "1-2alpha"}, "of 90%"), ({"coverage": 0.85}, "85.0%")],
)
def test_a_method_without_marginal_coverage_is_passed_over_and_named(flaw, words):
    entries = [entry("standard", 12, 10), entry("pas", 9, 15), entry("rc3p", 5, 8, **flaw)]
    for aim, winner in (("class", 1), ("size", 0)):
        advice = recommend(entries, aim, 2)
        assert advice.entry is entries[winner]
        assert "Passed over: LAC + RC3P" in advice.caveats[0]
        assert words in advice.caveats[0]


def test_a_recommendation_states_its_own_weakness():
    reused = replace(entry("tacp", 5, 11, marginal="approximate"), tuning="reuse")
    assert "approximate" in recommend([entry("standard", 12, 10), reused], "class", 2).caveats[0]
    assert "covers only 80.0%" in recommend([entry("standard", 12, 10, coverage=0.8)], "class", 2).caveats[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"aim": "best"}, "'head-tail'"), ({"size_budget": 0.5}, "`size_budget`"), ({"trials": 1}, "at least 2")],
)
def test_bad_arguments_fail_before_any_trial(monkeypatch, options, message):
    monkeypatch.delattr(tacp.Pool, "run")
    with pytest.raises(ValueError, match=message):
        tacp.frontier(DATA.logits, DATA.labels, **options)


def test_head_tail_balance_needs_rows_of_both():
    with pytest.raises(ValueError, match="lack head or tail"):
        tacp.frontier(DATA.logits, DATA.labels * 0, class_counts=DATA.class_counts, aim="head-tail")
