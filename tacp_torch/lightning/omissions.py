"""What an epoch's rows leave out, so that the callback can say so."""

from typing import Any

import torch
from torch import Tensor

from tacp_torch.engine.fitting.shards import from_all_ranks
from tacp_torch.lightning.trainer import Trainer, loaders_with_limits
from tacp_torch.support.warning import warn

_FEWEST_SORTED = 20  # rows, of which so many are rarely in order by chance


class Omissions:
    """Counts, for one loader, the rows without a label, and notes a limit on its batches."""

    def __init__(self, trainer: Trainer, loaders: list[Any]) -> None:
        self.ignored: Tensor | int = 0
        self._world_size = trainer.world_size
        self._limits = []  # the batches that are taken, and those that there are
        for loader, taken in loaders_with_limits(trainer):
            if any(loader is own for own in loaders) and taken < (batches := _batches_in(loader)):
                self._limits.append((int(taken), batches))

    def join(self) -> None:
        """Add up all processes' counts. Each must call this."""
        self.ignored = sum(from_all_ranks(int(self.ignored), self._world_size))

    def in_words(self) -> str:
        """To follow the summary of an epoch."""
        text = ""
        if self.ignored:
            text += f" Left out: {self.ignored:,} rows that are ignored or that the loss skips."
        for taken, batches in self._limits[:1]:
            text += f" The Trainer's limit took only the first {taken:,} batches"
            text += "." if batches == float("inf") else f" of {batches:,}."
        return text

    def warn_if_sorted(self, labels: Tensor) -> None:
        """`labels` `[N]` are those that calibrated, in the loader's order."""
        if self._limits and len(labels) >= _FEWEST_SORTED and torch.equal(labels, labels.sort().values):
            warn(
                "`limit_val_batches` takes the first batches of a loader that is sorted by label, so the later "
                "classes did not calibrate, and neither the guarantee nor the metrics hold for them.",
                "Remove the limit, or validate on a random `Subset`.",
                kind="limited-batches",
            )


def warn_of_unseen_groups(rows: int) -> None:
    if rows:
        warn(
            f"{rows:,} rows are of groups that had no calibration rows. They got the full set, and count as covered.",
            "Calibrate with rows of every group.",
            kind="unseen-groups",
        )


def _batches_in(loader: Any) -> float:
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return float("inf")
