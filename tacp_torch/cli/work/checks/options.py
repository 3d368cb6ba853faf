"""Checks of a predictor's options, and of what may come with its rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

import tacp_torch as tacp
from tacp_torch.cli.work.checks.case import Case
from tacp_torch.cli.work.checks.own_parts import OwnAPS, OwnClasswise, OwnTACP
from tacp_torch.cli.work.checks.simulated import Simulated
from tacp_torch.cli.work.checks.verdicts import Skipped, expect, for_each
from tacp_torch.ops.placement import widest_float
from tacp_torch.predictor import ConformalPredictor

Change = Callable[[Simulated], Simulated]


def _with_weights(data: Simulated) -> Simulated:
    """They grow with a row's difficulty, so that they move the thresholds."""
    true_logits = data.logits.gather(-1, data.labels[:, None])[:, 0]
    return replace(data, weights=(data.logits.amax(-1) - true_logits + 0.5 + data.u).square())


def _with_groups(data: Simulated) -> Simulated:
    """The groups' logits have different scales, and so their thresholds differ."""
    places = torch.from_numpy(np.arange(len(data.labels)) % 3)
    return replace(data, logits=data.logits * 2.0 ** (places[:, None] - 1), groups=(places * 5 + 2) % 7)


def with_weights_and_groups(data: Simulated) -> Simulated:
    return _with_groups(_with_weights(data))


def _with_unknown(data: Simulated) -> Simulated:
    unknown = torch.from_numpy(np.arange(len(data.labels)) % 30 == 0)
    return replace(data, labels=data.labels.masked_fill(unknown, -1))


def _as_probabilities(data: Simulated) -> Simulated:
    return replace(data, logits=data.logits.softmax(-1))


def _in_precision(dtype: torch.dtype, data: Simulated) -> Simulated:
    return replace(data, logits=data.logits.to(dtype))


def _kernels(data: Simulated, **options: Any) -> dict[str, ConformalPredictor]:
    """A method for each kernel, under these `options`."""
    return {
        "PAS": ConformalPredictor(tacp.PAS(data.counts, gamma=0.5), **options),
        "APS": ConformalPredictor(tacp.APS(), **options),
        "LAC, sTACP": ConformalPredictor(tacp.LAC(), tacp.SoftTACP(data.counts, lam=0.5, k_r=1), **options),
    }


def _by_group(data: Simulated) -> dict[str, ConformalPredictor]:
    return _kernels(data) | {
        "tuned LAC": ConformalPredictor(tacp.LAC(temperature=[0.5, 1, 2])),
        "tuned RAPS": ConformalPredictor(tacp.RAPS(lam=[2**-9, 0.5], k_reg=1)),
    }


def _other_mixes(data: Simulated) -> dict[str, ConformalPredictor]:
    mix = np.sqrt(data.counts).tolist()
    return {
        "a target": ConformalPredictor(tacp.LAC(), None, tacp.LabelWeighted(target=mix)),
        "PAS with weights": ConformalPredictor(tacp.PAS(data.counts, weights=mix)),
    }


def _own_parts(data: Simulated) -> dict[str, ConformalPredictor]:
    return {
        "a score": ConformalPredictor(OwnAPS()),
        "a penalty": ConformalPredictor(tacp.APS(), OwnTACP(data.counts, lam=[2**-7, 2**-6], k_r=[1, 2])),
        "a quantile": ConformalPredictor(tacp.LAC(), None, OwnClasswise()),
    }


def _floor(data: Simulated, **options: Any) -> dict[str, ConformalPredictor]:
    quantile = tacp.for_long_tail(data.counts, bands=3, floor=0.85).quantile
    expect(quantile.arguments().get("coverage") == 0.85, "for_long_tail drops its floor")
    return {"LAC, CoverageFloor": ConformalPredictor(tacp.LAC(), None, quantile, **options)}


def _for_unknown(data: Simulated) -> dict[str, ConformalPredictor]:
    by_band = {"for_long_tail": tacp.for_long_tail(data.counts, bands=3, unknown_index=-1)}
    return _kernels(data, unknown_index=-1) | _floor(data, unknown_index=-1) | by_band


def _with_temperature(data: Simulated) -> dict[str, ConformalPredictor]:
    return {
        "LAC": ConformalPredictor(tacp.LAC(temperature=1.7)),
        "APS": ConformalPredictor(tacp.APS(temperature=1.7)),
    }


def _other_draws(data: Simulated) -> dict[str, ConformalPredictor]:
    return {
        "APS without draws": ConformalPredictor(tacp.APS(randomized=False)),
        "TACP with them": ConformalPredictor(tacp.LAC(), tacp.TACP(data.counts, lam=0.1, k_r=1, randomized=True)),
    }


OPTIONS: dict[str, tuple[Change | None, Callable[[Simulated], dict[str, ConformalPredictor]]]] = {
    "Weights": (_with_weights, _kernels),
    "Groups of rows": (_with_groups, _by_group),
    "Weights within groups": (with_weights_and_groups, _kernels),
    "Unknown classes": (_with_unknown, _for_unknown),
    "A floor": (None, _floor),
    "A largest size": (None, partial(_kernels, max_size=5)),
    "No empty sets": (None, partial(_kernels, alpha=0.5, allow_empty=False)),
    "Confidence": (None, partial(_kernels, confidence=0.95)),
    "A temperature": (None, _with_temperature),
    "Randomised or not": (None, _other_draws),
    "Another mix of classes": (None, _other_mixes),
    "Parts of your own": (None, _own_parts),
    "Checks off": (None, partial(_kernels, validate_args=False)),
    "Probabilities": (_as_probabilities, partial(_kernels, inputs="probs")),
    "Logits in float16": (partial(_in_precision, torch.float16), _kernels),
    "Logits in bfloat16": (partial(_in_precision, torch.bfloat16), _kernels),
    "Logits in float64": (partial(_in_precision, torch.float64), _kernels),
}
"""For each check, any change to the rows, and the predictors to try on them."""


def changed(case: Case, change: Change) -> Case:
    data = change(case.host)
    needs_float64 = data.weights is not None or data.logits.dtype == torch.float64
    if needs_float64 and widest_float(case.data.logits) != torch.float64:
        raise Skipped("needs float64")
    return Case(case.device, data)


def option(name: str, case: Case) -> None:
    change, predictors = OPTIONS[name]
    if change is not None:
        case = changed(case, change)
    for_each(predictors(case.host), case.check_sets)
    for_each(predictors(case.host), case.check_trials)
