"""Checks of graphs, which have rules of their own, and on wide rows search where an eager call sorts.

Tracing takes the path that `torch.export` and `export_onnx` take, in a fraction of the time.
"""

import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

import tacp_torch as tacp
from tacp_torch.cli.work.checks.case import Case
from tacp_torch.cli.work.checks.methods import methods
from tacp_torch.cli.work.checks.verdicts import for_each
from tacp_torch.predictor import ConformalPredictor


def traced(case: Case) -> None:
    for_each(methods(case.host.counts), partial(_check_trace, case))


def traced_with_options(case: Case) -> None:
    """A graph gives a temperature more slack, and knows groups with large numbers by their low bits."""
    host = case.host
    case = Case(case.device, replace(host, groups=(host.labels % 2 + 1) * (2**40 + 7)))
    predictors = {
        "LAC": ConformalPredictor(tacp.LAC(temperature=1.7)),
        "APS": ConformalPredictor(tacp.APS(temperature=1.7)),
    }
    for_each(predictors, partial(_check_trace, case))


def _check_trace(case: Case, predictor: ConformalPredictor) -> None:
    """It is traced on the rows in reverse, and run on the rows in order."""
    data, bounds = case.data, case.bounds(case.calibrated(predictor))
    inputs = [data.logits, data.u] if data.groups is None else [data.logits, data.u, data.groups]

    def serve(logits: Tensor, u: Tensor, groups: Tensor | None = None) -> Tensor:
        return predictor(logits, u, groups=groups)

    with warnings.catch_warnings(), torch.jit.optimized_execution(False):
        warnings.simplefilter("ignore")  # of sizes that a trace takes for constants, and that tracing is old
        graph = torch.jit.trace(serve, tuple(each.flip(0) for each in inputs), check_trace=False)
        bounds.compare(graph(*inputs))
