"""Rank penalties: terms added to a score that push common classes out of the sets when they rank low."""

from tacp_torch.penalties.base import K_R, Penalty
from tacp_torch.penalties.tacp import TACP, SoftTACP

__all__ = ["K_R", "TACP", "Penalty", "SoftTACP"]
