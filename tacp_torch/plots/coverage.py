"""The class distribution, and coverage by class, by level and by the size of the head."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from tacp_torch.comparison import Entry
from tacp_torch.longtail import head_flags
from tacp_torch.plots.canvas import GREY, axes, colour, literal
from tacp_torch.support.arguments import PerClass, miscoverage, per_class
from tacp_torch.trials.results import TrialResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Measured = TrialResult | Entry
Sweeps = Mapping[str, Sequence[Measured]]
"""For each name in the legend, the results along the x axis."""

_ETA = "Head's share of the training set, η"
_BINS = 10


def plot_class_distribution(class_counts: PerClass, *, eta: float = 0.5, ax: Axes | None = None) -> Axes:
    """The training counts from the commonest class to the rarest, with a darker head. Colours are left to methods."""
    counts, head = np.sort(per_class("class_counts", class_counts))[::-1], int(head_flags(class_counts, eta).sum())
    ax = axes(ax, "Classes, commonest first", _counts_label(counts))
    for name, start, stop, shade in (("Head", 0, head, "#555555"), ("Tail", head, len(counts), "#BBBBBB")):
        if part := counts[start:stop].tolist():
            label = f"{name}: {len(part)} of the classes, {sum(part) / counts.sum():.0%} of the examples"
            ax.stairs(part, np.arange(start, stop + 1) + 0.5, fill=True, color=shade, label=label)
    if counts[0] > 50 * np.median(counts) > 0:  # on a linear scale the tail would vanish
        ax.set_yscale("log")
    ax.margins(x=0.01)
    ax.legend(fontsize="small", loc="upper right")
    return ax


def plot_class_coverage(
    results: Mapping[str, Measured | Tensor] | Measured | Tensor,
    class_counts: PerClass | None = None,
    *,
    alpha: float | None = None,
    colours: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each class's mean coverage against its training count, with a line through groups of similar classes.

    Classes without test rows are left out, and a count of 0 is drawn at half the smallest positive one.

    Args:
        results: A result of trials, or coverages `[K]` as from `ClassCoverage`, or a dict of them by name.
        class_counts: Without them, the classes are drawn by their index, and there is no line.
        alpha: Marks the target 1 − α. A result of trials knows its own.
        colours: One for each result, to match another panel.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    _check_some(named)
    coverages = {name: _percent_by_class(result) for name, result in named.items()}
    counts = None if class_counts is None else per_class("class_counts", class_counts)
    for name, coverage in coverages.items():
        if counts is not None and len(coverage) != len(counts):
            which = repr(name) if name else "the result"
            raise ValueError(f"`class_counts` has {len(counts)} entries, but {which} has {len(coverage)} classes.")
    colours = [colour(index) for index in range(len(named))] if colours is None else colours
    if len(colours) != len(named):
        raise ValueError(f"`colours` has {len(colours)} entries for {len(named)} results. Give one for each.")
    alphas = {result.alpha for result in named.values() if isinstance(result, TrialResult | Entry)}
    if alpha is not None:
        alphas.add(miscoverage(alpha))

    ax = axes(ax, "Class" if counts is None else _counts_label(counts), "Coverage of the class (%)")
    for ink, (name, coverage) in zip(colours, coverages.items(), strict=True):
        if counts is None:
            ax.plot(coverage, "o", color=ink, ms=4 if len(coverage) <= 300 else 2, alpha=0.7, label=literal(name))
            ax.locator_params(axis="x", integer=True)
        else:
            _against_counts(ax, coverage, counts, ink, literal(name))
    for level in alphas:
        ax.axhline(100 * (1 - level), color=GREY, ls=":")
    if isinstance(results, Mapping):
        ax.legend(fontsize="small", loc="lower right")
    return ax


def plot_coverage_by_alpha(sweeps: Sweeps, *, ax: Axes | None = None) -> Axes:
    """Head (solid) and tail (dashed) coverage against the target 1 − α, which each result knows."""
    _check_some(sweeps)
    ax = axes(ax, "Target coverage, 1 − α (%)", "Coverage (%)")
    targets = {name: [100 * (1 - result.alpha) for result in results] for name, results in sweeps.items()}
    _head_and_tail(ax, sweeps, targets)
    ends = min(map(min, targets.values())), max(map(max, targets.values()))
    ax.plot(ends, ends, color=GREY, ls=":", label="Target")
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize="small", ncols=2, loc="lower right")
    return ax


def plot_coverage_by_eta(sweeps: Sweeps, etas: Sequence[float], *, ax: Axes | None = None) -> Axes:
    """Head (solid) and tail (dashed) coverage as the head grows, with one result for each of `etas`."""
    _check_lengths(sweeps, etas)
    ax = axes(ax, _ETA, "Coverage (%)")
    _head_and_tail(ax, sweeps, dict.fromkeys(sweeps, etas))
    ax.axhline(100 * (1 - next(iter(sweeps.values()))[0].alpha), color=GREY, ls=":", label="Target")
    ax.legend(fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.16), frameon=False)
    return ax


def plot_gap_by_eta(sweeps: Sweeps, etas: Sequence[float], *, ax: Axes | None = None) -> Axes:
    """The mean head-tail gap as the head grows, with one result for each of `etas`."""
    _check_lengths(sweeps, etas)
    ax = axes(ax, _ETA, "CovGap-HT (points)")
    for index, (name, results) in enumerate(sweeps.items()):
        ax.plot(etas, _means(results, "cov_gap_ht"), "o-", ms=4, color=colour(index), label=literal(name))
    ax.set_ylim(bottom=0)
    ax.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.16), frameon=False)
    return ax


def _percent_by_class(result: Measured | Tensor) -> np.ndarray:
    """`[K]`, the mean over any leading dimensions."""
    values = getattr(result, "class_coverage", result)
    expected = "a result of trials, or each class's coverage from 0 to 1, as from `ClassCoverage(...).compute()`"
    try:
        coverage = torch.as_tensor(values).detach().cpu().float()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"Cannot plot a {type(result).__name__}. Give {expected}.") from None
    if not coverage.ndim or not coverage.numel() or ((coverage < 0) | (coverage > 1)).any():
        raise ValueError(f"Cannot plot {values!r:.60}. Give {expected}.")
    return 100 * coverage.reshape(-1, coverage.shape[-1]).nanmean(0).numpy()


def _against_counts(ax: Axes, coverage: np.ndarray, counts: np.ndarray, ink: str, label: str) -> None:
    counts = counts.clip(min=counts[counts > 0].min() / 2)
    seen = np.flatnonzero(~np.isnan(coverage))
    dots = {"s": 12, "alpha": 0.35} if len(seen) <= 300 else {"s": 5, "alpha": 0.15}
    ax.scatter(counts[seen], coverage[seen], color=ink, linewidths=0, s=dots["s"], alpha=dots["alpha"])
    groups = np.array_split(seen[np.argsort(counts[seen], kind="stable")], min(_BINS, len(seen))) if len(seen) else []
    centres = [np.exp(np.log(counts[group]).mean()) for group in groups]
    ax.plot(centres, [coverage[group].mean() for group in groups], color=ink, lw=2, label=label)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}")


def _head_and_tail(ax: Axes, sweeps: Sweeps, xs: Mapping[str, Sequence[float]]) -> None:
    for index, (name, results) in enumerate(sweeps.items()):
        style: dict[str, Any] = {"color": colour(index), "marker": "o" if len(results) < 8 else None, "ms": 3}
        ax.plot(xs[name], 100 * _means(results, "cov_head"), ls="-", label=literal(name), **style)
        ax.plot(xs[name], 100 * _means(results, "cov_tail"), ls="--", **style)
    ax.plot([], [], "k-", lw=1, label="Head")
    ax.plot([], [], "k--", lw=1, label="Tail")


def _means(results: Sequence[Measured], figure: str) -> np.ndarray:
    if any(isinstance(result, TrialResult) and result.head is None for result in results):
        raise ValueError("A result has no head. Pass `head=head_classes(class_counts)` to `run_trials`.")
    return np.array([result.summary().get(figure, (math.nan,))[0] for result in results])


def _counts_label(counts: np.ndarray) -> str:
    return "Training examples" if counts.sum() > 1.5 else "Class frequency"


def _check_some(results: Mapping[str, object]) -> None:
    if not isinstance(results, Mapping) or not results:
        raise ValueError('The results must be a dict by name, such as {"TACP": ...}, with at least one entry.')


def _check_lengths(sweeps: Sweeps, etas: Sequence[float]) -> None:
    _check_some(sweeps)
    for name, results in sweeps.items():
        if len(results) != len(etas):
            raise ValueError(f"{name!r} has {len(results)} results for {len(etas)} values of eta. Give one for each.")
