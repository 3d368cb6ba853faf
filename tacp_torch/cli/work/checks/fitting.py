"""Checks of what calibration chooses: tuned values, a scaling and draws. The other checks take those as given."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import torch

import tacp_torch as tacp
from tacp_torch.cli.work.checks.case import TRIALS, Case
from tacp_torch.cli.work.checks.reference import Reference
from tacp_torch.cli.work.checks.scores import Tuned, log_loss, softmax
from tacp_torch.cli.work.checks.simulated import NOISE, SIGNAL
from tacp_torch.cli.work.checks.verdicts import as_array, expect, expect_close, for_each
from tacp_torch.predictor import ConformalPredictor

Search = tuple[ConformalPredictor, str, dict[str, list[float]]]  # a predictor, its aim, and values that it must match


def tuning(case: Case) -> None:
    """In each trial, no candidate may do better on the tuning rows than the one that was chosen."""
    counts = case.host.counts
    temperatures, gammas, lams, k_rs = [0.25, 0.9375, 1.0625, 4], [0, 0.25, 0.5, 1, 2], [2**-9, 2**-5, 0.5], [1.0, 3.0]
    pas, by_band = partial(tacp.PAS, counts, gamma=gammas), tacp.PartitionWise(tacp.head_classes(counts))
    penalty, pairs = tacp.TACP(counts, lam=lams, k_r=k_rs), {"lam": lams, "k_r": k_rs}
    searches: dict[str, Search] = {
        "a temperature": (
            ConformalPredictor(tacp.LAC(temperature=temperatures)),
            "loss",
            {"temperature": temperatures},
        ),
        "PAS": (ConformalPredictor(pas()), "class", {"gamma": gammas}),
        "PAS by band": (ConformalPredictor(pas(), None, by_band), "class", {"gamma": gammas}),
        "PAS on all rows": (ConformalPredictor(pas(), tuning="reuse"), "class", {"gamma": gammas}),
        "PAS within a budget": (ConformalPredictor(pas(), size_budget=1.1), "class", {"gamma": gammas}),
        "RAPS": (ConformalPredictor(tacp.RAPS(lam=lams, k_reg=1)), "size", {"lam": lams}),
        "TACP on a grid": (ConformalPredictor(tacp.APS(), penalty), "head-tail", pairs),
        "TACP": (ConformalPredictor(tacp.APS(), tacp.TACP(counts)), "balance", {"lam": [0]}),
    }
    for_each(searches, partial(_check_search, case))


def _check_search(case: Case, search: Search) -> None:
    predictor, aim, grid = search
    case.check_trials(predictor)
    reference, tuning_rows = case.reference(predictor), case.splits
    if predictor.arguments()["tuning"] == "holdout":
        tuning_rows = case.splits & ~case.rows_used(predictor)
    head = as_array(tacp.head_classes(case.host.counts))

    found, best = np.zeros((2, TRIALS))
    for trial, rows in enumerate(tuning_rows):
        chosen = case.tuned(predictor, trial)
        candidates = [{**chosen, **dict(zip(grid, values, strict=True))} for values in product(*grid.values())]
        found[trial] = _figure(reference, chosen, rows, aim, head)
        best[trial] = min(_figure(reference, candidate, rows, aim, head) for candidate in candidates)
    if aim == "balance":  # its λ is solved for, and must close most of the gap that is there without it
        expect(found.mean() < best.mean() / 2, f"leaves a gap of {found.mean():.1%} between head and tail")
    else:
        worse = (found > best + 1e-5).sum()
        expect(not worse, f"misses the best setting in {worse} of {TRIALS} trials")


def _figure(reference: Reference, tuned: Tuned, rows: np.ndarray, aim: str, head: np.ndarray) -> float:
    """What tuning minimises on these `rows`, or +∞ for a setting that is over the budget."""
    labels, budget = reference.labels[rows], reference.given["size_budget"]
    if aim == "loss":
        return log_loss(reference.ranked.logits[rows] / tuned["temperature"], labels)

    def sets_under(setting: Tuned) -> np.ndarray:
        return reference.sets(setting, reference.limits(setting, rows))[rows]

    sets = sets_under(tuned)
    covered = sets[np.arange(len(labels)), labels]
    if budget is not None and sets.sum() > budget * sets_under({**tuned, "gamma": 0}).sum():
        return np.inf
    if aim == "size":
        return sets.sum()
    if aim == "class":
        totals = np.bincount(labels)
        coverages = np.bincount(labels, covered)[totals > 0] / totals[totals > 0]
        return np.abs(coverages - (1 - reference.given["alpha"])).mean()
    return abs(covered[head[labels]].mean() - covered[~head[labels]].mean())


def scaling(case: Case) -> None:
    """The logits are spoilt in a way that a scaling can undo, and the simulation tells their true probabilities."""
    counts, labels, log_counts = case.host.counts, as_array(case.host.labels), np.log(case.host.counts)
    evidence = as_array(case.host.logits) - log_counts
    truth, spoilt = evidence * SIGNAL / NOISE**2 + log_counts, torch.from_numpy(1.5 * evidence - log_counts)
    case = Case(case.device, replace(case.host, logits=spoilt.float()))

    fitted = tacp.ClassScaling(counts).fit(case.data.logits, case.data.labels)
    found, on_cpu = as_array(fitted(case.data.logits)), tacp.ClassScaling(counts).fit(spoilt, case.host.labels)
    expect_close("the fit against the CPU's", softmax(found), softmax(as_array(on_cpu(spoilt))), 0.01)
    loss, least = log_loss(found, labels), log_loss(truth, labels)
    expect(loss < least + 0.02, f"the fit has a log loss of {loss:.2f}, where {least:.2f} can be had")
    case.check_sets(tacp.for_long_tail(counts, bands=3, scaling=fitted))
    case.check_trials(tacp.for_long_tail(counts, bands=3, scaling=fitted))

    probs = Case(case.device, replace(case.host, logits=spoilt.softmax(-1).float()))
    for inputs, own in {"logits": case, "probs": probs}.items():
        predictor = tacp.for_long_tail(counts, bands=3, scaling=tacp.ClassScaling(counts, rows=300), inputs=inputs)
        own.check_sets(predictor)
        loss = log_loss(own.reference(predictor).ranked.logits, labels)
        expect(loss < least + 0.1, f"calibration's own fit has a log loss of {loss:.2f}, where {least:.2f} can be had")

    predictor = tacp.ConformalPredictor(tacp.APS(), scaling=tacp.ClassScaling(counts, rows=300))
    result = tacp.run_trials(predictor, case.data.logits, case.data.labels, case.mask)
    expect((as_array(result.by_size).sum((1, 2)) < (~case.splits).sum(-1)).all(), "trials test on the fitting rows")
    expect_close("the trials' coverage", result.coverage.mean(), 0.9, 0.015)


def draws(case: Case) -> None:
    """Seeded draws and splits are the CPU's, and all draws are uniform."""
    data, count = case.data, len(case.host.labels)
    splits = as_array(tacp.random_splits(count, trials=40, device=case.device))
    expect_close("the splits against the CPU's", splits, tacp.random_splits(count, trials=40))
    expect((splits.sum(-1) == count // 2).all(), "the splits are not halves")
    overlaps = (splits[1:] & splits[:-1]).mean(-1)
    expect((np.abs(overlaps - 0.25) < 2 / count**0.5).all(), "the splits are not independent")

    # If each true label comes first, its score under TopK is 1 plus its row's draw.
    labels, levels = data.logits.argmax(-1), np.array([0.2, 0.5, 0.8])
    predictor = ConformalPredictor(tacp.TopK()).calibrate(data.logits, labels)
    on_cpu = ConformalPredictor(tacp.TopK()).calibrate(case.host.logits, labels.cpu())
    expect_close("the seeded draws against the CPU's", predictor.thresholds, on_cpu.thresholds)
    seeded = [float(predictor.with_alpha(1 - level).thresholds[0]) - 1 for level in levels]
    expect_close("the seeded draws' quantiles", seeded, levels, 2 / count**0.5)
    generator = torch.Generator(case.device).manual_seed(0)
    fresh = as_array(predictor.scores(data.logits, generator=generator)).min(-1) - 1
    expect_close("the fresh draws' quantiles", np.quantile(fresh, levels), levels, 2 / count**0.5)
