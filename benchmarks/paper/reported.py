"""The figures that the paper (arXiv 2508.11345) reports, to set beside ours.

`reported.csv` has the means in its tables, but for one coverage that it prints as 0.958 among percentages.
"""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from paper.study import Hindsight
from tacp_torch.comparison import Entry
from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.tables import Rounded


class Pool(NamedTuple):
    """One of the paper's pools. `imbalance` is the commonest class's training count over the rarest's."""

    name: str
    classes: int
    rows: int
    imbalance: float
    accuracy: float


POOLS = {
    "mu100": Pool("CIFAR100-LT at μ = 100", 100, 5478, 100, 0.5980),
    "mu50": Pool("CIFAR100-LT at μ = 50", 100, 6329, 50, 0.5614),
    "rho0.3": Pool("ImageNet-LT at ρ = 0.3", 1000, 8442, 256, 0.4821),
    "rho0.6": Pool("ImageNet-LT at ρ = 0.6", 1000, 2453, 256, 0.5075),
}


@dataclass(frozen=True)
class Reported:
    """One of the paper's tables: the values of `figures`, by (score, method). Coverage is in percent."""

    figures: tuple[str, ...]
    values: dict[tuple[str, str], dict[str, float]]
    note: str

    def of(self, entry: Entry) -> dict[str, float]:
        """The paper's figures for an entry. It tunes on the calibration rows, so it has none for holdout."""
        if isinstance(entry, Hindsight) or (entry.tuning == "holdout" and entry.method in ("tacp", "stacp")):
            return {}
        return self.values.get((entry.score, entry.method), {})

    def cell(self, entry: Entry, figure: str) -> Rounded | None:
        value = self.of(entry).get(figure)
        return None if value is None else Rounded(value, 1 if figure == "coverage" else 2)

    def record(self, entry: Entry) -> dict[str, float]:
        """Columns for the CSV, where coverages are fractions."""
        return {f"paper_{name}": round(v / 100, 4) if name == "coverage" else v for name, v in self.of(entry).items()}


def reported(experiment: str, bench: Bench, accuracy: float) -> Reported | None:
    """The paper's table for `experiment` on the pool that `bench` resembles, if it has one."""
    key = next((key for key, pool in POOLS.items() if _resembles(bench, pool)), None)
    lines = Path(__file__).with_suffix(".csv").read_text(encoding="utf-8").splitlines()
    rows = [row for row in csv.DictReader(lines) if (row["experiment"], row["pool"]) == (experiment, key)]
    if key is None or not rows:
        return None
    columns = {"cov_gap": "gap", "avg_size": "avg_size", "coverage": "coverage"}
    if experiment == "exp2":
        columns = {"cov_gap_ht": "gap", "avg_size": "avg_size"}
    values = {
        (row["score"], row["method"]): {name: float(row[column]) for name, column in columns.items() if row[column]}
        for row in rows
    }
    note = (
        f"Paper: its figure for the column to the left, on {POOLS[key].name}. Its model's top-1 is "
        f"{POOLS[key].accuracy:.2%}, and that of these logits is {accuracy:.2%}."
    )
    return Reported(tuple(columns), values, note)


def _resembles(bench: Bench, pool: Pool) -> bool:
    """The paper has a model for each μ, so the pool of one μ cut from another's logits does not count."""
    most, least = max(bench.class_counts), min(bench.class_counts)
    trained_alike = pool.imbalance * least / 1.4 <= most <= pool.imbalance * least * 1.4
    return (bench.num_classes, bench.rows) == (pool.classes, pool.rows) and trained_alike
