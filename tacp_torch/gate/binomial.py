"""The binomial distribution function at a few counts, however large they are."""

import math

import torch
from torch import Tensor

from tacp_torch.ops.memory import chunks


def chance_of_at_most(events: Tensor, rows: Tensor, rate: float) -> Tensor:
    """P(X ≤ `events`) for X ~ Binomial(`rows`, `rate`), as float64 in their shape. They are int64 on the CPU.

    Only the terms around the mean are summed. By Hoeffding's inequality the others add up to less than 1e-20.

    >>> chance_of_at_most(torch.tensor([0, 1, 0]), torch.tensor([2, 2, 0]), 0.5).round(decimals=9).tolist()
    [0.25, 0.75, 1.0]
    """
    most = int(rows.max())
    reach = math.ceil(5 * math.sqrt(most)) + 1
    steps = torch.arange(min(2 * reach, most) + 1, device="cpu")
    log_factorial = torch.arange(1, most + 2, dtype=torch.float64, device="cpu").lgamma()

    limits, sizes, chances = events.reshape(-1, 1), rows.reshape(-1, 1), []
    for part in chunks(len(sizes), 64 * len(steps), steps):
        n = sizes[part]
        counts = ((n.double() * rate).long() - reach).clamp(min=0) + steps
        k = counts.minimum(n)
        log_ways = log_factorial[n] - log_factorial[k] - log_factorial[n - k]
        log_terms = log_ways + k.double() * math.log(rate) + (n - k).double() * math.log1p(-rate)
        chances.append(log_terms.exp().masked_fill(counts > limits[part], 0).sum(-1))
    return torch.cat(chances).view(rows.shape)
