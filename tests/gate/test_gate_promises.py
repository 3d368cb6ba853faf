"""The gate's threshold against a plain reference, and its promises in simulation and on real logits."""

import math

import gate_reference as reference
import numpy as np
import pytest
import torch
from gate_reference import log_odds, measured, rows_with
from methods import gaussian

import tacp_torch as tacp
from tacp_torch.data import example_outputs
from tacp_torch.gate.binomial import chance_of_at_most
from tacp_torch.gate.odds import odds_of, worst_case
from tacp_torch.gate.thresholds import candidates_of, set_aside
from tacp_torch.quantiles.confidence import confident_indices

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")


def odds_and_aside(logits, labels, seed=0):
    odds = odds_of(logits, labels, torch.arange(len(labels)), False)
    return odds, set_aside(odds, torch.ones(1, len(labels), dtype=torch.bool), seed)[0]


@pytest.mark.parametrize(("rows", "rate"), [(0, 0.1), (7, 0.5), (300, 0.02), (900, 0.3), (900, 0.99)])
def test_the_binomial_is_the_exact_sum(rows, rate):
    events = sorted({0, rows // 50, int(rows * rate * 0.9), int(rows * rate), rows})
    found = chance_of_at_most(torch.tensor(events), torch.full((len(events),), rows), rate)
    assert found.tolist() == pytest.approx([reference.binomial_cdf(k, rows, rate) for k in events], abs=1e-10)


def test_the_binomial_of_many_rows_agrees_with_the_predictors_confidence():
    rows = 30_000
    most = rows - int(confident_indices(0.1, 0.975, 2**15)[rows])
    at_most, beyond = chance_of_at_most(torch.tensor([most, most + 1]), torch.tensor([rows, rows]), 0.1)
    assert at_most <= 0.025 < beyond


def test_lost_worked_by_hand():
    """Of nine rows the eighth score counts at 0.2: the second highest of the wrong rows, which is then refused."""
    logits, labels = rows_with(range(1, 10), [0, 1, 0, 1, 0, 1, 1, 1, 1])
    gate = tacp.AutoAccept(lost=0.2).calibrate(logits, labels)
    assert 3 < gate.threshold < 3.001
    assert gate(logits).tolist() == [False] * 3 + [True] * 6
    assert tacp.AutoAccept(lost=0.4).calibrate(logits, labels).threshold == -math.inf


@pytest.mark.parametrize(
    ("seed", "error", "confidence", "lost"),
    [(0, 0.1, 0.9, None), (1, 0.05, 0.8, None), (2, 0.2, 0.99, 0.1), (3, None, 0.9, 0.07), (4, 0.3, 0.5, 0.2)],
)
def test_the_threshold_is_the_references(seed, error, confidence, lost):
    logits, labels, counts = gaussian(12, 10, 2.2, rows=600, seed=seed)
    groups = tacp.frequency_bands(counts, 3).tolist()
    options = {"lost": lost, "groups": groups} if lost else {}
    gate = tacp.AutoAccept(error=error, confidence=confidence, seed=seed, **options).calibrate(logits, labels)
    expected = reference.threshold_for_lost(logits, labels, groups, lost) if lost else -math.inf
    if error:
        odds, aside = odds_and_aside(logits, labels, seed)
        scores, order = log_odds(logits).sort()
        others = torch.ones(600, dtype=torch.bool).index_fill(0, aside, False)
        wrong = (logits.argmax(-1) != labels)[order]
        assert torch.allclose(odds.log_odds.double(), scores, atol=1e-5)
        expected = reference.threshold_for_error(
            scores[aside], scores[others], wrong[others], error, confidence, expected
        )
    assert math.isfinite(expected)
    assert float(gate.threshold) == pytest.approx(expected, abs=1e-3)


def test_the_rows_set_aside_are_a_fair_choice_even_among_copies():
    """Three distinct rows, sorted: a hash of contents would set aside one kind, and one of places the same stretch."""
    generator, shares = torch.Generator().manual_seed(0), []
    for _ in range(60):
        kinds = torch.multinomial(torch.tensor([0.5, 0.3, 0.2]), 400, True, generator=generator).sort().values
        odds, aside = odds_and_aside(*rows_with(torch.tensor([1.0, 1.0, 3.0])[kinds], kinds > 0))
        assert len(aside.unique()) == 100
        shares.append([(~odds.hit[aside]).float().mean(), (odds.log_odds[aside] > 2).float().mean()])
    shares = torch.tensor(shares)
    assert shares.mean(0).tolist() == pytest.approx([0.5, 0.2], abs=0.02)
    assert shares.std(0).tolist() == pytest.approx([0.05, 0.04], abs=0.015)


def test_the_order_of_the_rows_changes_nothing_and_the_seed_does():
    logits, labels, _ = gaussian(10, 10, 2, rows=1500)
    logits = (logits * 2).round() / 2

    def threshold(order, **options):
        return float(tacp.AutoAccept(error=0.15, **options).calibrate(logits[order], labels[order]).threshold)

    orders = [torch.arange(1500), labels.argsort(), log_odds(logits).argsort()]
    assert [threshold(order) for order in orders] == pytest.approx([threshold(orders[0])] * 3, abs=1e-4)
    assert len({threshold(orders[0], seed=seed) for seed in range(5)}) > 1


def population(kind):
    """Rows whose every share is known, since calibration draws from them with replacement."""
    shape = {"accurate": (10, 50, 3.6), "diffuse": (200, 10, 1.2)}.get(kind, (10, 20, 2.0))
    logits, labels, counts = gaussian(*shape, rows=8000)
    if kind == "real":
        data = example_outputs()
        logits, labels, counts = data.logits, data.labels, data.class_counts
    if kind == "votes":  # of ten trees: few distinct rows, ties for the top, and probabilities of 1
        votes = torch.multinomial(logits.softmax(-1), 10, True, generator=torch.Generator().manual_seed(0))
        logits = torch.nn.functional.one_hot(votes, 10).float().mean(1).log()
    if kind == "unknown":
        labels = labels.masked_fill(torch.arange(len(labels)) % 25 == 0, -1)
    return logits, labels, tacp.frequency_bands(counts, 3)


@pytest.mark.parametrize(
    ("kind", "error", "lost", "least_for_error", "least_for_lost"),
    [
        ("accurate", 0.03, 0.05, 0.85, 0.9),
        ("diffuse", 0.88, 0.2, 0.1, 0.15),
        ("real", 0.15, 0.05, 0.35, 0.28),
        ("votes", 0.15, 0.1, 0.4, 0.3),
        ("unknown", 0.15, 0.1, 0.4, 0.35),
    ],
)
def test_both_promises_hold_and_rows_are_accepted(kind, error, lost, least_for_error, least_for_lost):
    logits, labels, groups = population(kind)
    odds, generator, repeats = log_odds(logits), torch.Generator().manual_seed(1), 60
    answers = logits.argmax(-1)
    found = {"error": [], "lost": []}
    for _ in range(repeats):
        rows = torch.randint(len(labels), (1000,), generator=generator)
        rows = rows[labels[rows].argsort()]
        for name, promise in (("error", {"error": error}), ("lost", {"lost": lost, "groups": groups})):
            gate = tacp.AutoAccept(**promise, unknown_index=-1, validate_args=False)
            gate.calibrate(logits[rows], labels[rows])
            found[name].append(measured(odds > gate.threshold, answers, labels, groups))
    by_error, by_lost = torch.stack(found["error"]), torch.stack(found["lost"])
    assert (by_error[:, 1] > error).sum() <= 0.1 * repeats
    assert (by_lost[:, 2:].mean(0) <= lost + 2 * by_lost[:, 2:].std(0) / math.sqrt(repeats)).all()
    assert by_error[:, 0].mean() > least_for_error
    assert by_lost[:, 0].mean() > least_for_lost


def test_an_error_just_out_of_reach_is_rarely_promised():
    """The hardest case: every threshold is wrong 11% of the time."""
    generator, opened = torch.Generator().manual_seed(0), 0
    for _ in range(80):
        draws = torch.rand(2, 600, generator=generator)
        gate = tacp.AutoAccept(error=0.1, validate_args=False).calibrate(*rows_with(1 + draws[0], draws[1] > 0.11))
        opened += bool(gate.threshold < math.inf)
    assert opened <= 8


def test_confident_errors_do_not_end_the_search():
    """The error falls as the threshold does, so the first candidates fail and a later start passes."""
    logits, labels = rows_with(torch.linspace(9, 1, 3000), torch.arange(3000) >= 45)
    assert tacp.AutoAccept(error=0.1).calibrate(logits, labels)(logits).float().mean() > 0.95


TABLE = {  # in %: accepted, wrong among them, and the worst band's loss; for `error`, `lost` and both
    "embedded": [(40, 8.5, 7.8), (34, 6.5, 4.9), (33, 6.1, 4.4)],
    "cifar100lt_resnet32": [(27, 8.0, 3.9), (29, 9.1, 4.7), (26, 7.8, 3.8)],
    "tokens1000": [(13, 7.0, 1.8), (21, 13.2, 4.4), (13, 6.9, 1.7)],
    "simplequestions": [(41, 8.9, 10.5), (14, 3.4, 4.4), (13, 3.2, 4.1)],
}


@pytest.mark.parametrize("pool", TABLE)
def test_the_figures_of_an_independent_implementation(pool, request):
    """Those are means over 300 half splits. Ours are over 16, so each may stray by three standard errors."""
    if pool == "embedded":
        data = example_outputs()
        logits, labels, counts = data.logits, data.labels, data.class_counts
    else:
        with np.load(request.getfixturevalue("data_dir") / f"{pool}.npz") as arrays:
            logits, labels, counts = (torch.tensor(arrays[key]) for key in ("logits", "labels", "class_counts"))
    logits, labels, groups = logits[labels >= 0], labels[labels >= 0].long(), tacp.frequency_bands(counts)
    odds, answers = log_odds(logits), logits.argmax(-1)
    promises = [{"error": 0.1}, {"lost": 0.05, "groups": groups}, {"error": 0.1, "lost": 0.05, "groups": groups}]
    for promise, expected in zip(promises, TABLE[pool], strict=True):
        found = []
        for own in tacp.random_splits(len(labels), trials=16):
            gate = tacp.AutoAccept(**promise, validate_args=False).calibrate(logits[own], labels[own])
            found.append(measured(odds[~own] > gate.threshold, answers[~own], labels[~own], groups))
        found = 100 * torch.stack(found)
        found = found[:, [0, 1, 2 + int(found[:, 2:].mean(0).argmax())]]
        allowed = 3 * found.std(0) / 4 + torch.tensor([0.5, 0.05, 0.05])  # with the table's rounding
        assert ((found.mean(0) - torch.tensor(expected)).abs() <= allowed).all(), (promise.keys(), found.mean(0))


@pytest.mark.parametrize("megabytes", [0.005, 0.1])
def test_trials_and_chunks_count_what_a_plain_count_does(megabytes):
    logits, labels, _ = gaussian(10, 10, 2, rows=700)
    odds = odds_of(logits.round(), labels, torch.arange(700), False)
    rows, masks = worst_case(odds, False), tacp.random_splits(700, trials=3)
    aside = set_aside(odds, masks, 0)
    with tacp.memory_budget(megabytes):
        assert torch.equal(set_aside(odds, masks, 0), aside)
        found = candidates_of(odds, rows, masks, 0)
    accepted = (rows.log_odds > found.thresholds[..., None]) & masks.scatter(-1, aside, False)[:, None]
    assert masks.gather(-1, aside).all()
    assert torch.equal(found.accepted, accepted.sum(-1))
    assert torch.equal(found.wrong, (accepted & rows.wrong).sum(-1))


@pytest.mark.parametrize(("rows", "expected"), [(8, math.inf), (9, -math.inf)])
def test_lost_without_a_wrong_row_still_needs_its_rows(rows, expected):
    assert tacp.AutoAccept(lost=0.1).calibrate(*rows_with([9.0] * rows, [1] * rows)).threshold == expected
