"""One pool under the paper's settings, and two yardsticks for its gaps: hindsight, and sampling alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tacp_torch.comparison import Entry
from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.methods import Catalogue
from tacp_torch.comparison.names import METHODS


@dataclass(frozen=True)
class Preset:
    """RAPS's `k_reg`, the largest `k_r` tried, and the long-tailed subsets of the test set."""

    k_reg: int = 5
    max_k_r: int = 15
    mu: tuple[float, ...] = ()
    rho: tuple[float, ...] = ()


PRESETS = {
    "default": Preset(),
    "cifar100-lt": Preset(k_reg=5, max_k_r=10, mu=(100, 50)),
    "imagenet-lt": Preset(k_reg=8, max_k_r=15, rho=(0.3, 0.6)),
}


@dataclass(frozen=True)
class Plan:
    """What the experiments leave open. Where `scores` is None, each takes those that the paper gives it."""

    k_reg: int
    k_r: Sequence[int]
    scores: Sequence[str] | None
    tunings: Sequence[str]
    hindsight: bool
    relax: float
    coverages: Sequence[int]
    etas: Sequence[float]
    fixed_lam: float | None
    fixed_k_r: int


class Hindsight(Entry):
    """The one setting with the least mean test gap. It has seen the test rows, so it is no method."""

    @property
    def label(self) -> str:
        return f"{METHODS[self.method]}, hindsight (no method)"

    @property
    def is_ranked(self) -> bool:
        return False


class Study:
    """Measurements on one pool. Each is made once, however many experiments show it."""

    def __init__(self, bench: Bench, plan: Plan, inputs: Any) -> None:
        self.bench, self.plan = bench, plan
        self.catalogue = Catalogue(
            bench.class_counts, inputs=inputs, k_reg=plan.k_reg, k_r=tuple(plan.k_r), grids="paper"
        )
        self._measured: dict[tuple[str, float], Entry] = {}
        self._hindsight: dict[tuple[str, str, float, float], Entry] = {}

    def entries(
        self, method: str, score: str, *, alpha: float = 0.1, eta: float = 0.5, **setting: float
    ) -> list[Entry]:
        """One entry for each tuning protocol, or a single one if nothing is tuned."""
        keys = []
        for tuning in self.plan.tunings:
            catalogue = replace(self.catalogue, alpha=alpha, eta=eta, tuning=tuning)
            candidate = catalogue.build(method, score, **setting)
            keys.append((candidate.code, eta))
            if keys[-1] not in self._measured:
                self._measured[keys[-1]] = self.bench.measure(candidate, self.bench.head(eta))
        return [self._measured[key] for key in dict.fromkeys(keys)]

    def hindsight(self, method: str, score: str, *, alpha: float = 0.1, eta: float = 0.5) -> list[Entry]:
        """The `Hindsight` of "tacp" or "stacp" over the grid that tuning has, if the plan asks for it."""
        if not self.plan.hindsight:
            return []
        key = (method, score, alpha, eta)
        if key not in self._hindsight:
            catalogue, head = replace(self.catalogue, alpha=alpha, eta=eta), self.bench.head(eta)
            grid = (
                self.bench.measure(catalogue.build(method, score, lam=lam, k_r=k_r), head)
                for lam in catalogue.default_lam(method, score)
                for k_r in reversed(self.plan.k_r)
            )
            best = min(grid, key=lambda entry: entry.mean("cov_gap_ht" if method == "tacp" else "cov_gap"))
            self._hindsight[key] = Hindsight(**vars(best) | {"marginal": "none"})
        return [self._hindsight[key]]

    def fixed(self, score: str) -> dict[str, float]:
        """The sweep's fixed setting. The paper does not give its own, so `lam` defaults to the middle of its grid."""
        grid = self.catalogue.default_lam("tacp", score)
        lam = grid[len(grid) // 2] if self.plan.fixed_lam is None else self.plan.fixed_lam
        return {"lam": lam, "k_r": self.plan.fixed_k_r}

    def sampling(self, *, alpha: float = 0.1, eta: float = 0.5) -> dict[str, float]:
        """The mean gaps that these test sets would show if every class were covered at exactly 1 − α."""
        labels, head = self.bench.labels.cpu(), self.bench.head(eta)
        tests = torch.stack([labels[~split].bincount(minlength=len(head)) for split in self.bench.splits.cpu()])
        gap = sampling_gap_ht(tests[:, head].sum(-1), tests[:, ~head].sum(-1), alpha)
        return {"cov_gap": sampling_gap(tests, alpha), "cov_gap_ht": gap, "cov_gap_ht_estimated": gap * math.sqrt(2)}


def sampling_gap_ht(head_rows: Tensor, tail_rows: Tensor, alpha: float) -> float:
    """100 · E|head coverage − tail coverage| when both are binomial at 1 − α, by the normal approximation."""
    variance = alpha * (1 - alpha) * (1 / head_rows.double() + 1 / tail_rows.double())
    return 100 * float((2 / math.pi * variance[variance.isfinite()]).sqrt().mean())


def sampling_gap(rows: Tensor, alpha: float) -> float:
    """The expected CovGap when each class's misses among its `rows` `[T, K]` are binomial at α.

    De Moivre's formula is exact: E|X − nα| = 2m · (1 − α) · P(X = m), with m = ⌊nα⌋ + 1.
    """
    n = rows.double().clamp(min=1)
    m = (n * alpha).floor() + 1
    log_ways = (n + 1).lgamma() - (m + 1).lgamma() - (n - m + 1).lgamma()
    deviation = 2 * m * (1 - alpha) * (log_ways + m * math.log(alpha) + (n - m) * math.log1p(-alpha)).exp() / n
    return 100 * float(((deviation * (rows > 0)).sum(-1) / (rows > 0).sum(-1)).mean())
