"""Many methods on the same splits of one pool: the paper's tables, and the trade-off of balance against size.

Each name loads on first use, so that the command line can read `names` without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tacp_torch.comparison.choice import Recommendation
    from tacp_torch.comparison.data_sets import side_by_side
    from tacp_torch.comparison.entry import Entry
    from tacp_torch.comparison.report import compare
    from tacp_torch.comparison.result import Comparison
    from tacp_torch.comparison.tradeoff import Frontier, frontier

_HOME = {
    "Comparison": "result",
    "Entry": "entry",
    "Frontier": "tradeoff",
    "Recommendation": "choice",
    "compare": "report",
    "frontier": "tradeoff",
    "side_by_side": "data_sets",
}
__all__ = ["Comparison", "Entry", "Frontier", "Recommendation", "compare", "frontier", "side_by_side"]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
