"""Two gloo processes give the layer that one gives."""

import os
from datetime import timedelta

import pytest
import torch
from processes import LOOPBACK, start_method
from refit_kit import assert_same_layer, batched, problem, refit
from torch import distributed, nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import tacp_torch as tacp

P = problem()
TRAIN, HELD_OUT = [tensor[-801:].flip(0) for tensor in P.train], P.rows(301, 1)  # so the sampler repeats a rare row


def dealt(rows):
    dataset = TensorDataset(*rows)
    return DataLoader(dataset, 100, sampler=DistributedSampler(dataset, shuffle=False))


def work(rank, folder):
    os.environ.update(LOOPBACK)
    address = (folder / "store").as_uri()
    distributed.init_process_group("gloo", address, timedelta(seconds=60), world_size=2, rank=rank)
    reports, model = [], nn.parallel.DistributedDataParallel(nn.Sequential(problem().layer.requires_grad_()))
    options = {"class_names": P.names, "report": reports.append}
    layers = [
        tacp.refit_head(model, dealt(TRAIN), dealt(HELD_OUT), **options),
        tacp.refit_head(model, batched(TRAIN), batched(HELD_OUT), **options),  # each reads every row
        tacp.refit_head(model, [TRAIN] * rank, [HELD_OUT] * (1 - rank), **options),  # and here, each reads none of one
    ]
    with pytest.raises((ValueError, RuntimeError), match="not finite"):
        tacp.refit_head(model, [(TRAIN[0] / rank, TRAIN[1])], [HELD_OUT])
    if rank:
        layers.append(tacp.refit_head(model, [TRAIN], [HELD_OUT], distributed=False, **options))
    assert [report.rows for report in reports] == [301] * (1 if rank else 3)
    torch.save([layer.state_dict() for layer in layers], folder / f"{rank}.pt")
    distributed.destroy_process_group()


def test_the_processes_add_up_their_rows(tmp_path):
    torch.multiprocessing.start_processes(work, (tmp_path,), nprocs=2, start_method=start_method())
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second[:3], atol=0, rtol=0)
    expected, found = refit(P.layer, TRAIN, HELD_OUT, class_names=P.names), nn.Linear(16, 24)
    for state in second:
        found.load_state_dict(state)
        assert_same_layer(found, expected)
