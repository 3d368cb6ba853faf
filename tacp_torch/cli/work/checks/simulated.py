"""The logits that the checks use."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

NOISE, SIGNAL = 2.5, 6.0  # the logits' standard deviation, and what the true label's gains


@dataclass(frozen=True)
class Simulated:
    """N labelled rows. The label −1 stands for an unknown class."""

    logits: Tensor  # [N, K], or probabilities
    labels: Tensor  # [N]
    u: Tensor  # [N]
    counts: list[float]
    weights: Tensor | None = None  # [N]
    groups: Tensor | None = None  # [N]

    def to(self, device: torch.device) -> "Simulated":
        return replace(self, **{name: tensor.to(device) for name, tensor in self._tensors().items()})

    def select(self, rows: Tensor | slice) -> "Simulated":
        return replace(self, **{name: tensor[rows] for name, tensor in self._tensors().items()})

    def by_row(self) -> dict:
        """The keywords that go with the logits."""
        return {"u": self.u, "weights": self.weights, "groups": self.groups}

    def _tensors(self) -> dict:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


def simulate(rows: int, classes: int, *, ties: bool = False) -> Simulated:
    """A long-tailed classifier's outputs, on the CPU. With `ties`, logits are whole numbers and rows come in fours."""
    random = np.random.RandomState(0)  # whose numbers no version of NumPy changes
    counts = np.geomspace(1000, 10, classes).round()
    labels = random.choice(classes, rows, p=counts / counts.sum())
    logits = NOISE * random.randn(rows, classes) + np.log(counts)
    logits[np.arange(rows), labels] += SIGNAL
    u = random.rand(rows)
    if ties:
        repeated = np.arange(rows) // 4
        logits, labels, u = logits.round()[repeated], labels[repeated], u[repeated]
    return Simulated(
        torch.from_numpy(logits).float(), torch.from_numpy(labels), torch.from_numpy(u).float(), counts.tolist()
    )
