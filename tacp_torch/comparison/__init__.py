"""Many methods on the same splits of one pool: the paper's tables, and the trade-off of balance against size."""

from tacp_torch.comparison.bench import Entry
from tacp_torch.comparison.choice import Recommendation
from tacp_torch.comparison.report import Comparison, compare
from tacp_torch.comparison.tradeoff import Frontier, frontier

__all__ = ["Comparison", "Entry", "Frontier", "Recommendation", "compare", "frontier"]
