"""Checks of the other ways into a calibration, and of all that it gives beside plain sets."""

import math
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import tacp_torch as tacp
from tacp_torch.cli.work.checks.case import Case
from tacp_torch.cli.work.checks.methods import methods
from tacp_torch.cli.work.checks.options import changed, with_weights_and_groups
from tacp_torch.cli.work.checks.scores import softmax
from tacp_torch.cli.work.checks.verdicts import Mismatch, as_array, expect, expect_close, for_each
from tacp_torch.predictor import ConformalPredictor


def calibrator(case: Case) -> None:
    """Batches of uneven sizes hold the test rows too, under a label that is ignored."""
    data = case.data
    labels, edges = data.labels.masked_fill(~case.mask[0], -100), [1, 8, 100, 101, 400]
    batches = list(zip(*(each.tensor_split(edges) for each in (data.logits, labels, data.u)), strict=True))

    def check(predictor: ConformalPredictor) -> None:
        feeder = tacp.Calibrator(predictor, ignore_index=-100)
        for logits, own_labels, u in batches:
            feeder.update(logits, own_labels, u=u)
        case.bounds(feeder.finish()).compare(case.served(predictor))

    for_each(methods(data.counts), check)


def saving(case: Case) -> None:
    """A saved predictor serves on the device, and on the CPU."""

    def check(path: Path, predictor: ConformalPredictor) -> None:
        bounds = case.bounds(case.calibrated(predictor))
        predictor.save(path)
        bounds.compare(case.served(tacp.load(path, device=case.device)))
        bounds.compare(tacp.load(path)(case.host.logits, case.host.u))

    with tempfile.TemporaryDirectory() as folder:
        for_each(methods(case.host.counts), partial(check, Path(folder) / "predictor.tacp"))


def overwritten(case: Case) -> None:
    """Thresholds that are written in place, as by a broadcast, are the ones that are served."""
    predictor, other = (case.calibrated(ConformalPredictor(tacp.LAC(), alpha=alpha)) for alpha in (0.1, 0.3))
    case.served(predictor)
    predictor.calibration.limits.data.copy_(other.calibration.limits)
    case.bounds(other).compare(case.served(predictor))


def pixels(case: Case) -> None:
    """The classes in the middle dimension, as in segmentation."""
    data, predictor = case.data, ConformalPredictor(tacp.APS(), class_dim=1)
    labels, u = data.labels.masked_fill(~case.mask[0], -100).view(-1, 4), data.u.view(-1, 4)
    logits = data.logits.view(len(labels), 4, -1).transpose(1, 2).contiguous()
    sets = predictor.calibrate(logits, labels, u=u, ignore_index=-100)(logits, u)
    case.bounds(predictor).compare(sets.transpose(1, 2).flatten(0, 1))


def other_outputs(case: Case) -> None:
    data, predictor = case.data, case.calibrated(ConformalPredictor(tacp.APS()))
    reference = case.reference(predictor)
    scores, true = reference.scores({})[1], reference.true_labels({}, case.splits[0])
    expect_close("the scores", predictor.scores(data.logits, data.u), scores + 1)
    expect_close("the probabilities", predictor.probabilities(data.logits), softmax(reference.ranked.logits))
    expect_close("the thresholds", predictor.thresholds, np.full(true.classes, true.quantile() + 1))

    def p_values(values: np.ndarray) -> np.ndarray:
        return 1 - np.searchsorted(np.sort(true.scores), values) / (len(true.scores) + 1)

    found, least, most = as_array(predictor.p_values(data.logits, data.u)), scores * 0.9999, scores * 1.0001
    expect(((p_values(least) - 1e-6 <= found) & (found <= p_values(most) + 1e-6)).all(), "the p-values differ")
    smoothed = predictor.p_values(data.logits, data.u, smoothed=True)
    steps = (found - as_array(smoothed)) * (len(true.scores) + 1)  # each label's own share, of one row
    expect_close("the smoothed p-values' quartiles", np.quantile(steps, [0.25, 0.75]), [0.25, 0.75], 0.1)
    for alpha, sets in zip((0.02, 0.3), predictor.sets_at(data.logits, [0.02, 0.3], data.u), strict=True):
        case.bounds(case.calibrated(ConformalPredictor(tacp.APS(), alpha=alpha))).compare(sets)


def shifted_p_values(case: Case) -> None:
    case = changed(case, with_weights_and_groups)
    predictor = case.calibrated(ConformalPredictor(tacp.APS()))
    case.bounds(predictor).compare(predictor.p_values(case.data.logits, **case.data.by_row()) > 0.1)


def summaries(case: Case) -> None:
    """The table of bands, the figures of trials, and the counts that audits start from."""
    data, predictor = case.data, case.calibrated(tacp.for_long_tail(case.host.counts, bands=3))
    labels, rows = as_array(data.labels), case.splits[0]
    summary, thresholds = predictor.band_summary(), as_array(predictor.thresholds)
    bands = as_array(tacp.frequency_bands(data.counts, 3))
    medians = [np.quantile(thresholds[bands == band], 0.5, method="lower") for band in np.unique(bands)]
    expect_close("the bands' thresholds", summary.thresholds, medians)
    expect_close("the bands' rows", summary.rows, np.bincount(bands[labels[rows]]))

    kept, top_classes = predictor.calibration.row_summary, as_array(data.logits)[rows].argmax(-1)
    assert kept is not None
    expect_close("the rows by top class", kept.predicted[0], np.bincount(top_classes, minlength=len(bands)))

    result = tacp.run_trials(predictor, data.logits, data.labels, case.mask)
    sets = as_array(case.served(predictor))[~rows]
    labels = labels[~rows]
    covered = sets[np.arange(len(sets)), labels]
    by_band = np.bincount(bands[labels], covered) / np.bincount(bands[labels])
    expect_close("a trial's coverage", result.coverage[0], covered.mean(), 0.002)
    expect_close("a trial's mean size", result.avg_size[0], sets.sum(-1).mean(), 0.002)
    expect_close("a trial's coverage by band", result.band_coverage[0], by_band, 0.002)


def broken_rows(case: Case) -> None:
    """Rows without a softmax are refused, or with checks off get the full set."""
    logits = case.data.logits.clone()
    logits[0, 1], logits[1, 0], logits[2] = math.nan, math.inf, -math.inf

    def check(predictor: ConformalPredictor) -> None:
        bounds = case.bounds(case.calibrated(predictor))
        for row in range(3):
            _expect_refusal(partial(predictor, logits[row : row + 1]), f"accepts broken row {row}")
        bounds.must[:3] = bounds.may[:3] = True
        predictor.validate_args = False
        bounds.compare(predictor(logits, case.data.u))

    for_each(methods(case.host.counts), check)


def out_of_reach(case: Case) -> None:
    """What no threshold can cover is refused: too small a cap, and a group that had no calibration rows."""
    capped = ConformalPredictor(tacp.LAC(), max_size=1)
    _expect_refusal(partial(case.calibrated, capped), "accepts a largest size that cannot cover enough rows")
    data = case.data
    predictor = ConformalPredictor(tacp.LAC()).calibrate(data.logits, data.labels, groups=data.labels % 2)
    serve = partial(predictor, data.logits, groups=data.labels + 2)
    _expect_refusal(serve, "accepts a group without calibration rows")
    predictor.validate_args = False
    expect(serve().all(), "does not give the full set to a group without calibration rows")


def _expect_refusal(call: Callable[[], object], fault: str) -> None:
    try:
        call()
    except ValueError:
        return
    raise Mismatch(fault)
