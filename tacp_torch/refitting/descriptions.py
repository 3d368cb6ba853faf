"""The mean features that the classes' descriptions predict, by kernel ridge regression.

With D the descriptions, centred and of length 1, and G = D·Dᵀ, they are V = G·(G + diag(1 + 3/n))⁻¹·μ. A class
without training rows has infinite noise: it tells the others nothing, and is predicted from them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tacp_torch.ops.memory import chunks
from tacp_torch.support.inputs import as_tensor
from tacp_torch.support.messages import Argument, ConformalError, Message

_SPARSE = 0.02  # the share of entries that may be other than 0
_MOST_ITERATIONS = 300
_RESIDUAL = 1e-4  # of a column's length


def checked_descriptions(descriptions: Any, num_classes: int) -> Tensor:
    """`[K, E]` on the CPU, sparse if it is mostly 0."""
    table = _as_table(descriptions)
    if table.ndim != 2 or len(table) != num_classes or not table.shape[1]:
        cause = Message(Argument("descriptions"), f" must be [{num_classes}, E], but is {list(table.shape)}.")
        remedy = "Give one row for each class, in class order. `taxonomy_descriptions` makes them from parents."
        raise ConformalError(cause, remedy)
    if table.layout != torch.strided or table.count_nonzero() < _SPARSE * table.numel():
        table = table.to_sparse_coo().coalesce()
    values = table.values() if table.is_sparse else table
    if not values.isfinite().all():
        raise ConformalError(
            Message(Argument("descriptions"), " holds a NaN or an infinity."), "Fill in those entries."
        )
    return table


def _as_table(descriptions: Any) -> Tensor:
    if hasattr(descriptions, "tocoo"):  # of SciPy
        entries = descriptions.tocoo()
        places = torch.from_numpy(np.stack([entries.row, entries.col]))
        return torch.sparse_coo_tensor(places, entries.data, entries.shape, device="cpu", check_invariants=True)
    try:
        if isinstance(descriptions, list | tuple):
            return torch.stack([as_tensor("descriptions", row).cpu() for row in descriptions])
        return as_tensor("descriptions", descriptions).cpu()
    except (TypeError, RuntimeError):
        raise TypeError(
            "`descriptions` must be numbers, with rows of one length. Embed texts with a sentence encoder, or pass "
            "them as `class_names`. For parents or paths, pass `taxonomy_descriptions(...)`."
        ) from None


def predicted_means(descriptions: Tensor, means: Tensor, counts: Tensor) -> Tensor:
    """V `[K, D]`, from the centred `means` μ and the `counts` n. A row of zeros describes nothing, and predicts 0."""
    trust = (counts / (counts + 3)).sqrt()[:, None]  # diag(1 + 3/n) to the power −½
    if descriptions.is_sparse:  # which not every device can multiply
        return _from_sparse(descriptions.to(means.dtype).coalesce(), means.cpu(), trust.cpu()).to(means.device)
    return _from_dense(descriptions.to(means.dtype).to(means.device), means, trust)


def _from_dense(descriptions: Tensor, means: Tensor, trust: Tensor) -> Tensor:
    """Solved exactly, in the smaller of K and E dimensions."""
    described = descriptions.any(1, keepdim=True)
    centre = descriptions.sum(0) / described.sum().clamp(min=1)
    units = descriptions - centre
    units *= _inverse_lengths(units.square().sum(1, keepdim=True), centre) * described
    weighted = trust * units
    if units.shape[1] < len(units):
        return units @ _solve_with_identity(weighted.T @ weighted, weighted.T @ (trust * means))
    return (units @ weighted.T) @ _solve_with_identity(weighted @ weighted.T, trust * means)


def _solve_with_identity(gram: Tensor, right: Tensor) -> Tensor:
    gram.diagonal().add_(1)
    return torch.linalg.solve(gram, right)


def _inverse_lengths(squares: Tensor, centre: Tensor) -> Tensor:
    """0 for a description that differs from the `centre` only by rounding."""
    return torch.where(squares > 1e-9 * centre.square().sum(), squares.rsqrt(), 0)


def _from_sparse(descriptions: Tensor, means: Tensor, trust: Tensor) -> Tensor:
    """Solved by conjugate gradients. Centring would fill the table, so it is applied to each product instead."""
    precise = descriptions.double()
    own_squares = (precise * precise).sum(1).to_dense()[:, None]
    described = own_squares > 0
    centre = precise.sum(0).to_dense()[:, None] / described.sum().clamp(min=1)  # [E, 1]
    squares = own_squares - 2 * (precise @ centre) + centre.square().sum()
    scale, centre = (_inverse_lengths(squares, centre) * described).to(means.dtype), centre.to(means.dtype)
    transposed = descriptions.t().coalesce()

    def times_gram(columns: Tensor) -> Tensor:
        scaled = scale * columns
        by_word = (transposed @ scaled).addcmul_(centre, scaled.sum(0), value=-1)
        return (descriptions @ by_word).sub_(centre.T @ by_word).mul_(scale)

    def times_system(columns: Tensor) -> Tensor:
        return times_gram(trust * columns).mul_(trust).add_(columns)

    predicted = torch.empty_like(means)
    for part in chunks(means.shape[1], 6 * means.element_size() * max(descriptions.shape), means):
        predicted[:, part] = times_gram(trust * _conjugate_gradients(times_system, trust * means[:, part]))
    return predicted


def _conjugate_gradients(times: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
    """The x with `times(x)` = `right`, column by column, for a symmetric and positive definite product."""
    solution, residual, direction = torch.zeros_like(right), right.clone(), right.clone()
    squares = residual.square().sum(0)
    enough = _RESIDUAL**2 * squares
    for _ in range(_MOST_ITERATIONS):
        unsolved = squares > enough
        if not unsolved.any():
            break
        product = times(direction)
        step = torch.where(unsolved, squares / (direction * product).sum(0), 0)
        solution.addcmul_(step, direction)
        residual.addcmul_(step, product, value=-1)
        earlier, squares = squares, residual.square().sum(0)
        direction.mul_(torch.where(unsolved, squares / earlier, 0)).add_(residual)
    return solution
