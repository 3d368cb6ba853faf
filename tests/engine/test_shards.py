"""A process's share of the rows. `tests/callback/test_lightning_ddp.py` joins the shares of two real processes."""

import itertools
import pickle

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import tacp_torch as tacp
from tacp_torch.data import simulated_outputs
from tacp_torch.engine.fitting.shards import Shard

DATA = simulated_outputs(rows=101, num_classes=3)


def counted(loaders):
    """The examples that count, over all processes, each with its number."""
    found = []
    for rank, loader in enumerate(loaders):
        shard = Shard([loader], rank, len(loaders))
        for batch in loader:
            chosen, ids = shard.number(torch.zeros(len(batch), 2), batch, torch.ones_like(batch, dtype=torch.bool))
            found += zip(batch[chosen].tolist(), ids.tolist(), strict=True)
    return sorted(found)


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_distributed_sampler_gives_each_example_once(shuffle):
    for count in range(1, 15):
        samplers = [DistributedSampler(range(count), 3, rank, shuffle) for rank in range(3)]
        assert counted([DataLoader(range(count), 2, sampler=s) for s in samplers]) == [(i, i) for i in range(count)]


def test_accelerates_batch_sampler_gives_each_example_once():
    dealer = pytest.importorskip("accelerate.data_loader").BatchSamplerShard
    for count, split, even in itertools.product(range(1, 40), [False, True], [False, True]):
        samplers = [dealer(DataLoader(range(count), 6).batch_sampler, 3, rank, split, even) for rank in range(3)]
        assert counted([DataLoader(range(count), batch_sampler=s) for s in samplers]) == [(i, i) for i in range(count)]


def test_one_process_gives_what_calibrate_gives_and_refuses_a_second_pass():
    rows = TensorDataset(DATA.logits, DATA.labels)
    loader = DataLoader(rows, 40, sampler=DistributedSampler(rows, 1, 0))
    calibrator = tacp.Calibrator(tacp.ConformalPredictor(tacp.APS()), distributed_loader=loader)
    for batch in loader:
        calibrator = pickle.loads(pickle.dumps(calibrator))
        calibrator.update(*batch)
    with pytest.raises(ValueError, match="more batches than the distributed loader has"):
        calibrator.update(*batch)
    expected = tacp.ConformalPredictor(tacp.APS()).calibrate(DATA.logits, DATA.labels)
    assert torch.equal(calibrator.finish().thresholds, expected.thresholds)


def test_a_flag_is_no_loader():
    with pytest.raises(TypeError, match="must be this process's loader"):
        tacp.Calibrator(tacp.ConformalPredictor(tacp.LAC()), distributed_loader=True)
