"""The methods whose stored forms are in `tests/fixtures/objects2` and `objects3`, and their simulated rows."""

import own_parts
import torch

import tacp_torch as tacp

COUNTS = [400, 200, 100, 50, 25, 12, 6, 0]
CLASS_NAMES = ("oak", "ash", "elm", "yew", "fir", "box", "bay", "Ölbaum")
UNKNOWN = -1


def uncalibrated():
    """A name says what calibration gets beside the logits: `weights`, `groups`, `trials` or `float64`."""
    build, bands = tacp.ConformalPredictor, tacp.frequency_bands(COUNTS, bands=3)
    return {
        "temperature": build(tacp.LAC(temperature=None)),
        "temperature-probs-float64": build(tacp.APS(temperature=[0.5, 2]), inputs="probs", seed=7),
        "tacp": build(tacp.APS(), tacp.TACP(COUNTS, eta=0.7, randomized=True), allow_empty=False),
        "tacp-trials": build(tacp.LAC(), tacp.TACP(COUNTS, lam=[0.01, 0.1], k_r=[1, 2]), tuning="reuse"),
        "soft-budget": build(tacp.PAS(COUNTS, gamma=[0, 1]), tacp.SoftTACP(COUNTS), size_budget=1.5),
        "pas-bands": build(tacp.PAS(COUNTS), None, tacp.PartitionWise(bands), alpha=0.2),
        "weights": build(tacp.APS(), None, tacp.PartitionWise(bands), alpha=0.2),
        "weights-groups-trials": build(tacp.RAPS(lam=[0.01, 0.2], k_reg=1), alpha=0.2),
        "groups": build(tacp.SAPS(lam=None), alpha=0.2),
        "tail-aware": build(tacp.APS(randomized=False), None, tacp.TailAware(COUNTS, bands=3, k_r=1), alpha=0.2),
        "tail-aware-groups-trials": build(tacp.LAC(), None, tacp.TailAware(COUNTS, k_r=1), alpha=0.2),
        "confidence": build(tacp.Margin(), alpha=0.2, confidence=0.8),
        "rc3p-trials": build(tacp.TopK(), None, tacp.RC3P(relax=0.25), alpha=0.2),
        "clustered": build(tacp.APS(), None, tacp.Clustered(num_clusters=2, cluster_fraction=0.5), alpha=0.2, seed=3),
        "interpq": build(tacp.RAPS(k_reg=2), None, tacp.InterpQ(0.5)),
        "target": build(tacp.LAC(), None, tacp.LabelWeighted(target=[4, 3, 2, 1, 0, 0, 0, 0]), alpha=0.2),
    }


def uncalibrated_of_third_release(rows):
    """The methods above, those that 0.3 added, and a user's own. One named `unknown` gets such rows."""
    build, bands = tacp.ConformalPredictor, tacp.frequency_bands(COUNTS, bands=3)
    fitted = tacp.ClassScaling(COUNTS).fit(rows["logits"][100:], rows["labels"][100:])
    assigned = tacp.TACP(COUNTS, lam=[0.01, 0.1])
    assigned.head = torch.arange(len(COUNTS)) % 3 == 0
    return uncalibrated() | {
        "pooling": tacp.for_long_tail(COUNTS, bands=3, alpha=0.2, class_names=CLASS_NAMES),
        "pooling-trials": build(tacp.APS(), None, tacp.PartialPooling(bands, strength=3), alpha=0.2),
        "floor-unknown": tacp.for_long_tail(COUNTS, floor=0.6, bands=3, alpha=0.2, unknown_index=UNKNOWN),
        "groups-unknown": build(tacp.APS(), alpha=0.25, unknown_index=UNKNOWN),
        "scaled-by-user": tacp.for_long_tail(COUNTS, bands=3, alpha=0.2, scaling=fitted),
        "scaled-by-calibration": build(tacp.APS(), alpha=0.2, scaling=tacp.ClassScaling(COUNTS, rows=30)),
        "scaled-unknown": build(
            tacp.LAC(), alpha=0.2, scaling=tacp.ClassScaling(COUNTS, rows=30), unknown_index=UNKNOWN
        ),
        "capped": build(tacp.APS(), tacp.TACP(COUNTS, lam=0.01, k_r=2), alpha=0.2, max_size=4),
        "assigned-head": build(tacp.LAC(), assigned),
        "own-score": build(own_parts.Tilted(torch.linspace(1, 2, len(COUNTS)))),
        "own-raps": build(own_parts.Steeper(3)),
        "own-penalty": build(tacp.LAC(), own_parts.OddClasses(lam=[0.01, 0.1], k_r=1)),
        "own-quantile": build(tacp.APS(), None, own_parts.Cautious(COUNTS), alpha=0.2),
        "own-predictor": own_parts.Named("mine"),
        "own-tacp": build(tacp.APS(), own_parts.OwnTACP(COUNTS)),
        "own-soft-tacp": build(tacp.LAC(), own_parts.OwnSoftTACP(COUNTS)),
        "own-tail-aware": build(tacp.LAC(), None, own_parts.OwnTailAware(COUNTS, bands=3, k_r=1), alpha=0.2),
        "own-long-tail": build(
            own_parts.OwnPAS(COUNTS),
            None,
            own_parts.OwnPooling(bands),
            alpha=0.2,
            scaling=own_parts.OwnScaling(COUNTS, rows=30),
        ),
    }


def labels_for(name, rows, part=slice(None)):
    """The labels for the method of this name. Every 15th row is of an unknown class, if the name says so."""
    labels = rows["labels"].clone()
    if "unknown" in name:
        labels[7::15] = UNKNOWN
    return labels[part]


def inputs(name, rows, part=slice(None)):
    """The logits and the keywords that the method of this name takes, for a `part` of the stored `rows`."""
    logits = rows["logits"][part].double() if "float64" in name else rows["logits"][part]
    keywords = {key: rows[key][part] for key in ("weights", "groups") if key in name}
    return logits.softmax(-1) if "probs" in name else logits, keywords | {"u": rows["u"][part]}


def check_predictor(stored, name, predictor):
    """The rows include those of calibration, some of which tie with a threshold."""
    logits, given = inputs(name, stored)
    assert torch.equal(predictor(logits, **given), stored[f"{name}/sets"])
    assert torch.equal(predictor.with_alpha(0.3)(logits, **given), stored[f"{name}/sets_at_0.3"])
    torch.testing.assert_close(predictor.thresholds, stored[f"{name}/thresholds"])
    if f"{name}/p_values" in stored:
        torch.testing.assert_close(predictor.p_values(logits, **given)[..., 100:110, :], stored[f"{name}/p_values"])
