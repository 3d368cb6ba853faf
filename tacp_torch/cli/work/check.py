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

import tacp_torch as tacp
from tacp_torch.cli.inputs import device_of
from tacp_torch.cli.work.checks import fitting, gates, graphs, methods, modes, options, routes
from tacp_torch.cli.work.checks.case import Case
from tacp_torch.cli.work.checks.simulated import simulate
from tacp_torch.cli.work.checks.verdicts import Mismatch, Skipped
from tacp_torch.ops.measuring import duration, hardware, peak_megabytes, seconds

Check = Callable[[], str | None]  # a check raises unless it passes, and a timing gives its figures
SIZES = {"30 classes": (2000, 30), "1,000 classes": (300, 1000), "2,500 classes": (120, 2500), "ties": (600, 100)}
"""The rows and classes of each case. A GPU sorts and sums rows of these widths with different kernels."""
TIMED_SIZE = 5000, 1000


def run(args: argparse.Namespace) -> bool:
    """Print the report, line by line in case the device crashes, and return whether nothing failed."""
    device = device_of(args)
    cuda = f", CUDA {torch.version.cuda}" if device.type == "cuda" else ""
    print(f"tacp {tacp.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"{hardware(device)}{cuda}")
    print(f"Simulated logits on {device}, against the formulas in NumPy and float64\n", flush=True)

    verdicts = []
    for name, check in checks(device).items():
        verdict, remark = _outcome(check)
        print(f"{verdict:8} {name}{remark and ': '}{remark}", flush=True)
        verdicts.append(verdict)
    print(f"\n{verdicts.count('pass')} passed, {verdicts.count('FAIL')} failed, {verdicts.count('skipped')} skipped")
    return "FAIL" not in verdicts


def checks(device: torch.device) -> dict[str, Check]:
    """Every line of the report, by its name."""

    @cache  # a case is built by the first check that needs it, so that an error on the way is that check's
    def case_of(name: str) -> Case:
        rows, classes = SIZES[name]
        return Case(device, simulate(rows, classes, ties=name == "ties"))

    def on(name: str, check: Callable[[Case], None]) -> Check:
        return lambda: check(case_of(name))

    usual, wide = "30 classes", "1,000 classes"
    return {
        **{f"Sets, {name}": on(name, methods.sets) for name in SIZES},
        **{f"Trials, {name}": on(name, methods.trials) for name in SIZES},
        "Trials on one pool": on("ties", methods.pooled_trials),
        **{f"Batches of {size}": on(wide, partial(methods.sets, batch_size=size)) for size in (1, 7, 64)},
        "Clustered": on(usual, methods.clustered),
        **{name: on(usual, partial(options.option, name)) for name in options.OPTIONS},
        "Tuning": on(usual, fitting.tuning),
        "A scaling": on(usual, fitting.scaling),
        "Draws and splits": on(usual, fitting.draws),
        "Calibrator": on(usual, routes.calibrator),
        "Classes in another dimension": on(usual, routes.pixels),
        "Scores, p-values and other alphas": on(usual, routes.other_outputs),
        "P-values with weights and groups": on(usual, routes.shifted_p_values),
        "Summaries": on(usual, routes.summaries),
        "Rows with a NaN or an infinity": on(usual, routes.broken_rows),
        "Promises that are out of reach": on(usual, routes.out_of_reach),
        "Saving and loading": on(usual, routes.saving),
        "Thresholds that were overwritten": on(usual, routes.overwritten),
        "AutoAccept": on(usual, gates.gates),
        "AutoAccept, with ties": on("ties", gates.gates),
        "A traced graph": on(wide, graphs.traced),
        "A traced graph with options": on(usual, graphs.traced_with_options),
        "A small memory budget": on(usual, modes.in_chunks),
        "Without NumPy's shortcuts": on("ties", modes.plain_path),
        "Autocast, on float16 logits": on("ties", modes.autocast),
        "Deterministic mode": on(usual, modes.deterministic),
        "A forward pass that may not wait": on(wide, modes.without_waiting),
        **{name: partial(_speed, name, device) for name in ("LAC", "APS", "for_long_tail")},
        "One CUDA graph": on(wide, modes.cuda_graph),  # last, since a failed capture can leave the device unusable
    }


def _outcome(check: Check) -> tuple[str, str]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tacp.ConformalWarning)  # few rows leave most classes without a threshold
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


def _speed(name: str, device: torch.device) -> str:
    data = simulate(*TIMED_SIZE).to(device)
    logits, labels, predictor = data.logits, data.labels, methods.methods(data.counts)[name]
    splits = tacp.random_splits(len(labels), trials=100, device=device)
    trials = partial(tacp.run_trials, predictor, logits, labels, splits)
    peak = peak_megabytes(trials, device)  # which also warms the device up
    memory = "" if math.isnan(peak) else f" and {peak:.0f} MB at the peak"
    for_trials = min(seconds(trials, device) for _ in range(2))
    predictor.calibrate(logits, labels)
    for_sets = min(seconds(partial(predictor, logits[:256]), device) for _ in range(10))
    return f"100 trials of 5,000 × 1,000 take {duration(for_trials)}{memory}; 256 sets take {duration(for_sets)}"
