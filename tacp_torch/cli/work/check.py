"""The checks and timings of `tacp check`, and its report."""

import argparse
import math
import platform
import traceback
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor

import tacp_torch as tacp
from tacp_torch.cli.inputs import device_of
from tacp_torch.cli.work.check_cases import TRIALS, Case, Mismatch, methods, simulate
from tacp_torch.ops.measuring import duration, hardware, peak_megabytes, seconds
from tacp_torch.predictor import ConformalPredictor

Check = Callable[[], str | None]  # a check raises unless it passes, and a timing gives its figures
LazyCase = Callable[[], Case]  # built by the first check that needs it, so that an error on the way is that check's


class Skipped(Exception):
    """The device lacks what a check is about."""


def run(args: argparse.Namespace) -> bool:
    """Print the report, line by line in case the device crashes, and return whether nothing failed."""
    device = device_of(args)
    cuda = f", CUDA {torch.version.cuda}" if device.type == "cuda" else ""
    print(f"tacp {tacp.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"{hardware(device)}{cuda}")
    print(f"Simulated logits on {device} in float32, against the CPU in float64\n", flush=True)

    verdicts = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tacp.ConformalWarning)  # these few rows leave most classes without a threshold
        for name, check in checks(device).items():
            verdict, remark = _outcome(check)
            print(f"{verdict:8} {name}{remark and ': '}{remark}", flush=True)
            verdicts.append(verdict)
    print(f"\n{verdicts.count('pass')} passed, {verdicts.count('FAIL')} failed, {verdicts.count('skipped')} skipped")
    return "FAIL" not in verdicts


def checks(device: torch.device) -> dict[str, Check]:
    cases = {
        "10 classes": cache(partial(Case, device, rows=2000, classes=10)),
        "1,000 classes": cache(partial(Case, device, rows=300, classes=1000)),
        "2,500 classes": cache(partial(Case, device, rows=200, classes=2500)),
        "ties": cache(partial(Case, device, rows=600, classes=100, ties=True)),
    }
    wide, tied = cases["1,000 classes"], cases["ties"]
    return {
        **{f"Sets, {name}": partial(_sets, case) for name, case in cases.items()},
        **{f"Trials, {name}": partial(_trials, case) for name, case in cases.items()},
        **{f"Batches of {size}": partial(_sets, wide, size) for size in (1, 7, 64)},
        "Autocast, on float16 logits": partial(_autocast, tied),
        "Deterministic mode": partial(_deterministic, tied),
        "A forward pass that may not wait": partial(_without_waiting, wide),
        **{name: partial(_speed, name, device) for name in ("LAC", "APS", "for_long_tail")},
        "One CUDA graph": partial(_cuda_graph, wide),  # last, since a failed capture can leave the device unusable
    }


def _outcome(check: Check) -> tuple[str, str]:
    try:
        figures = check()
        return ("timed", figures) if figures else ("pass", "")
    except Skipped as reason:
        return "skipped", str(reason)
    except Mismatch as mismatch:
        return "FAIL", str(mismatch)
    except Exception as error:  # whatever the device raises belongs in the report
        last = [frame for frame in traceback.extract_tb(error.__traceback__) if "tacp_torch" in frame.filename][-1]
        first_line = str(error).partition("\n")[0]
        return "FAIL", f"{type(error).__name__} at {Path(last.filename).name}:{last.lineno}: {first_line}"


def _sets(lazy: LazyCase, batch_size: int | None = None, dtype: torch.dtype = torch.float32) -> None:
    case = lazy()
    size = batch_size or len(case.data.logits)
    batches = list(zip(case.data.logits.to(dtype).split(size), case.data.u.split(size), strict=True))
    predictors = case.calibrated(dtype)
    case.compare_sets({name: torch.cat([each(*batch) for batch in batches]) for name, each in predictors.items()})


def _trials(lazy: LazyCase) -> None:
    case = lazy()
    logits, labels, u, counts = case.data
    splits = tacp.random_splits(len(labels), trials=TRIALS, device=case.device)
    case.compare_trials(
        {name: tacp.run_trials(method, logits, labels, splits, u=u) for name, method in methods(counts).items()}
    )


def _autocast(tied: LazyCase) -> None:
    """The logits are whole numbers, which float16 holds exactly."""
    kind = tied().device.type
    if not torch.amp.is_autocast_available(kind):
        raise Skipped(f"torch has no autocast for {kind}")
    with torch.autocast(kind, torch.float16):
        _sets(tied, dtype=torch.float16)
        _trials(tied)


def _deterministic(lazy: LazyCase) -> None:
    before = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        _sets(lazy)
        _trials(lazy)
    finally:
        torch.use_deterministic_algorithms(before)


def _without_waiting(lazy: LazyCase) -> None:
    case = _on_cuda(lazy)
    predictors = case.calibrated()
    for predictor in predictors.values():
        predictor.validate_args = False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode")  # torch calls it a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        sets = _predict(predictors, case.data.logits, case.data.u)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    case.compare_sets(sets)


def _cuda_graph(lazy: LazyCase) -> None:
    """All methods are captured on the rows in reverse, and replayed on the rows in order."""
    case = _on_cuda(lazy)
    predictors, logits, u = case.calibrated(), case.data.logits.flip(0), case.data.u.flip(0)
    with torch.cuda.device(case.device):
        _predict(predictors, logits, u)  # the warm-up that a capture needs
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            sets = _predict(predictors, logits, u)
        logits.copy_(case.data.logits)
        u.copy_(case.data.u)
        graph.replay()
    case.compare_sets(sets)


def _on_cuda(lazy: LazyCase) -> Case:
    if lazy().device.type != "cuda":
        raise Skipped("needs CUDA")
    return lazy()


def _predict(predictors: dict[str, ConformalPredictor], logits: Tensor, u: Tensor) -> dict[str, Tensor]:
    return {name: predictor(logits, u) for name, predictor in predictors.items()}


def _speed(name: str, device: torch.device) -> str:
    logits, labels, _, counts = simulate(5000, 1000).to(device)
    predictor, splits = methods(counts)[name], tacp.random_splits(len(labels), trials=100, device=device)
    trials = partial(tacp.run_trials, predictor, logits, labels, splits)
    peak = peak_megabytes(trials, device)  # which also warms the device up
    memory = "" if math.isnan(peak) else f" and {peak:.0f} MB at the peak"
    for_trials = min(seconds(trials, device) for _ in range(2))
    predictor.calibrate(logits, labels)
    for_sets = min(seconds(partial(predictor, logits[:256]), device) for _ in range(10))
    return f"100 trials of 5,000 × 1,000 take {duration(for_trials)}{memory}; 256 sets take {duration(for_sets)}"
