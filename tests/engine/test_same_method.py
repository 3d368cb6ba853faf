"""Processes whose predictors differ are refused, all with one error. Threads stand for the processes."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import pytest
import torch

import tacp_torch as tacp
from tacp_torch.data import simulated_outputs
from tacp_torch.engine.fitting import shards

DATA = simulated_outputs(rows=900, num_classes=4)
COUNTS, RANKS = [400, 200, 50, 10], 3


@pytest.fixture
def finish_all(monkeypatch):
    """What `finish` returns or raises on each rank. One that is left waiting for the others gets a broken barrier."""
    own, sent, barrier = threading.local(), {}, threading.Barrier(RANKS, timeout=60)

    def all_gather_object(values, value):
        sent[own.rank] = pickle.dumps(value)
        barrier.wait()
        values[:] = [pickle.loads(sent[rank]) for rank in range(RANKS)]
        barrier.wait()

    def finish(rank, calibrator):
        own.rank = rank
        return calibrator.finish()

    def finish_all(build, change=lambda rank, logits: logits, options=lambda rank: {}):
        calibrators = []
        for rank in range(RANKS):
            monkeypatch.setattr(torch.distributed, "get_rank", lambda rank=rank: rank)
            calibrators.append(tacp.Calibrator(build(rank), distributed_loader=[], **options(rank)))
            logits = change(rank, DATA.logits[rank::RANKS])
            calibrators[-1].update(logits, DATA.labels[rank::RANKS][: len(logits)])
        with ThreadPoolExecutor(RANKS) as pool:
            futures = [pool.submit(finish, *each) for each in enumerate(calibrators)]
        return [future.exception() or future.result() for future in futures]

    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: RANKS)
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda: "cpu:gloo")
    monkeypatch.setattr(torch.distributed, "all_gather_object", all_gather_object)
    return finish_all


class Learnt(tacp.Score):
    def __init__(self):
        super().__init__(randomized=False)
        self.bias = torch.nn.Parameter(torch.zeros(4))

    def compute(self, rows):
        return self.bias - rows.probs


def lac(**options):
    return tacp.ConformalPredictor(tacp.LAC(), **options)


def scaled(rows=slice(200), factor=1.0):
    scaling = tacp.ClassScaling(COUNTS, rows=100)
    if rows is not None:
        scaling.fit(DATA.logits[rows], DATA.labels[rows]).coefficients.mul_(factor)
    return lac(scaling=scaling)


def learnt(bias=0.0):
    score = Learnt()
    score.bias.data[0] = bias
    return tacp.ConformalPredictor(score)


def with_head(head=None):
    penalty = tacp.TACP(COUNTS, lam=0.1, k_r=1)
    if head is not None:
        penalty.head = torch.tensor(head)
    return tacp.ConformalPredictor(tacp.LAC(), penalty)


def refusal(outcomes):
    assert all(isinstance(outcome, ValueError) for outcome in outcomes), outcomes
    (text,) = set(map(str, outcomes))
    return text


@pytest.mark.parametrize(
    ("usual", "odd", "words"),
    [
        (scaled, partial(scaled, slice(200, 400)), "coefficients differ between processes 0 and 2"),
        (scaled, partial(scaled, factor=1 + 1e-6), "as by two devices' rounding"),
        (scaled, partial(scaled, None), "fitted on process 0 and not on process 2"),
        (partial(scaled, None), scaled, "fitted on process 2 and not on process 0"),
        (partial(scaled, None), lac, '`scaling` is "ClassScaling" on process 0 and null on process 2'),
        (lac, partial(lac, alpha=0.2), "`alpha` is 0.1 on process 0 and 0.2 on process 2"),
        (lac, partial(lac, max_size=3), "`max_size`"),
        (lac, partial(lac, allow_empty=False), "`allow_empty`"),
        (lac, lambda: tacp.ConformalPredictor(tacp.APS()), "`score`"),
        (lac, lambda: tacp.ConformalPredictor(tacp.LAC(temperature=2)), "`score.temperature`"),
        (partial(tacp.for_long_tail, COUNTS), partial(tacp.for_long_tail, [400, 200, 50, 11]), "`score.class_counts`"),
        (partial(lac, class_names=list("abcd")), partial(lac, class_names=list("abdc")), "`class_names`"),
        (learnt, partial(learnt, 0.1), "`score.bias` differ"),
        (with_head, partial(with_head, [True, False, True, False]), "`penalty.head` differ"),
    ],
)
@pytest.mark.parametrize("odd_one_has_rows", [True, False])
def test_one_predictor_that_differs_is_refused_everywhere(finish_all, usual, odd, words, odd_one_has_rows):
    def change(rank, logits):
        return logits if rank < 2 or odd_one_has_rows else logits[:0]

    assert words in refusal(finish_all(lambda rank: odd() if rank == 2 else usual(), change))


def test_rows_that_are_read_differently_are_refused(finish_all):
    def on_second(change):
        return refusal(finish_all(lambda rank: lac(), lambda rank, logits: change(logits) if rank == 1 else logits))

    assert "the number of classes is 4 on process 0 and 8" in on_second(lambda logits: logits.repeat(1, 2))
    assert "the precision" in on_second(torch.Tensor.double)
    assert "`ignore_index`" in refusal(finish_all(lambda rank: lac(), options=lambda rank: {"ignore_index": rank}))


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize(
    "build",
    [
        lambda rank: scaled(),
        lambda rank: scaled(None),
        lambda rank: learnt(0.1),
        lambda rank: lac(seed=rank, validate_args=rank == 0, class_names=list("abcd") if rank == 1 else None),
        lambda rank: tacp.for_long_tail(torch.tensor(COUNTS) if rank else COUNTS),
    ],
)
def test_what_changes_no_score_may_differ(finish_all, build):
    expected = build(0).calibrate(DATA.logits, DATA.labels).thresholds
    for predictor in finish_all(build):
        torch.testing.assert_close(predictor.thresholds, expected)


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        ({"data": "cuda:2"}, torch.device("cuda:2")),
        ({"data": "cuda:2", "bound": torch.device("cuda:3")}, torch.device("cuda:3")),
        ({}, 1),  # no rows, and no device set: the launcher's
        ({"data": "cpu"}, 1),
        ({"current": 2}, 2),
        ({"in_use": 512}, 0),
        ({"visible": 1}, 0),
        ({"data": "cuda:2", "backend": "cpu:gloo,cuda:nccl"}, "unchanged"),
    ],
)
def test_nccl_sends_objects_through_this_processs_own_gpu(monkeypatch, state, expected):
    current, during = ["unchanged"], []

    @contextmanager
    def device(chosen):
        current.append(chosen)
        yield
        current.pop()

    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: state.get("current", 0))
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: state.get("in_use", 0))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: state.get("visible", 4))
    group = SimpleNamespace(WORLD=SimpleNamespace(bound_device_id=state.get("bound")))
    monkeypatch.setattr(torch.distributed, "group", group)
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda: state.get("backend", "cuda:nccl"))
    monkeypatch.setattr(torch.distributed, "all_gather_object", lambda *_: during.append(current[-1]))

    rows = torch.utils.data.TensorDataset(DATA.labels[:4])
    loader = torch.utils.data.DataLoader(rows, 2, sampler=torch.utils.data.DistributedSampler(rows, 2, 1))
    shard = shards.Shard([loader], 1, 2)
    if "data" in state:
        shard.number(SimpleNamespace(device=torch.device(state["data"])), DATA.labels[:2], torch.ones(2).bool())
    shard.gather("anything")
    assert (during, current) == ([expected], ["unchanged"])
