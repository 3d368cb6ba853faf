"""Quantiles: the rules that turn calibration scores into a threshold for each class."""

from tacp_torch.quantiles.base import Quantile
from tacp_torch.quantiles.clustered import Clustered
from tacp_torch.quantiles.floor import CoverageFloor
from tacp_torch.quantiles.grouped import Classwise, InterpQ, PartitionWise, Standard
from tacp_torch.quantiles.pooling import PartialPooling
from tacp_torch.quantiles.rc3p import RC3P
from tacp_torch.quantiles.tail_aware import TailAware
from tacp_torch.quantiles.true_scores import TrueScores
from tacp_torch.quantiles.weighted import LabelWeighted

__all__ = [
    "RC3P",
    "Classwise",
    "Clustered",
    "CoverageFloor",
    "InterpQ",
    "LabelWeighted",
    "PartialPooling",
    "PartitionWise",
    "Quantile",
    "Standard",
    "TailAware",
    "TrueScores",
]
