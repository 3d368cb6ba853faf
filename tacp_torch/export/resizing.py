"""The example at other sizes, on which a graph is checked: fewer and more rows, and other lengths."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from tacp_torch.export.dimensions import Free
from tacp_torch.export.graph import ROW_INPUTS, Served
from tacp_torch.export.shapes import Ranges
from tacp_torch.export.simulated import simulated_row_inputs

_ROWS = 3  # of a batch with other lengths
_FARTHEST = 1025  # a bound beyond this size would take too long to try
_LARGE = 128  # beyond it, doubling each side of an image or a volume takes much memory
_SAFE_LENGTH = 32  # which any model with a free length should take

Batch = dict[str, Tensor]


def for_tracing(served: Served, inputs: Mapping[str, Tensor], free: list[Free]) -> Batch:
    """Two rows, and at least two entries in a free dimension, since one would fix the size."""
    batch = {name: tensor[[0, -1]] for name, tensor in inputs.items()}
    sizes = {dim: 2 for dim in free if dim.axis and dim.size(dim.example) == 1}
    if not sizes:
        return batch
    return _resized(served, batch, sizes) or batch


def other_batches(served: Served, inputs: Mapping[str, Tensor], free: list[Free], ranges: Ranges) -> Iterator[Batch]:
    """Batches that the model takes. Dimensions that are equal in the example stay equal, as ids and their mask must."""
    yield _with_rows(inputs, 1)
    few = _with_rows(inputs, _ROWS)
    if len(next(iter(inputs.values()))) < _ROWS:
        yield few
    _, most_rows = ranges.get((next(iter(inputs)), 0), (1, _FARTHEST))
    if most_rows < _FARTHEST and (many := _resized(served, _with_rows(inputs, int(most_rows) + 1), {})):
        yield many

    for n in sorted({dim.example for dim in free}):
        together = [dim for dim in free if dim.example == n]
        batches = list(_other_lengths(served, few, together, ranges)) or _all_at_once(served, few, free)
        if not batches:
            raise ValueError(
                f"`dynamic_shapes` asks for {together[0]} to be free, but in PyTorch the model failed at every other "
                "size that was tried, so nothing was written. Leave it fixed, or say which sizes it takes, as in "
                '`16 * Dim("patches", max=32)`.'
            )
        yield from batches


def _other_lengths(served: Served, few: Batch, together: list[Free], ranges: Ranges) -> Iterator[Batch]:
    """A shorter batch, a longer one, and one just beyond each end of the range for which the model was traced."""
    n = together[0].example
    least, most = max(dim.least for dim in together), min(dim.most for dim in together)
    shorter, longer = [n - 1, n // 2, least], [2 * n + 1, 2 * n, n + 1]
    if n > _LARGE:
        longer = [n + 1, 2 * n]
    if most < _FARTHEST:
        longer.append(int(most))
    if not all(tensor.is_cpu for tensor in few.values()) and most > _FARTHEST:
        most = max(n, _SAFE_LENGTH)  # on a GPU, a position beyond the model's last would end the process

    edges = set()
    for dim in together:
        for bound, beyond in zip(ranges.get((dim.input, dim.axis), ()), (-1, 1), strict=False):
            if 2 < bound < _FARTHEST:
                edges.add((int(bound) - dim.offset) // dim.step + beyond)

    for choices in (shorter, longer, *([edge] for edge in sorted(edges))):
        for other in choices:
            if other == n or not least <= other <= most:
                continue
            if batch := _resized(served, few, {dim: dim.size(other) for dim in together}):
                yield batch
                break


def _all_at_once(served: Served, few: Batch, free: list[Free]) -> list[Batch]:
    """For a model whose inputs must differ in length by a fixed amount, or by a fixed factor."""
    for factor, added in ((1, -1), (0.5, 0), (1, 1), (2, 0)):
        others = {dim: int(factor * dim.example) + added for dim in free}
        if not all(dim.least <= n <= dim.most for dim, n in others.items()):
            continue
        if batch := _resized(served, few, {dim: dim.size(n) for dim, n in others.items()}):
            return [batch]
    return []


def _resized(served: Served, inputs: Batch, sizes: Mapping[Free, int]) -> Batch | None:
    """`inputs` with these `sizes`, or None if the model does not take them."""
    batch = {name: tensor for name, tensor in inputs.items() if name not in ROW_INPUTS}
    for dim, size in sizes.items():
        batch[dim.input] = _stretched(batch[dim.input], dim.axis, size)
    try:
        logits = served.logits(batch)
        batch |= simulated_row_inputs(served.predictor, logits)
        served.sets(logits, batch)
    except Exception:  # a model may raise anything
        return None
    return batch


def _with_rows(inputs: Mapping[str, Tensor], rows: int) -> Batch:
    return {name: _stretched(tensor, 0, rows) for name, tensor in inputs.items()}


def _stretched(tensor: Tensor, axis: int, size: int) -> Tensor:
    """Evenly spaced entries. Both ends are kept, so no mask becomes empty, whichever side it pads."""
    places = torch.linspace(0, tensor.shape[axis] - 1, size, device=tensor.device).round().long()
    return tensor.index_select(axis, places)
