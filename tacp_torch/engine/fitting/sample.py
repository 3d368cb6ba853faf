"""A bounded random sample of whole rows, for what the true labels' scores cannot tell, such as set sizes."""

from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.ops.draws import Seed, Stream, keys
from tacp_torch.ops.placement import where_any

SAMPLE_ENTRIES = 2**23
"""To measure sizes, the sample holds at most this many logits (32 MB in float32), or 256 rows if that is more."""


class Sample(NamedTuple):
    ids: Tensor  # [M]
    values: Tensor  # [M, K]

    def thinned(self, seed: Seed, limit: int) -> "Sample":
        """The `limit` rows with the smallest keys. Thinning in stages gives the same rows."""
        if len(self.ids) <= limit:
            return self
        rows = keys(self.ids, seed, Stream.SAMPLE).topk(limit, largest=False).indices
        return Sample(self.ids[rows], self.values.index_select(0, rows))

    def select(self, rows: Tensor | slice) -> "Sample":
        return Sample(self.ids[rows], self.values[rows])


class Reservoir:
    """The sample of rows that come in batches."""

    def __init__(self) -> None:
        self.pieces: list[Sample] = []
        self.rows = 0
        self._worst_key: Tensor | None = None

    def offer(self, batch: Sample, seed: Seed, limit: int, may_repeat: bool) -> None:
        if self._worst_key is not None:  # most later rows need not even be copied
            batch = batch.select(where_any(keys(batch.ids, seed, Stream.SAMPLE)[None] <= self._worst_key))
        is_large = len(batch.ids) > limit  # thinning makes a copy too
        batch = batch.thinned(seed, limit) if is_large else Sample(batch.ids.clone(), batch.values.clone())
        self.pieces.append(batch)
        self.rows += len(batch.ids)
        if self.rows > 1.25 * limit:
            sample = self.sample(seed, limit, may_repeat)
            self.pieces, self.rows = [sample], len(sample.ids)
            self._worst_key = keys(sample.ids, seed, Stream.SAMPLE).max() if self.rows == limit else None

    def sample(self, seed: Seed, limit: int, may_repeat: bool) -> Sample:
        """Up to `limit` rows. If ids `may_repeat`, each counts once, which waits for the device."""
        sample = self.pieces[0]
        if len(self.pieces) > 1:
            sample = Sample(*(torch.cat(parts) for parts in zip(*self.pieces, strict=True)))
        return (sample.select(first_of_each(sample.ids)) if may_repeat else sample).thinned(seed, limit)


def rows_for_sizes(num_classes: int) -> int:
    return max(256, SAMPLE_ENTRIES // num_classes)


def rows_to_inspect(num_classes: int) -> int:
    """How many whole rows most checks want."""
    return min(max(2**18 // num_classes, 256), 2048)


def rows_to_keep(num_classes: int) -> int:
    """How many whole rows the check of the classes' numbers wants, since it looks at each class."""
    return min(max(2**21 // num_classes, 256), 8192)


def first_of_each(ids: Tensor) -> Tensor:
    """The place of the first row with each id, in rising order of the ids."""
    ordered, order = ids.sort(stable=True)
    return order[ordered.diff(prepend=ordered[:1] - 1) != 0]
