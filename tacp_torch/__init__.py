"""Conformal prediction sets for long-tailed classification.

Names load on first use, so an optional package is needed only by what uses it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tacp_torch.arguments import ConformalWarning
    from tacp_torch.calibrator import Calibrator
    from tacp_torch.comparison import Comparison, Frontier, compare, frontier
    from tacp_torch.draws import random_splits
    from tacp_torch.lightning import ConformalCallback  # noqa: F401
    from tacp_torch.longtail import head_classes
    from tacp_torch.memory import memory_budget
    from tacp_torch.metrics.classes import (  # noqa: F401
        AvgSize,
        ClassCoverage,
        Coverage,
        CovGap,
        CovGapHT,
        EmptyShare,
        HeadCoverage,
        MeanClassCoverage,
        ShotCoverage,
        SingletonShare,
        SizeStratifiedViolation,
        TailCoverage,
        UnderCoveredShare,
        UnderCovGap,
    )
    from tacp_torch.penalties import TACP, Penalty, SoftTACP
    from tacp_torch.predictor import ConformalPredictor
    from tacp_torch.quantiles import (
        RC3P,
        Classwise,
        Clustered,
        InterpQ,
        LabelWeighted,
        PartitionWise,
        Quantile,
        Standard,
    )
    from tacp_torch.results import TrialResult
    from tacp_torch.rows import Rows
    from tacp_torch.saving import load
    from tacp_torch.scores import APS, LAC, PAS, RAPS, SAPS, Margin, Score, TopK
    from tacp_torch.serving import label_lists, request_draws
    from tacp_torch.trials import Pool, run_trials

# Only what needs no extra, so that `import *` always works.
__all__ = [
    "APS",
    "LAC",
    "PAS",
    "RAPS",
    "RC3P",
    "SAPS",
    "TACP",
    "Calibrator",
    "Classwise",
    "Clustered",
    "Comparison",
    "ConformalPredictor",
    "ConformalWarning",
    "Frontier",
    "InterpQ",
    "LabelWeighted",
    "Margin",
    "PartitionWise",
    "Penalty",
    "Pool",
    "Quantile",
    "Rows",
    "Score",
    "SoftTACP",
    "Standard",
    "TopK",
    "TrialResult",
    "compare",
    "frontier",
    "head_classes",
    "label_lists",
    "load",
    "memory_budget",
    "random_splits",
    "request_draws",
    "run_trials",
]

_HOMES = {
    "arguments": "ConformalWarning",
    "calibrator": "Calibrator",
    "comparison": "Comparison Frontier compare frontier",
    "draws": "random_splits",
    "lightning": "ConformalCallback",
    "longtail": "head_classes",
    "memory": "memory_budget",
    "metrics.classes": "AvgSize ClassCoverage CovGap CovGapHT Coverage EmptyShare HeadCoverage "
    "MeanClassCoverage ShotCoverage SingletonShare SizeStratifiedViolation TailCoverage UnderCovGap UnderCoveredShare",
    "penalties": "TACP Penalty SoftTACP",
    "predictor": "ConformalPredictor",
    "quantiles": "RC3P Classwise Clustered InterpQ LabelWeighted PartitionWise Quantile Standard",
    "results": "TrialResult",
    "rows": "Rows",
    "saving": "load",
    "scores": "APS LAC PAS RAPS SAPS Margin Score TopK",
    "serving": "label_lists request_draws",
    "trials": "Pool run_trials",
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("tacp-torch")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(_MODULE_OF)
