"""Checks of the same sets and trials under the settings that change how torch or this library runs them."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

import tacp_torch as tacp
from tacp_torch.cli.work.checks import fitting, routes
from tacp_torch.cli.work.checks.case import Case
from tacp_torch.cli.work.checks.methods import methods, sets, trials
from tacp_torch.cli.work.checks.verdicts import Skipped, for_each
from tacp_torch.ops.placement import without_shortcuts
from tacp_torch.predictor import ConformalPredictor


def in_chunks(case: Case) -> None:
    """The budget is so small that rows, trials and candidates all go in several chunks."""
    with tacp.memory_budget(0.5):
        sets(case)
        trials(case)


def plain_path(case: Case) -> None:
    """A CPU runs the operations that a GPU runs."""
    if case.device.type != "cpu":
        raise Skipped("only a CPU has them")
    with without_shortcuts():
        sets(case)
        trials(case)
        routes.summaries(case)


def autocast(case: Case) -> None:
    kind = case.device.type
    if not torch.amp.is_autocast_available(kind):
        raise Skipped(f"torch has no autocast for {kind}")
    case = Case(case.device, replace(case.host, logits=case.host.logits.half()))
    with torch.autocast(kind, torch.float16):
        sets(case)
        trials(case)


def deterministic(case: Case) -> None:
    before = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        sets(case)
        trials(case)
        fitting.scaling(case)
        routes.summaries(case)
    finally:
        torch.use_deterministic_algorithms(before, warn_only=only_warned)


def without_waiting(case: Case) -> None:
    predictors = _on_cuda(case)
    for predictor in predictors.values():
        predictor.validate_args = False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode")  # torch calls it a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        found = _predict(predictors, case.data.logits, case.data.u)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    _compare(case, found)


def cuda_graph(case: Case) -> None:
    """All methods are captured on the rows in reverse, and replayed on the rows in order."""
    predictors, logits, u = _on_cuda(case), case.data.logits.flip(0), case.data.u.flip(0)
    with torch.cuda.device(case.device):
        _predict(predictors, logits, u)  # the warm-up that a capture needs
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            found = _predict(predictors, logits, u)
        logits.copy_(case.data.logits)
        u.copy_(case.data.u)
        graph.replay()
    _compare(case, found)


Served = dict[str, tuple[ConformalPredictor, Tensor]]


def _on_cuda(case: Case) -> dict[str, ConformalPredictor]:
    """Each method, calibrated."""
    if case.device.type != "cuda":
        raise Skipped("needs CUDA")
    return {name: case.calibrated(predictor) for name, predictor in methods(case.host.counts).items()}


def _predict(predictors: dict[str, ConformalPredictor], logits: Tensor, u: Tensor) -> Served:
    return {name: (predictor, predictor(logits, u)) for name, predictor in predictors.items()}


def _compare(case: Case, found: Served) -> None:
    for_each(found, lambda served: case.bounds(served[0]).compare(served[1]))
