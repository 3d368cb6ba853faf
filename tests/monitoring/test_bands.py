"""Bands of classes in trials and in `band_summary()`."""

import pickle

import pytest
import torch
from methods import COUNTS, HEAD, build, simulate, uneven_splits

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")

LOGITS, LABELS, U = simulate(900)
SPLITS, SIX = uneven_splits(900), tacp.frequency_bands(COUNTS).tolist()
BY_FREQUENCY = [f"Band {band}" for band in SIX]
HEAD_TAIL = ["Head" if flag else "Tail" for flag in HEAD]


@pytest.mark.parametrize(
    ("parts", "name_of_class"),
    [
        ((tacp.PAS(COUNTS), None, tacp.PartitionWise(SIX)), BY_FREQUENCY),
        ((tacp.PAS(COUNTS), None, tacp.PartialPooling([7, 7, 7, 3, 3, 3, 3, 3])), ["Band 7"] * 3 + ["Band 3"] * 5),
        ((tacp.PAS(COUNTS), None, None), BY_FREQUENCY),
        ((tacp.APS(), tacp.TACP(COUNTS, lam=0.1, k_r=1), None), BY_FREQUENCY),
        ((tacp.APS(), None, tacp.TailAware(COUNTS)), HEAD_TAIL),
        ((tacp.LAC(), None, tacp.PartitionWise(HEAD)), HEAD_TAIL),
    ],
)
def test_trials_report_each_band_and_head_and_tail_unasked(parts, name_of_class):
    predictor = tacp.ConformalPredictor(*parts)
    result = tacp.run_trials(predictor, LOGITS, LABELS, SPLITS, u=U)
    assert result.band_names == tuple(sorted(set(name_of_class)))
    for trial, split in enumerate(SPLITS):
        predictor.calibrate(LOGITS[split], LABELS[split], u=U[split])
        labels = LABELS[~split]
        covered = predictor(LOGITS[~split], U[~split])[range(len(labels)), labels].float()
        found = dict(zip(result.band_names, result.band_coverage[trial], strict=True))
        for names, shares in (
            (name_of_class, found),
            (HEAD_TAIL, {"Head": result.cov_head[trial], "Tail": result.cov_tail[trial]}),
        ):
            for name, share in shares.items():
                expected = covered[[names[label] == name for label in labels]].mean()
                torch.testing.assert_close(share, expected, equal_nan=True)
    shown = [" ".join(line.split()) for line in str(result).splitlines()]
    line = f"{result.band_names[0]} coverage (%) {100 * result.band_coverage[:, 0].mean():.2f} ±"
    assert sum(own.startswith(line) for own in shown) == 1


def test_counts_give_bands_to_a_method_that_has_none():
    with pytest.raises(ValueError, match="class_counts="):
        _ = tacp.run_trials(build("LAC"), LOGITS, LABELS, SPLITS).band_coverage
    result = tacp.run_trials(build("LAC"), LOGITS, LABELS, SPLITS, class_counts=torch.tensor(COUNTS) / sum(COUNTS))
    assert (result.bands.tolist(), result.head.tolist()) == (SIX, HEAD)


@pytest.mark.parametrize(
    ("quantile", "promised"),
    [
        (tacp.PartitionWise(HEAD), "80%"),
        (tacp.PartialPooling(HEAD), "80%"),
        (tacp.CoverageFloor(HEAD, 0.7), "70%"),
    ],
)
def test_a_band_summary_is_still_a_tuple_and_prints_as_a_table(quantile, promised):
    labels = LABELS.where(torch.arange(900) >= 20, -1)
    predictor = tacp.ConformalPredictor(tacp.LAC(), None, quantile, alpha=0.2, unknown_index=-1)
    summary = predictor.calibrate(LOGITS, labels).band_summary()
    head, tail = int((LABELS[20:] < 2).sum()), int((LABELS[20:] >= 2).sum())
    band_of_class, _, _, rows = summary
    assert (band_of_class.tolist(), rows.tolist()) == (HEAD, [tail, head])
    lines = [line.split() for line in str(pickle.loads(pickle.dumps(summary))).splitlines()[2:]]
    assert [line[:4] for line in lines] == [["Head", "2", str(head), promised], ["Tail", "6", str(tail), promised]]
    ends = predictor.thresholds[2:].aminmax()
    assert (float(lines[1][4]), float(lines[1][-1])) == pytest.approx((float(ends.min), float(ends.max)), rel=1e-5)
