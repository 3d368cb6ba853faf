import copy
import itertools
import math
import pickle
import runpy
import sys
from datetime import timedelta
from functools import partial
from statistics import mean

import pytest
import torch
from timing.counting import fake_cuda
from torchmetrics import MetricCollection

from tacp_torch.metrics import classes as m
from tacp_torch.metrics import counting, functional

K = 12
ALPHA = 0.1
COUNTS = [500, 101, 100, 60, 20, 19, 10, 5, 3, 2, 1, 0]
HEAD = [k < 3 for k in range(K)]
BANDS = [1, 0, 0, 1, 3, 3, 1, 3, 3, 3, 3, 4]  # out of order; band 2 has no class, and band 4 no rows


def all_metrics(**options):
    metrics = [
        m.Coverage(**options),
        m.AvgSize(**options),
        m.EmptyShare(**options),
        m.SingletonShare(**options),
        m.ClassCoverage(K, **options),
        m.MeanClassCoverage(K, **options),
        m.CovGap(K, ALPHA, **options),
        m.UnderCovGap(K, ALPHA, **options),
        m.UnderCoveredShare(K, 0.5, **options),
        m.HeadCoverage(HEAD, **options),
        m.TailCoverage(HEAD, **options),
        m.CovGapHT(HEAD, **options),
        m.BandCoverage(BANDS, **options),
        m.ShotCoverage(COUNTS, **options),
        m.SizeStratifiedViolation(ALPHA, **options),
    ]
    return {type(metric).__name__: metric for metric in metrics}


def batch(n, seed=0, device="cpu"):
    """Sets of every size from empty to full. The last class has no rows."""
    generator = torch.Generator().manual_seed(seed)
    sets = torch.rand(n, K, generator=generator) < torch.rand(n, 1, generator=generator)
    return sets.to(device), torch.randint(K - 1, (n,), generator=generator).to(device)


def reference(sets, labels):
    rows = [(y, sum(row), 0 <= y < K and row[y]) for row, y in zip(sets.tolist(), labels.tolist(), strict=True)]

    def coverage(classes=None, sizes=range(K + 1)):
        hits = [hit for y, size, hit in rows if (classes is None or y in classes) and size in sizes]
        return sum(hits) / len(hits) if hits else math.nan

    by_class = [coverage([k]) for k in range(K)]
    seen = [c for c in by_class if not math.isnan(c)]
    strata = [coverage(sizes=sizes) for sizes in ([0, 1], [2, 3], range(4, 11), range(11, 101))]
    head, tail = coverage(range(3)), coverage(range(3, K))
    return {
        "Coverage": coverage(),
        "AvgSize": mean(size for _, size, _ in rows),
        "EmptyShare": mean(size == 0 for _, size, _ in rows),
        "SingletonShare": mean(size == 1 for _, size, _ in rows),
        "ClassCoverage": by_class,
        "MeanClassCoverage": mean(seen),
        "CovGap": 100 * mean(abs(c - 0.9) for c in seen),
        "UnderCovGap": 100 * mean(max(0.9 - c, 0) for c in seen),
        "UnderCoveredShare": mean(c < 0.5 for c in seen),
        "HeadCoverage": head,
        "TailCoverage": tail,
        "CovGapHT": 100 * abs(head - tail),
        "BandCoverage": [coverage([k for k in range(K) if BANDS[k] == band]) for band in range(5)],
        "ShotCoverage": [coverage([0, 1]), coverage([2, 3, 4]), coverage(range(5, K))],
        "SizeStratifiedViolation": 100 * max(abs(c - 0.9) for c in strata if not math.isnan(c)),
    }


def assert_matches(results, sets, labels):
    expected = {k: torch.tensor(v, dtype=torch.float32) for k, v in reference(sets, labels).items()}
    torch.testing.assert_close(results, expected, equal_nan=True, check_device=False, atol=1e-4, rtol=1e-5)


def test_batches_add_up_to_the_reference(device):
    sets, labels = batch(300, device=device)
    metrics = MetricCollection(all_metrics()).to(device)
    for part in torch.arange(300).split([1, 0, 199, 100]):
        metrics.update(sets[part], labels[part])
    assert_matches(metrics.compute(), sets, labels)


