"""Checks of the methods' sets and trials, which between them take all three kernels and each way of counting."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

import tacp_torch as tacp
from tacp_torch.cli.work.checks.case import Case
from tacp_torch.cli.work.checks.quantiles import Limits
from tacp_torch.cli.work.checks.verdicts import as_array, expect, expect_close, for_each
from tacp_torch.predictor import ConformalPredictor


def methods(counts: list[float]) -> dict[str, ConformalPredictor]:
    """Every score, both penalties, and every quantile but `Clustered`."""
    bands = tacp.frequency_bands(counts, 3)
    return {
        "LAC": ConformalPredictor(tacp.LAC()),
        "APS": ConformalPredictor(tacp.APS()),
        "RAPS": ConformalPredictor(tacp.RAPS(k_reg=2)),
        "TopK": ConformalPredictor(tacp.TopK()),
        "SAPS, PartitionWise": ConformalPredictor(tacp.SAPS(), quantile=tacp.PartitionWise(bands)),
        "Margin, Classwise": ConformalPredictor(tacp.Margin(), quantile=tacp.Classwise()),
        "LAC, InterpQ": ConformalPredictor(tacp.LAC(), quantile=tacp.InterpQ(tau=0.5)),
        "LAC, LabelWeighted": ConformalPredictor(tacp.LAC(), quantile=tacp.LabelWeighted()),
        "APS, RC3P": ConformalPredictor(tacp.APS(), quantile=tacp.RC3P()),
        "APS, TailAware": ConformalPredictor(tacp.APS(), quantile=tacp.TailAware(counts)),
        "APS, tuned TACP": ConformalPredictor(tacp.APS(), tacp.TACP(counts)),
        "LAC, tuned sTACP": ConformalPredictor(tacp.LAC(), tacp.SoftTACP(counts)),
        "for_long_tail": tacp.for_long_tail(counts, bands=3),
    }


def sets(case: Case, batch_size: int | None = None) -> None:
    for_each(methods(case.host.counts), partial(case.check_sets, batch_size=batch_size))


def trials(case: Case) -> None:
    for_each(methods(case.host.counts), case.check_trials)


def pooled_trials(case: Case) -> None:
    """A `Pool` keeps its rows' order and scores from one method to the next."""
    pool = tacp.Pool(case.data.logits, case.data.labels, u=case.data.u)
    for_each(methods(case.host.counts), partial(case.check_trials, pool=pool))


def clustered(case: Case) -> None:
    """The clusters come from the CPU in float64. That each is covered is checked apart from that."""
    predictor, twin = (ConformalPredictor(tacp.LAC(), quantile=tacp.Clustered(cluster_fraction=0.3)) for _ in range(2))
    rows = case.host.select(torch.from_numpy(case.splits[0]))
    thresholds = as_array(twin.calibrate(rows.logits.double(), rows.labels).thresholds) - 1
    expect_close("the thresholds", case.calibrated(predictor).thresholds - 1, thresholds)
    expect(len(np.unique(thresholds)) > 1, "all classes are in one cluster")

    reference = case.reference(predictor)
    reference.bounds({}, Limits(thresholds)).compare(case.served(predictor))
    true = reference.true_labels({}, case.splits[0])
    for members, own in true.by_group(thresholds):
        if members[-1]:  # classes that are too rare for a cluster take the quantile of all rows
            own = replace(true, labels=np.full_like(true.labels, true.classes - 1))
        coverage = (own.scores <= thresholds[own.labels] + 1e-12).mean()
        expect(abs(coverage - 0.9) < 0.6 / len(own.labels) ** 0.5, f"a cluster is covered at {coverage:.0%}")
