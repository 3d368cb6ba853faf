"""What `plot()` draws. matplotlib loads on first use."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.support.extras import require

_FEW = 12  # more values than this get small dots, and no legend


def plot_metric(metric: Any, values: Tensor | Sequence[Tensor], ax: Any, names: Sequence[str]) -> tuple[Any, Any]:
    """Draw one result of `metric`, or its results over several steps. `names` are those of a result's entries."""
    pyplot = require("matplotlib.pyplot", "plot")
    if ax is None:
        ax = pyplot.subplots(layout="constrained")[1]
    entry = metric.plot_legend_name  # None for a metric that gives one number
    over_steps = not isinstance(values, Tensor) or values.ndim > (0 if entry is None else 1)
    table = (values if isinstance(values, Tensor) else torch.stack(list(values))).detach().float().cpu()

    if over_steps:
        lines = ax.plot(table, marker="o")
        ax.set_xlabel("Step")
        if entry is not None and len(lines) <= _FEW:
            labels = names or [f"{entry} {index}" for index in range(len(lines))]
            ax.legend(lines, labels, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    else:
        ax.plot(table.flatten(), "o", markersize=8 if table.numel() <= _FEW else 3)
        ax.set_xlabel(entry or "")
        ax.set_xlim(-0.5 - 0.01 * table.numel(), 1.01 * table.numel() - 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    if not over_steps and (names or entry is None):
        ax.set_xticks(range(len(names)), names)

    top = metric.plot_upper_bound or float(table.nan_to_num(0).max()) or 1.0
    ax.set_ylim(metric.plot_lower_bound - 0.05 * top, 1.05 * top)
    ax.set_ylabel(type(metric).__name__)
    ax.grid(alpha=0.25)
    return ax.figure, ax
