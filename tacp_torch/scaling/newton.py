"""Newton's method for F weights w on which the logits depend linearly, over rows that come in chunks.

Each row has J layers of K values, and its logits are Σ_j (w · slopes_j) · layer_j, with `slopes` `[J, F, K]`.
A layer of ones gives the classes offsets. The features `[N, K, F]` are never formed, and nothing waits for the device.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.ops.placement import may_read, widest_float

_NEWTON_STEPS = 15  # a GPU takes them all, since a test of convergence would wait for it
_LEAST_EXPONENT = -60.0  # far enough down to count for nothing, yet clear of denormals, on which a CPU crawls


class Targets(NamedTuple):
    """What the log loss of n rows asks for: T labels in each."""

    labels: Tensor  # [n, T]
    counts: Tensor  # [n, T], how much each label counts; 0 leaves it out
    mask: Tensor | None = None  # [n, K]: −∞ for a class that a row cannot have, and else 0


class Chunk(NamedTuple):
    layers: Sequence[Tensor]  # J finite tensors, each [n, K] or [n, 1]
    targets: Targets


def softmax_and_loss(logits: Tensor, targets: Targets) -> tuple[Tensor, Tensor]:
    """The probabilities `[n, K]`, written over the finite `logits`, and each row's log loss `[n]`."""
    wanted = logits.gather(-1, targets.labels)
    if targets.mask is not None:
        logits += targets.mask
    top = logits.amax(-1, keepdim=True)
    powers = logits.sub_(top).clamp_(min=_LEAST_EXPONENT).exp_()
    total = powers.sum(-1, keepdim=True)
    losses = targets.counts * (top - wanted + total.log())
    return powers.div_(total), losses.sum(-1)


def combined(layers: Sequence[Tensor], factors: Tensor) -> Tensor:
    """The logits `[n, K]`, for `factors` `[J, K]` = w · slopes."""
    logits = layers[0] * factors[0]
    for layer, factor in zip(layers[1:], factors[1:], strict=True):
        logits.addcmul_(layer, factor)
    return logits


def fit_weights(
    chunks: Callable[[], Iterable[Chunk]], slopes: Tensor, prior: Tensor, ridge: float, start: Tensor | None = None
) -> Tensor:
    """The w `[F]` with the least summed log loss plus `ridge` · |w − `prior`|².

    Args:
        chunks: Gives all the rows, anew for each step.
        start: Where the search begins, if not at `prior`.
    """
    identity = torch.eye(len(prior), dtype=prior.dtype, device=prior.device)
    rounding = torch.finfo(prior.dtype).eps

    def value_and_step(w: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient, hessian = _loss_and_derivatives(chunks(), slopes, w)
        step = torch.linalg.solve_ex(hessian + 2 * ridge * identity, gradient + 2 * ridge * (w - prior)).result
        return loss + ridge * (w - prior).square().sum(), step

    w = prior if start is None else start
    least, step = value_and_step(w)
    reach = prior.new_ones(())
    for _ in range(_NEWTON_STEPS):
        tried = w - reach * step
        if may_read(step, may_wait=False) and step.square().sum() < rounding:
            return tried
        value, next_step = value_and_step(tried)
        better = value <= least * (1 + 100 * rounding)  # false for the NaN of a singular Hessian
        w, least, step = tried.where(better, w), value.where(better, least), next_step.where(better, step)
        reach = torch.where(better, 2 * reach, reach / 4).clamp(max=1)
    return w


def _loss_and_derivatives(chunks: Iterable[Chunk], slopes: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The summed log loss, its gradient `[F]` and its Hessian `[F, F]`, in one pass.

    The gradient is the features' mean under each row's probabilities, less their value at its labels. The Hessian is
    their covariance. Products of layers are summed by class and meet the slopes only once, however small a chunk is.
    """
    num_layers, num_weights, num_classes = slopes.shape
    pairs = [(i, j) for i in range(num_layers) for j in range(i + 1)]
    products = {pair: slopes.new_zeros(num_classes) for pair in pairs}
    gradients, hessian = slopes.new_zeros(num_layers, num_classes), slopes.new_zeros(num_weights, num_weights)
    factors, total = w @ slopes, w.new_zeros((), dtype=widest_float(w))

    for layers, targets in chunks:
        probs, losses = softmax_and_loss(combined(layers, factors), targets)
        total += losses.sum()
        row_counts = targets.counts.sum(-1)
        errors = (row_counts[:, None] * probs).scatter_add_(-1, targets.labels, -targets.counts)
        means = probs.new_zeros(len(probs), num_weights)
        for i, layer in enumerate(layers):
            expected = probs * layer
            means += expected @ slopes[i].T
            gradients[i].add_((errors * layer).sum(0))
            for j in range(i + 1):
                products[i, j] += row_counts @ (expected * layers[j])
        hessian -= means.T @ (row_counts[:, None] * means)

    for (i, j), product in products.items():
        square = (slopes[i] * product) @ slopes[j].T
        hessian += square
        if i != j:
            hessian += square.T
    return total.to(w.dtype), (slopes @ gradients[..., None]).sum(0)[:, 0], hessian