def test_forward_gives_the_batch_and_accumulates(device):
    sets, labels = batch(200, device=device)
    metrics = MetricCollection(all_metrics()).to(device)
    metrics.update(sets[:50], labels[:50])
    assert_matches(metrics(sets[50:], labels[50:]), sets[50:], labels[50:])
    assert_matches(metrics.compute(), sets, labels)


@pytest.mark.parametrize(("ignored", "dtype"), [(-100, torch.long), (255, torch.uint8), (0, torch.int32)])
def test_pixels_with_ignored_labels(device, ignored, dtype):
    sets, labels = batch(120, device=device)
    labels[::7] = ignored
    metrics = MetricCollection(all_metrics(ignore_index=ignored, class_dim=1)).to(device)
    metrics.update(sets.view(4, 5, 6, K).movedim(-1, 1), labels.view(4, 5, 6).to(dtype))
    assert_matches(metrics.compute(), sets[labels != ignored], labels[labels != ignored])


@pytest.mark.parametrize(("unknown", "dtype"), [(-1, torch.long), (K, torch.int32), (255, torch.uint8)])
def test_unknown_rows_are_misses_and_in_no_class(device, unknown, dtype):
    sets, labels = batch(300, device=device)
    labels[::5], labels[::7] = unknown, 100
    metrics = MetricCollection(all_metrics(unknown_index=unknown, ignore_index=100)).to(device)
    metrics.update(sets[:100], labels[:100].to(dtype))
    metrics.update(sets[100:], labels[100:].to(dtype))
    assert_matches(metrics.compute(), sets[labels != 100], labels[labels != 100])


def test_unknown_rows_are_misses_in_their_group_of_rows():
    sets, labels, groups = torch.ones(4, 2).bool(), torch.tensor([0, -1, 1, -1]), torch.tensor([0, 0, 1, 2])
    assert m.GroupCoverage(3, unknown_index=-1)(sets, labels, groups).tolist() == [0.5, 1, 0]


def test_a_single_row(device):
    sets, labels = batch(1, device=device)
    assert_matches(MetricCollection(all_metrics()).to(device)(sets[0], labels[0]), sets, labels)


def test_no_rows_give_nan(device):
    results = MetricCollection(all_metrics()).to(device)(*batch(0, device=device))
    assert all(value.isnan().all() for value in results.values())


@pytest.mark.parametrize("classes", [2, 1000, 50_000])
def test_absent_classes_do_not_count_and_state_is_linear(device, classes):
    sets = torch.zeros(3, classes, dtype=torch.bool, device=device)
    sets[0, 0] = sets[2, 1] = True
    labels = torch.tensor([0, 0, 1], device=device)
    gap = m.CovGap(classes, 0.1).to(device)
    assert gap(sets, labels).item() == pytest.approx(25.0)
    assert m.MeanClassCoverage(classes).to(device)(sets, labels).item() == 0.75
    assert [(s.numel(), s.dtype) for s in gap.metric_state.values()] == [(2 * classes, torch.long)]


@pytest.mark.parametrize("first", ["no rows", "empty sets", "covering singletons"])
def test_a_collection_never_merges_metrics_that_only_start_alike(device, first):
    def build():
        options = [{}, {"ignore_index": 4}, {"ignore_index": 5}, {"unknown_index": 4}, {"class_dim": 0}]
        metrics = {f"{name}{i}": v for i, o in enumerate(options) for name, v in all_metrics(**o).items()}
        for edges in [(), (1, 2, 3, 4), tuple(range(K - 1))]:  # as many bins as other metrics have
            metrics[f"strata{len(edges)}"] = m.SizeStratifiedViolation(ALPHA, edges=edges)
        metrics["other_head"] = m.HeadCoverage(HEAD[::-1])
        return {name: metric.to(device) for name, metric in metrics.items()}

    sets = torch.full((K, K), False, device=device)
    if first == "covering singletons":
        sets[:, 0] = sets[0, :] = True
    alone, together = build(), MetricCollection(build())
    opening = (sets, torch.zeros(K, dtype=torch.long, device=device))
    if first == "no rows":  # all states are 0; the transposed metrics cannot take such a batch
        alone = {name: metric for name, metric in alone.items() if metric.class_dim == -1}
        together, opening = MetricCollection(copy.deepcopy(alone)), batch(0, device=device)
    for rows in [opening, *(batch(K, seed, device) for seed in range(5))]:
        for metric in [together, *alone.values()]:
            metric.update(*rows)
    expected = {name: metric.compute() for name, metric in alone.items()}
    torch.testing.assert_close(together.compute(), expected, equal_nan=True)


