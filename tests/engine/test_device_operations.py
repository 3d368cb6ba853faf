"""No public route sends a device what CUDA refuses in deterministic mode, or what MPS lacks in PyTorch 2.8."""

import pytest
import torch
from recorded_device import DEVICE, recorded_device

import tacp_torch as tacp
from tacp_torch.cli.work.checks.methods import methods
from tacp_torch.cli.work.checks.simulated import simulate
from tacp_torch.ops.counting import count_by_row

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")

# From the docstring of `torch.use_deterministic_algorithms`. That of 2.8 also lists `cumsum`, but its kernel
# (`ScanUtils.cuh`) takes a deterministic scan there.
NOT_DETERMINISTIC = (
    *("median.dim", "nanmedian.dim", "kthvalue", "histc", "bincount with weights", "put", "scatter_reduce"),
    *("index_reduce", "nll_loss2d_forward", "_embedding_bag_backward"),
)
# Of the operators without a kernel for MPS in 2.8's `native_functions.yaml`, those that this package might reach for.
NOT_ON_MPS = (
    *("_embedding_bag", "kthvalue", "mode", "unique_dim", "index_reduce", "put", "take", "_logcumsumexp"),
    "adding int64 by index",
)
DATA = simulate(400, 8)


def every_method():
    counts = DATA.counts
    return methods(counts) | {
        "Clustered": tacp.ConformalPredictor(tacp.RAPS(lam=[0.01, 0.1]), None, tacp.Clustered(num_clusters=2)),
        "floor": tacp.for_long_tail(counts, bands=3, floor=0.7, max_size=6, unknown_index=-1, allow_empty=False),
        "scaling": tacp.for_long_tail(counts, bands=3, scaling=tacp.ClassScaling(counts, rows=60)),
        "budget": tacp.ConformalPredictor(tacp.PAS(counts, gamma=[0, 1], temperature=[1, 2]), size_budget=2),
        "confidence": tacp.ConformalPredictor(tacp.LAC(), confidence=0.9, validate_args=False),
    }


def trials(predictor, logits, labels, **by_row):
    return tacp.run_trials(predictor, logits, labels, tacp.random_splits(400, trials=5, device=DEVICE), **by_row)


def use(predictor, logits, labels, folder, **by_row):
    result = trials(predictor, logits, labels, **by_row)
    str(result), result.as_dict()
    calibrator = tacp.Calibrator(predictor, ignore_index=-100)
    calibrator.update(logits, labels, **by_row)
    tacp.label_lists(calibrator.finish()(logits, **by_row), logits)
    predictor.scores(logits, **by_row), predictor.sets_at(logits, [0.2], **by_row)
    predictor.probabilities(logits, groups=by_row.get("groups"))
    if predictor.class_counts or predictor.quantile.arguments().get("groups"):
        str(predictor.band_summary())
    if isinstance(predictor.quantile, tacp.Standard):
        predictor.p_values(logits, smoothed=True, **by_row)
    str(tacp.audit(predictor, logits, labels, **by_row))
    predictor.save(folder / "saved.tacp")
    tacp.load(folder / "saved.tacp", device=DEVICE)(logits, **by_row)


def use_the_rest(logits, labels):
    counts, head = DATA.counts, tacp.head_classes(DATA.counts)
    str(tacp.compare(logits, labels, class_counts=counts, scores="lac", methods="standard", trials=4))
    tacp.estimate_prior(logits, labels, logits[:100])
    tacp.ConfTrLoss(class_weights=counts)(logits.clone().requires_grad_(), labels).backward()
    metrics = [
        *(kind() for kind in (tacp.Coverage, tacp.AvgSize, tacp.EmptyShare, tacp.SingletonShare)),
        *(kind(8, 0.1) for kind in (tacp.CovGap, tacp.CovGapRMS, tacp.UnderCovGap, tacp.UnderCoveredShare)),
        *(tacp.CovGapHT(head), tacp.BandCoverage(head.long()), tacp.ShotCoverage(counts)),
        tacp.SizeStratifiedViolation(0.1),
    ]
    for metric in metrics:
        metric.to(DEVICE)(logits > 5, labels)


def among(recorder, names):
    """The lines that used these operators, in place or not and by any overload."""
    plain = {name: (name, name.partition(".")[0].removesuffix("_")) for name in recorder.sent}
    return {name: lines for name, lines in recorder.sent.items() if set(plain[name]) & set(names)}


@pytest.fixture(scope="module")
def as_on_mps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("device")
    with recorded_device(is_mps=True) as recorder:
        logits, labels = DATA.logits.to(DEVICE), DATA.labels.to(DEVICE)
        for name, predictor in every_method().items():
            if name in ("floor", "scaling", "APS, TailAware"):
                use(predictor, logits, labels, folder)
            else:
                trials(predictor, logits, labels)
                predictor.calibrate(logits, labels)(logits)
        use(every_method()["APS"], logits, labels, folder, groups=labels % 2)
        use_the_rest(logits, labels)
    return recorder


def test_mps_is_sent_nothing_that_it_lacks(as_on_mps):
    assert {"sort", "cumsum", "searchsorted.Tensor", "index_add_"} <= as_on_mps.sent.keys()
    assert among(as_on_mps, NOT_ON_MPS) == {}
    assert as_on_mps.dtypes[torch.float64] == set()


def test_cuda_is_sent_nothing_that_deterministic_mode_refuses(as_on_mps, tmp_path):
    """It runs what MPS runs, but for weights, pooling in float64 and the count by row."""
    with recorded_device() as recorder:
        logits, labels = DATA.logits.to(DEVICE), DATA.labels.to(DEVICE)
        use(every_method()["APS"], logits, labels, tmp_path, groups=labels % 2, weights=DATA.u.to(DEVICE))
        use(every_method()["for_long_tail"], logits, labels, tmp_path)
    assert among(recorder, NOT_DETERMINISTIC) == among(as_on_mps, NOT_DETERMINISTIC) == {}
    assert recorder.dtypes[torch.float64]


def test_the_record_tells_the_device_from_the_host():
    with recorded_device() as recorder:
        there = torch.ones(2, 3, device=DEVICE) + 1
        there.cpu().double().kthvalue(1)
        there.median(), there.median(-1), there[0].long().bincount(there[0])
    assert among(recorder, NOT_DETERMINISTIC).keys() == {"median.dim", "bincount with weights"}
    assert not recorder.dtypes[torch.float64]


@pytest.mark.parametrize("is_mps", [False, True])
def test_counting_by_row_gives_the_same_on_mps(is_mps):
    flags, rows = torch.tensor([[1, 0], [1, 1], [0, 1]]).bool(), torch.tensor([1, 1, 3])
    with recorded_device(is_mps=is_mps) as recorder:
        counts = count_by_row(flags.to(DEVICE), rows.to(DEVICE), 5)
    assert (counts.tolist(), counts.dtype) == ([[0, 0], [2, 1], [0, 0], [0, 1], [0, 0]], torch.long)
    assert ("index_add_" in recorder.sent) == is_mps