def test_per_class_metrics_share_one_update():
    metrics = MetricCollection([m.HeadCoverage(HEAD), m.TailCoverage(HEAD), m.CovGap(K, ALPHA)])
    metrics.update(*batch(5))
    assert len(metrics.compute_groups) == 1


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_rounds_nothing(device, dtype):
    sets, labels = batch(5001, device=device)
    metrics = MetricCollection(all_metrics()).to(device, dtype)
    with torch.autocast(device.type, dtype=dtype):
        metrics.update(sets, labels)
        assert_matches(metrics.compute(), sets, labels)


def test_state_survives_inference_mode_and_pickling_and_stays_out_of_checkpoints(device):
    sets, labels = batch(100, device=device)
    metrics = MetricCollection(all_metrics()).to(device)
    with torch.inference_mode():
        metrics.reset()
        metrics.update(sets[:40], labels[:40])
    metrics.update(sets[40:70], labels[40:70])
    metrics = pickle.loads(pickle.dumps(metrics))
    metrics.update(sets[70:], labels[70:])
    assert_matches(metrics.compute(), sets, labels)
    assert not metrics.state_dict()


@pytest.mark.parametrize("ignore_index", [None, -100])
def test_no_host_synchronisation_with_checks_off(ignore_index):
    sets, labels = batch(8, device="meta")
    for metric in all_metrics(validate_args=False, ignore_index=ignore_index, unknown_index=-1).values():
        metric.to("meta").update(sets, labels)
        assert metric(sets, labels).is_meta
        assert metric.compute().is_meta


def test_classes_stay_on_a_fake_gpu():
    metrics = all_metrics(validate_args=False, ignore_index=-100)
    with fake_cuda(allow_real=False) as device:
        sets = torch.ones(8, K, dtype=torch.bool, device=device)
        labels = torch.ones(8, dtype=torch.long, device=device)
        for metric in metrics.values():
            metric._apply(lambda tensor: torch.zeros(tensor.shape, dtype=tensor.dtype, device=device))
            metric.update(sets, labels)
            assert metric.counts.device == device


def test_functions_stay_on_a_fake_gpu():
    with fake_cuda(allow_real=False) as device:
        counts = torch.ones(3, K, dtype=torch.long, device=device)
        head, class_counts = torch.ones(K, dtype=torch.bool, device=device), torch.ones(K, device=device)
        for function, arguments in functions(head, class_counts):
            assert function(counts, counts, *arguments).device == device
        assert functional.size_bins(counts, functional.SIZE_EDGES).device == device


def functions(head, class_counts):
    return [
        (functional.coverage, ()),
        (functional.class_coverage, ()),
        (functional.mean_class_coverage, ()),
        (functional.group_coverage, (head,)),
        (functional.cov_gap_ht, (head,)),
        (functional.cov_gap, (ALPHA,)),
        (functional.under_cov_gap, (ALPHA,)),
        (functional.share_under, (0.5,)),
        (functional.size_stratified_violation, (ALPHA,)),
        (partial(functional.band_coverage, num_bands=2), (head.long(),)),
        (functional.shot_coverage, (class_counts,)),
    ]


def test_functions_broadcast_over_leading_dimensions(device):
    generator = torch.Generator().manual_seed(0)
    total = torch.randint(4, (3, K), generator=generator).to(device)
    covered = torch.randint(4, (2, 3, K), generator=generator).to(device).minimum(total)
    for function, arguments in functions(torch.tensor(HEAD), torch.tensor(COUNTS)):
        batched = function(covered, total, *arguments)
        assert batched.dtype == torch.float32
        for i, t in itertools.product(range(2), range(3)):
            single = function(covered[i, t], total[t], *arguments)
            torch.testing.assert_close(batched[i, t], single, equal_nan=True)


@pytest.mark.parametrize(
    ("covered", "total", "level", "share"),
    [(9, 10, 0.9, 0), (3, 10, 1 - 0.7, 0), (2, 3, 2 / 3, 0), (8, 10, 0.9, 1), (899_999_999, 10**9, 0.9, 1)],
)
def test_share_under_is_strict_and_exact(covered, total, level, share):
    assert functional.share_under(torch.tensor([covered, 0]), torch.tensor([total, 0]), level) == share


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, y: m.Coverage()(s.float(), y), "must be bool"),
        (lambda s, y: m.Coverage()(s.numpy(), y), "as_tensor"),
        (lambda s, y: m.Coverage()(s, y.float()), "labels.long"),
        (lambda s, y: m.Coverage()(s, s.long()), "one-hot"),
        (lambda s, y: m.Coverage()(s, y * 0 + K), "0 to 11, but got 12"),
        (lambda s, y: m.AvgSize()(s, y * 0 - 100), "ignore_index"),
        (lambda s, y: m.Coverage(class_dim=2)(s, y), "class_dim"),
        (lambda s, y: m.Coverage().to("meta")(s, y), "one device"),
        (lambda s, y: m.CovGap(5, 0.1)(s, y), "12 classes, but CovGap was built for 5"),
        (lambda s, y: m.CovGap(0.1, K), "num_classes"),
        (lambda s, y: m.CovGap(K, 10), "alpha"),
        (lambda s, y: m.CovGapHT([0, 1, 2]), "head_classes"),
        (lambda s, y: m.Coverage()(s, y * 0 - 1), "unknown_index"),
        (lambda s, y: m.Coverage(unknown_index=-1)(s, y * 0 - 2), "but got -2"),
        (lambda s, y: m.Coverage(unknown_index=-1, ignore_index=-1), "different labels"),
        (lambda s, y: m.Coverage(unknown_index=[1]), "one integer"),
        (lambda s, y: m.BandCoverage(6), "frequency_bands"),
        (lambda s, y: m.BandCoverage(HEAD), "HeadCoverage"),
        (lambda s, y: m.BandCoverage([0, -1]), "from 0"),
        (lambda s, y: functional.band_coverage(y, y, y[:3]), "each of 4 classes"),
        (lambda s, y: m.ShotCoverage([0.9, 0.1]), "whole numbers"),
        (lambda s, y: m.ShotCoverage(COUNTS, many=5), "at most"),
        (lambda s, y: m.SizeStratifiedViolation(0.1, edges=(3, 1)), "rising"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(*batch(4))


def test_only_the_classes_need_torchmetrics(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchmetrics", None)
    monkeypatch.delitem(sys.modules, counting.__name__)
    for module in (sys.modules["tacp_torch.metrics"], functional):
        runpy.run_path(module.__file__)
    with pytest.raises(ImportError, match="pip install torchmetrics"):
        runpy.run_path(m.__file__)


def run_rank(rank, store):
    torch.set_num_threads(1)
    torch.distributed.init_process_group(
        "gloo", init_method=store, rank=rank, world_size=2, timeout=timedelta(seconds=120)
    )
    sets, labels = batch(101)
    for cut in (30, 0):  # uneven ranks, then one without rows
        rows = slice(cut) if rank == 0 else slice(cut, None)
        metrics = MetricCollection(all_metrics())
        metrics.update(sets[rows], labels[rows])
        assert_matches(metrics.compute(), sets, labels)
    torch.distributed.destroy_process_group()


def test_two_ranks_agree_with_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    start = "fork" if sys.platform == "linux" else "spawn"  # forking spares each rank the imports
    torch.multiprocessing.start_processes(run_rank, ((tmp_path / "store").as_uri(),), 2, start_method=start)
